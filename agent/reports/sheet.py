"""One channel's figures over a span, and the notes that they need.

The rows of a sheet. Each has the water that was booked in it, so they add up to the total.
"""

from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime, tzinfo
from decimal import Decimal
from itertools import pairwise

from agent.errors import Failure
from agent.history.incidents.deduction import Change, change_between
from agent.history.rules.booking import Booking
from agent.history.statement import nearest
from agent.history.store.logbook import Incident, Kind
from agent.language import Text
from agent.meters.driver import Ability
from agent.observation import to_cubic_metres
from agent.periods import HOUR, to_instant, to_stamp
from agent.reports.evidence import Evidence, incidents_of
from agent.reports.run_time import Interval, RunTime, gaps

Step = tuple[Booking, Booking]

_HUNDREDTH = Decimal("0.01")


@dataclass
class SheetRow:
    start: int
    end: int
    opening: Booking | None
    closing: Booking | None
    run_time: float | None  # seconds
    steps: list[Step] = field(default_factory=list)  # to each of its bookings, from the one before
    remarks: list[str] = field(default_factory=list)

    @property
    def water(self) -> int | None:
        return sum(later.water or 0 for _, later in self.steps) if self.steps else None

    @property
    def is_whole(self) -> bool:
        """Whether its water is that of its own time, no more and no less."""
        if not (self.steps and self.opening and self.closing) or any(later.is_broken for _, later in self.steps):
            return False
        return self.closing.is_whole or self.closing.start > self.start


def rows_of(
    evidence: Evidence, channel: int, counted: Sequence[Booking], run_time: RunTime, incidents: Sequence[Incident]
) -> list[SheetRow]:
    """`counted` are the bookings from the one that opens the span to the one that closes it."""
    zone, span, (_, end) = evidence.meter.zone, evidence.span, evidence.limits
    turns = (to_instant(stamp, zone) for stamp in span.period.boundaries(span.first, span.after, zone))
    edges = [*(turn for turn in turns if turn < end), end]
    by_end = {booking.end: booking for booking in evidence.bookings[channel]}
    rows = []
    for start, until in pairwise(edges):
        ran, known = run_time.within(start, until)
        rows.append(
            SheetRow(start, until, by_end.get(start), by_end.get(until), ran if known == until - start else None)
        )
    for step in pairwise(counted):  # a reading that stands in may lie outside the span
        rows[min(max(bisect_left(edges, step[1].end), 1), len(rows)) - 1].steps.append(step)
    all_gaps = gaps(evidence.bookings[channel])
    for row in rows:
        remarks = (*_of_events(row, incidents), *_of_gaps(row, all_gaps, zone), *_of_its_water(row, zone))
        row.remarks = list(dict.fromkeys(remarks))
    return rows


def _of_events(row: SheetRow, incidents: Sequence[Incident]) -> Iterator[str]:
    for incident in incidents:
        if incident.overlaps(row.start, row.end) and incident.kind not in (Kind.REPLACED, Kind.RESET):
            yield Text(f"remark.{incident.kind}")
    for step in row.steps:
        if change := change_between(*step):
            yield Text(f"remark.{change.name.lower()}")


def _of_gaps(row: SheetRow, all_gaps: Sequence[Interval], zone: tzinfo) -> Iterator[str]:
    own = [(max(start, row.start), min(end, row.end)) for start, end in all_gaps if start < row.end and row.start < end]
    if not (row.steps or row.closing) or (own == [(row.start, row.end)] and not (row.steps and row.closing)):
        yield Text("remark.no_readings")
    elif own and row.end - row.start > 2 * HOUR:
        times = (f"{_hour(start, zone)}–{_hour(end, zone).replace('00:00', '24:00')}" for start, end in own)
        yield Text("remark.gaps", times=", ".join(times))


def _of_its_water(row: SheetRow, zone: tzinfo) -> Iterator[str]:
    if row.closing and not row.closing.is_exact:
        yield Text("remark.read_at", time=_hour(row.closing.read_at, zone))
    if not row.steps or row.steps[-1][1].counts is None:
        return
    first, last = row.steps[0][0], row.steps[-1][1]
    if first.end < row.start:
        yield Text("remark.since", time=to_stamp(first.read_at, zone))
    if last.end > row.end:
        yield Text("remark.until", time=to_stamp(last.read_at, zone))
    has_exact_ends = all(booking and booking.is_exact for booking in (row.opening, row.closing))
    if has_exact_ends and not (row.is_whole or any(later.is_broken for _, later in row.steps)):
        yield Text("remark.uneven")
    if (row.water or 0) < 0:
        yield Text("remark.reverse")


def _hour(instant: int, zone: tzinfo) -> str:
    return f"{to_stamp(instant, zone):%H:%M}"


class NothingKnown(Failure):
    pass


class Sheet:
    def __init__(self, evidence: Evidence, channel: int) -> None:
        self.evidence, self.meter, self.channel = evidence, evidence.meter, channel
        self.start, self.end = evidence.limits
        self.is_over = self.end == evidence.span.instants(self.meter.zone)[1]
        self._bookings = bookings = evidence.bookings[channel]
        self.gauge = gauge_of(bookings[-1] if bookings else None)
        self.is_level = self.gauge is not None
        ends = [boundary.booking.end for boundary in nearest(bookings, self.start, self.end)]
        self._counted = [booking for booking in bookings if ends[0] <= booking.end <= ends[1]]
        self.opening = self._counted[0] if len(self._counted) > 1 else None
        self.closing = self._counted[-1] if self.opening else None
        self._one_count = one_count(bookings)
        self.incidents = incidents_of(evidence, channel)
        run_time = RunTime(evidence, channel)
        self.rows = rows_of(evidence, channel, self._counted, run_time, self.incidents)
        ran, known = run_time.within(self.start, self.end)
        self.hours, self.unknown_hours = hours(self.end - self.start), hours(self.end - self.start - known)
        self.run_time = hours(ran) if known else None
        self.downtime = None if self.run_time is None else self.hours - self.unknown_hours - self.run_time

    @property
    def volume(self) -> Decimal | None:
        if self.is_level or self.closing is None:
            return None
        return self.cubic_metres(sum(booking.water or 0 for booking in self._counted[1:]))

    @property
    def difference(self) -> Decimal | None:
        if self.is_level or self.opening is None or self.closing is None:
            return None
        return self.cubic_metres((self.closing.counter or 0) - (self.opening.counter or 0))

    @property
    def adjustment(self) -> Decimal | None:
        """What resets and replaced meters took from the counter."""
        return None if self.volume is None or self.difference is None else self.volume - self.difference

    @property
    def serials(self) -> list[str]:
        known = [booking.serial for booking in self._counted if booking.serial]
        return list(dict.fromkeys(known or filter(None, [self.meter.settings.serial])))

    def cubic_metres(self, millilitres: int) -> Decimal:
        """With the meter's own decimals."""
        return to_cubic_metres(millilitres).quantize(self._one_count)

    def counter(self, booking: Booking | None) -> Decimal | None:
        return None if booking is None or booking.counter is None else self.cubic_metres(booking.counter)

    def value(self, row: SheetRow) -> Decimal | None:
        """Its volume, or a level meter's level at its end."""
        if self.is_level:
            return level_of(row.closing)
        return None if row.water is None else self.cubic_metres(row.water)

    def stamp(self, instant: int) -> datetime:
        return to_stamp(instant, self.meter.zone)

    def notes(self, *, has_chart_elsewhere: bool) -> Iterator[str]:
        if self.opening is None or self.closing is None:
            yield Text("note.no_total")
        for edge, booking in ((self.start, self.opening), (self.end, self.closing)):
            if booking and booking.read_at != edge:
                yield Text("note.stand_in", edge=self.stamp(edge), time=self.stamp(booking.read_at))
        if self.is_level:
            return
        yield from self._changes()
        if self.adjustment:
            yield Text("note.adjusted")
        if any(row.steps and row.steps[0][0].end < row.start for row in self.rows):
            yield Text("note.gaps")
        if reverse := sum(min(row.water or 0, 0) for row in self.rows):
            yield Text("note.reverse", volume=self.cubic_metres(reverse))
        if not self.meter.has(Ability.ARCHIVE):
            yield Text("note.no_archive")
        charted = self.cubic_metres(sum(b.water or 0 for b in self._bookings if self.start < b.end <= self.end))
        if has_chart_elsewhere and charted != (self.volume or 0):
            yield Text("note.chart_differs", volume=charted)

    def _changes(self) -> Iterator[str]:
        for earlier, later in pairwise(self._counted):
            if (change := change_between(earlier, later)) is None:
                continue
            times = {"start": self.stamp(earlier.read_at), "end": self.stamp(later.read_at)}
            counters = {"before": self.counter(earlier), "after": self.counter(later)}
            serials = {"old": earlier.serial, "new": later.serial} if change is Change.REPLACED else {}
            told = Text(f"note.{change.name.lower()}", **times, **counters, **serials)
            key = "note.partly_counted" if later.is_broken else "note.counted"
            yield Text(key, change=told, volume=self.cubic_metres(later.water or 0))


def sheets_of(evidence: Evidence) -> list[Sheet]:
    """Raises NothingKnown if the meter's history begins after the span."""
    meter, (_, end) = evidence.meter, evidence.limits
    firsts = [bookings[0].end for bookings in evidence.bookings.values() if bookings]
    if not firsts:
        raise NothingKnown(f"nothing is known of {meter.id} in {evidence.span}. Check that the agent runs")
    if min(firsts) >= end:
        begins = f"{to_stamp(min(firsts), meter.zone):%Y-%m-%d %H:%M}"
        raise NothingKnown(f"nothing is known of {meter.id} in {evidence.span}: its history begins at {begins}")
    return [Sheet(evidence, channel) for channel in evidence.bookings]


def one_count(bookings: Iterable[Booking | None]) -> Decimal:
    """The last decimal place that the meter shows. After a swap, the finer of the two decides."""
    return to_cubic_metres(min([10**6, *(booking.weight for booking in bookings if booking)])).normalize()


def gauge_of(booking: Booking | None) -> str | None:
    """What a level meter's archive holds. None for a meter with a counter."""
    if booking is None or booking.counts is not None:
        return None
    return "level" if booking.stored_volume is None else "stored_volume"


def level_of(booking: Booking | None) -> Decimal | None:
    value = booking and (booking.level if booking.stored_volume is None else booking.stored_volume)
    return None if value is None else Decimal(f"{value:.3f}")


def hours(seconds: float) -> Decimal:
    return (Decimal(seconds) / HOUR).quantize(_HUNDREDTH)
