"""All that is known of one meter over a span: its bookings, its incidents and its log of interruptions.

Evidence is read from the ledger, and touches no bus. The command line may ask the meter for what is lacking.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import groupby
from typing import NamedTuple, Self

from agent.errors import BadRequest
from agent.history.incidents.deduction import from_bookings, from_interruptions
from agent.history.misweighing import Misweighing, misweighings
from agent.history.rules.booking import Booking
from agent.history.rules.dating import FOREVER, MISDATING
from agent.history.rules.installations import Installation
from agent.history.rules.points import ChannelSpec
from agent.history.spec import channel_spec
from agent.history.statement import Fetching, Statement, being_fetched, booked
from agent.history.status import HistoryStatus
from agent.history.store.books import Books
from agent.history.store.ledger import Key
from agent.history.store.logbook import Facts, Incident, Kind, Logbook
from agent.language import Text
from agent.meters.driver import Ability, Driver
from agent.meters.info import MeterInfo
from agent.meters.registry import DRIVERS, MODELS, find_model
from agent.meters.values import Interruption
from agent.observation import Source
from agent.periods import Instant, Period, to_seconds
from agent.reports.span import Span


class Nameplate(NamedTuple):
    """One of the meters that stood on a pipe."""

    model: str
    serial: str | None
    is_present: bool  # whether it is the meter that is configured today


class Term(NamedTuple):
    """The time for which meters of one model stood on a pipe, with their readings."""

    model: type[Driver]
    start: Instant
    end: Instant
    readings: Sequence[Booking]

    @property
    def has_a_log(self) -> bool:
        return Ability.INTERRUPTIONS in self.model.abilities


@dataclass(frozen=True)
class Evidence:
    """The input from which a report's sheets are worked out. Its mappings are by channel."""

    meter: MeterInfo
    span: Span
    now: float  # by the host's clock
    bookings: Mapping[int, Sequence[Booking]]  # the span's, and the nearest beyond each of its ends
    facts: Facts = field(default_factory=Facts)
    incidents: Sequence[Incident] = ()
    interruptions: Sequence[Interruption] = ()
    watched_until: int = 0  # This is the end of the last finished booking. Incidents after it have yet to be logged.
    fetching: Mapping[int, Fetching] = field(default_factory=dict)
    installations: Mapping[int, Sequence[Installation]] = field(default_factory=dict)
    # The weight under which the present meter last answered, and the configured one, where the two differ.
    changed_weights: Mapping[int, tuple[int, int]] = field(default_factory=dict)
    misweighed: Mapping[int, Sequence[Misweighing]] = field(default_factory=dict)

    @classmethod
    def read(
        cls,
        books: Books,
        meter: MeterInfo,
        span: Span,
        channels: Sequence[int],
        now: float,
        as_stored: bool = False,
        status: HistoryStatus | None = None,
    ) -> Self:
        """Read a span from the ledger, or raise LedgerUnavailable. A running agent's `status` says what it fetches.

        Bookings are worked out anew where the stored ones are out of date. `as_stored` skips that and is always quick,
        for callers in the agent, whose bookkeeper keeps them up to date. A channel that is not configured is as stored.
        """
        if not books.ledger.database.may_exist():
            return cls(meter, span, now, dict.fromkeys(channels, ()))
        start, end = span.instants(meter.zone)
        bookings, fetching, installations, changed_weights, misweighed = {}, {}, {}, {}, {}
        for channel in channels:
            key, spec = (meter.id, channel), channel_spec(meter, channel) if channel in meter.channels else None
            bookings[channel] = list(booked(books, key, None if as_stored else spec, start, end))
            misweighed[channel] = misweighings(books, key, Statement(bookings[channel], start, end).total, meter.notes)
            if summary := books.summary(key):
                installations[channel] = summary.survey.installations
            if spec:
                fetching[channel] = being_fetched(books, key, status)
                if (weight := _weight_last_answered_under(books, key, spec)) != spec.weight:
                    changed_weights[channel] = (weight, spec.weight)
        lasts = (own[-1] for own in bookings.values() if own)
        return cls(
            meter,
            span,
            now,
            bookings,
            watched_until=max((last.start if last.is_open else last.end for last in lasts), default=0),
            fetching=fetching,
            installations=installations,
            changed_weights=changed_weights,
            misweighed=misweighed,
        ).with_log(Logbook(books.ledger))

    def with_log(self, logbook: Logbook) -> Self:
        """Add what the logbook holds of the meter and the span."""
        meter, span = self.meter, self.span
        return replace(
            self,
            facts=logbook.facts(meter.id),
            incidents=logbook.incidents(meter.id, *span.instants(meter.zone)),
            interruptions=logbook.interruptions(meter.id, to_seconds(span.first), to_seconds(span.after)),
        )

    @property
    def has_begun(self) -> bool:
        """Whether the meter's history begins before the span ends."""
        return any(map(self.has_begun_on, self.bookings))

    def has_begun_on(self, channel: int) -> bool:
        return _begins_before(next(iter(self.bookings[channel]), None), self.limits[1])

    @property
    def limits(self) -> tuple[int, int]:
        """The instants of the span's finished hours: its start, and its end or the last turn of the hour."""
        start, end = self.span.instants(self.meter.zone)
        # The host's clock may be behind the ledger.
        last_turn = max(Period.HOUR.start_of(self.now, self.meter.zone), self.watched_until)
        if last_turn <= start:
            raise BadRequest(Text("range.not_begun"))
        return start, min(end, last_turn)

    def lacking(self) -> tuple[int, int] | None:
        """The part of the span that the meter should be asked for, if any. Gaps within the ledger were asked for."""
        meter, (start, end) = self.meter, self.limits
        bookings = [own for channel, own in self.bookings.items() if channel in meter.channels]
        if not (bookings and meter.has(Ability.ARCHIVE)):
            return None
        if not all(bookings):
            return start, end
        booked_from = min(end, max(own[0].end for own in bookings))
        booked_until = max(start, min(own[-1].end for own in bookings))
        lacks_start = start < booked_from
        lacks_end = booked_until < self.span.period.start_of(end, meter.zone)
        if lacks_start or lacks_end:
            return (start if lacks_start else booked_until), (end if lacks_end else booked_from)
        lacks_log = meter.has(Ability.INTERRUPTIONS) and self.facts.log_complete_until is None
        return (end, end) if lacks_log else None

    def readings(self, channel: int) -> list[Booking]:
        """A channel's bookings without those that only a note has made."""
        return list(filter(has_a_reading, self.bookings[channel]))

    @cached_property
    def terms(self) -> dict[int, list[Term]]:
        """Each channel's models in turn. The first and the last reach as far as may be asked."""
        return {channel: self._terms(channel) for channel in self.bookings}

    def term_at(self, channel: int, at: Instant) -> Term:
        """The term that holds an instant. The time of a swap counts to the meter that left."""
        return next(term for term in reversed(self.terms[channel]) if term.start <= at)

    def nameplates(self, channel: int, bookings: Iterable[Booking]) -> list[Nameplate]:
        """Name the meters of these bookings in turn. With no bookings, it is the configured meter."""
        meters = groupby(bookings, lambda booking: booking.installation)
        found = [self._nameplate(channel, number, list(own)) for number, own in meters]
        return found or [self._nameplate(channel, FOREVER, ())]

    def _nameplate(self, channel: int, number: int, bookings: Sequence[Booking]) -> Nameplate:
        """Name one installation by what its bookings say. Today's configuration speaks only for the present one."""
        is_present = channel in self.meter.channels and number >= len(self.installations.get(channel, ())) - 1
        model = self._model_of(channel, number)
        last_told = self.facts.model if model is self.meter.model else None
        label = next((own.label for own in bookings if own.label), last_told or model.label)
        known = self._installation(channel, number).serial or (self.meter.settings.serial if is_present else None)
        return Nameplate(label, next((own.serial for own in bookings if own.serial), known), is_present)

    def _installation(self, channel: int, number: int) -> Installation:
        known = self.installations.get(channel, ())
        return known[number] if number < len(known) else Installation()

    def _model_of(self, channel: int, number: int) -> type[Driver]:
        name = self._installation(channel, number).model
        return MODELS[name][0] if name in MODELS and name != self.meter.model.model else self.meter.model

    def _terms(self, channel: int) -> list[Term]:
        terms: list[Term] = []
        for model, group in groupby(self.readings(channel), lambda own: self._model_of(channel, own.installation)):
            own = list(group)
            terms.append(Term(model, own[0].read_at if terms else -FOREVER, own[-1].read_at, own))
        last = terms.pop() if terms else Term(self.meter.model, -FOREVER, FOREVER, ())
        return [*terms, last._replace(end=FOREVER)]


def channels_of(books: Books, meter: MeterInfo, span: Span) -> list[int]:
    """List the channels that have history in a span, configured or not. If none has, they are all the meter's."""
    if not books.ledger.database.may_exist():
        return list(meter.channels)
    start, end = span.instants(meter.zone)
    keys = books.ledger.keys()
    stored = [channel for meter_id, channel in keys if meter_id == meter.id]

    def has_history(channel: int) -> bool:
        key = (meter.id, channel)
        is_gone = channel not in meter.channels and next(books.bookings(key, start), None) is None
        return _begins_before(next(books.bookings(key), None), end) and not is_gone

    return list(filter(has_history, stored)) or list(meter.channels) or stored


def last_model(books: Books, keys: Sequence[Key]) -> type[Driver]:
    """The model that a meter had when it last answered. One that the ledger does not name passes for the simplest."""
    summaries = filter(None, map(books.summary, keys))
    lasts = sorted((own.survey.installations[-1] for own in summaries), key=lambda own: own.seen_until or 0)
    names = (*(own.model for own in reversed(lasts)), Logbook(books.ledger).facts(keys[0][0]).model)
    return next((MODELS[name][0] for name in map(find_model, names) if name), DRIVERS[0])


def has_a_reading(booking: Booking) -> bool:
    """Whether the counter was read in a booking's time. An hour that only a note tells of repeats an older reading."""
    return booking.calculated is None or booking.read_at > booking.start


def incidents_of(evidence: Evidence, channel: int) -> list[Incident]:
    """List a channel's incidents in the span, oldest first and each once.

    They come from the meter's own log, from the agent's, and from what the bookings show besides.
    """
    zone = evidence.meter.zone
    found = [
        stop
        for stop in from_interruptions(channel, evidence.interruptions, zone)
        if any(term.has_a_log and stop.overlaps(term.start, term.end) for term in evidence.terms[channel])
    ]
    found += [
        logged
        for logged in evidence.incidents
        if logged.channel in (None, channel)
        # The agent's entry is a copy of the meter's, dated by the zone that was configured then.
        and not (logged.kind is Kind.POWER and evidence.term_at(channel, logged.start).has_a_log)
        and not (logged.end and any(logged.repeats(own, MISDATING) for own in found))
    ]
    # Where the agent watched, it can tell a loss of power from a clock that was set forward. An archive cannot.
    watched = range(evidence.facts.watched_since or FOREVER, evidence.watched_until)
    found += [
        deduced
        for deduced in from_bookings(channel, evidence.bookings[channel])
        if not (deduced.kind is Kind.POWER and deduced.start in watched) and not any(map(deduced.repeats, found))
    ]
    start, end = evidence.span.instants(zone)
    return sorted((incident for incident in found if incident.overlaps(start, end)), key=lambda own: own.start)


def _begins_before(first: Booking | None, end: Instant) -> bool:
    """Whether a history with this first booking tells anything of the time before an instant."""
    return first is not None and (first.end if first.water is None else first.end - 1) < end


def _weight_last_answered_under(books: Books, key: Key, spec: ChannelSpec) -> int:
    """The weight that was configured at the last live reading, if that was of the meter which is configured now."""
    live = books.ledger.extents(key).get(Source.LIVE)
    for _, last in books.ledger.read_back(key, Source.LIVE, live.last, live.last) if live else ():
        if Installation(model=last.model, configured_serial=last.configured_serial).is_configured(spec):
            return last.configured_weight or spec.weight
    return spec.weight
