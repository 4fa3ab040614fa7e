"""All that is known of one meter over a span: its bookings, its incidents and its log of interruptions.

Evidence is read from the ledger, and touches no bus. The command line may ask the meter for what is lacking.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

from agent.errors import BadRequest
from agent.history.incidents.deduction import from_bookings, from_interruptions
from agent.history.joining import booked
from agent.history.rules.booking import Booking
from agent.history.rules.dating import FOREVER, MISDATING
from agent.history.spec import channel_spec
from agent.history.store.books import Books
from agent.history.store.logbook import Facts, Incident, Kind, Logbook
from agent.language import Text
from agent.meters.driver import Ability
from agent.meters.info import MeterInfo
from agent.meters.values import Interruption
from agent.periods import Period, to_seconds
from agent.reports.span import Span


@dataclass(frozen=True)
class Evidence:
    """The input from which a report's sheets are worked out."""

    meter: MeterInfo
    span: Span
    now: float  # by the host's clock
    # By channel: the span's bookings, and the nearest beyond each of its ends.
    bookings: Mapping[int, Sequence[Booking]]
    facts: Facts = field(default_factory=Facts)
    incidents: Sequence[Incident] = ()
    interruptions: Sequence[Interruption] = ()
    watched_until: int = 0  # This is the end of the last booking. Incidents after it have yet to be logged.

    @classmethod
    def read(
        cls, books: Books, meter: MeterInfo, span: Span, channels: Sequence[int], now: float, *, as_stored: bool = False
    ) -> Self:
        """Read a span from the ledger, or raise LedgerUnavailable.

        Bookings are worked out anew where the stored ones are out of date. `as_stored` skips that and is always quick,
        for callers in the agent, whose bookkeeper keeps them up to date.
        """
        if not books.ledger.database.may_exist():
            return cls(meter, span, now, dict.fromkeys(channels, ()))
        start, end = span.instants(meter.zone)
        bookings = {}
        for channel in channels:
            spec = None if as_stored else channel_spec(meter, channel)
            bookings[channel] = list(booked(books, (meter.id, channel), spec, start, end))
        watched_until = max((own[-1].end for own in bookings.values() if own), default=0)
        return cls(meter, span, now, bookings, watched_until=watched_until).with_log(Logbook(books.ledger))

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
        return any(own and own[0].end < self.limits[1] for own in self.bookings.values())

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
        if not meter.has(Ability.ARCHIVE):
            return None
        if not all(self.bookings.values()):
            return start, end
        booked_from = min(end, max(own[0].end for own in self.bookings.values()))
        booked_until = max(start, min(own[-1].end for own in self.bookings.values()))
        lacks_start = start < booked_from
        lacks_end = booked_until < self.span.period.start_of(end, meter.zone)
        if lacks_start or lacks_end:
            return (start if lacks_start else booked_until), (end if lacks_end else booked_from)
        lacks_log = meter.has(Ability.INTERRUPTIONS) and self.facts.log_complete_until is None
        return (end, end) if lacks_log else None


def incidents_of(evidence: Evidence, channel: int) -> list[Incident]:
    """List a channel's incidents in the span, oldest first and each once.

    They come from the meter's own log, from the agent's, and from what the bookings show besides.
    """
    zone = evidence.meter.zone
    found = list(from_interruptions(channel, evidence.interruptions, zone))
    has_own_log = evidence.meter.has(Ability.INTERRUPTIONS)
    found += [
        logged
        for logged in evidence.incidents
        if logged.channel in (None, channel)
        # The agent's entry is a copy of the meter's, dated by the zone that was configured then.
        and not (has_own_log and logged.kind is Kind.POWER)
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
