"""All that is known of one meter over a span. Reading it from the ledger touches no bus.

One channel's incidents over a span: the meter's own log, the agent's, and what the readings show besides.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

from agent.errors import BadRequest
from agent.history.incidents.deduction import from_bookings, from_interruptions
from agent.history.rules.booking import Booking
from agent.history.rules.dating import FOREVER, MISDATING
from agent.history.spec import channel_spec
from agent.history.statement import booked
from agent.history.store.books import Books
from agent.history.store.logbook import Facts, Incident, Kind, Logbook
from agent.language import Text
from agent.meters.driver import Ability
from agent.meters.info import MeterInfo
from agent.meters.values import Interruption
from agent.periods import hour_start, to_instant, to_seconds, to_stamp
from agent.reports.span import Span


@dataclass(frozen=True)
class Evidence:
    meter: MeterInfo
    span: Span
    now: float  # by the host's clock
    # By channel: those of the span, and the nearest beyond each of its ends.
    bookings: Mapping[int, Sequence[Booking]]
    facts: Facts = field(default_factory=Facts)
    incidents: Sequence[Incident] = ()
    interruptions: Sequence[Interruption] = ()
    watched_until: int = 0  # the ledger's last booking. Incidents after it have yet to be logged

    @classmethod
    def read(
        cls, books: Books, meter: MeterInfo, span: Span, channels: Sequence[int], now: float, *, as_stored: bool = False
    ) -> Self:
        """Raises LedgerUnavailable. `as_stored` is quick at any time, for where a bookkeeper is at work."""
        if not books.ledger.database.may_exist():
            return cls(meter, span, now, dict.fromkeys(channels, ()))
        start, end = span.instants(meter.zone)
        bookings = {
            n: list(booked(books, (meter.id, n), None if as_stored else channel_spec(meter, n), start, end))
            for n in channels
        }
        watched_until = max((own[-1].end for own in bookings.values() if own), default=0)
        return cls(meter, span, now, bookings, watched_until=watched_until).with_log(Logbook(books.ledger))

    def with_log(self, logbook: Logbook) -> Self:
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
        return any(own and own[0].end < self.limits[1] for own in self.bookings.values())

    @property
    def limits(self) -> tuple[int, int]:
        """The span's start, and its end or the last turn of the hour. The host's clock may be behind the ledger."""
        start, end = self.span.instants(self.meter.zone)
        now = max(hour_start(self.now, self.meter.zone), self.watched_until)
        if now <= start:
            raise BadRequest(Text("range.not_begun"))
        return start, min(end, now)

    def lacking(self) -> tuple[int, int] | None:
        """The part of the span that the meter should be asked for, if any. Gaps within the ledger were asked for."""
        meter, (start, end) = self.meter, self.limits
        if not meter.has(Ability.ARCHIVE):
            return None
        if not all(self.bookings.values()):
            return start, end
        begins = min(end, max(own[0].end for own in self.bookings.values()))
        ends = max(start, min(own[-1].end for own in self.bookings.values()))
        is_behind = ends < to_instant(self.span.period.floor(to_stamp(end, meter.zone)), meter.zone)
        if start < begins or is_behind:
            return start if start < begins else ends, end if is_behind else begins
        needs_log = meter.has(Ability.INTERRUPTIONS) and self.facts.log_complete_until is None
        return (end, end) if needs_log else None


def incidents_of(evidence: Evidence, channel: int) -> list[Incident]:
    """Oldest first, and each once."""
    zone = evidence.meter.zone
    found = list(from_interruptions(channel, evidence.interruptions, zone))
    has_own_log = evidence.meter.has(Ability.INTERRUPTIONS)
    found += [
        logged
        for logged in evidence.incidents
        if logged.channel in (None, channel)
        and not (has_own_log and logged.kind is Kind.POWER)  # it is a copy, dated by the zone of its day
        and not (logged.end and any(logged.repeats(own, MISDATING) for own in found))
    ]
    # Where the agent watched, it can tell a loss of power from a clock that was set forward. An archive cannot.
    watched = range(evidence.facts.watched_since or FOREVER, evidence.watched_until)
    found += [
        shown
        for shown in from_bookings(channel, evidence.bookings[channel])
        if not (shown.kind is Kind.POWER and shown.start in watched) and not any(map(shown.repeats, found))
    ]
    start, end = evidence.span.instants(zone)
    return sorted((incident for incident in found if incident.overlaps(start, end)), key=lambda own: own.start)
