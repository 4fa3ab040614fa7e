"""One channel's figures over a span: a row for each day or hour, the totals, and the remarks and notes they need.

Each row has the water that was booked in it, so the rows add up to the total.
"""

from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime, tzinfo
from decimal import Decimal
from itertools import pairwise

from agent.errors import Failure
from agent.history.incidents.deduction import Change, change_between
from agent.history.joining import nearest
from agent.history.rules.booking import Booking
from agent.history.store.logbook import Incident, Kind
from agent.language import Text
from agent.meters.driver import Ability
from agent.observation import to_cubic_metres
from agent.periods import HOUR, to_stamp
from agent.reports.evidence import Evidence, incidents_of
from agent.reports.run_time import Interval, RunTime, gaps

Step = tuple[Booking, Booking]  # a booking, and the one after it

_HUNDREDTH = Decimal("0.01")


@dataclass
class SheetRow:
    """One day or hour. `opening` and `closing` are the bookings that end at its edges, where there are any."""

    start: int
    end: int
    opening: Booking | None
    closing: Booking | None
    run_time: float | None  # seconds
    steps: list[Step] = field(default_factory=list)  # one that leads to each of the row's bookings
    remarks: list[str] = field(default_factory=list)

    @property
    def water(self) -> int | None:
        """The row's millilitres, or None if nothing was booked in it."""
        return _water(later for _, later in self.steps) if self.steps else None

    @property
    def is_broken(self) -> bool:
        """Whether a reset or a swap has hidden some of the row's water."""
        return any(later.is_broken for _, later in self.steps)

    @property
    def is_whole(self) -> bool:
        """Whether the row's water is that of its own time, no more and no less."""
        if not (self.steps and self.opening and self.closing) or self.is_broken:
            return False
        return self.closing.is_whole or self.closing.start > self.start


class NothingKnown(Failure):
    """The history holds nothing of the span."""


class Sheet:
    """One channel's figures. Volumes are in m³ and times in hours, and None is a figure that is not known."""

    def __init__(self, evidence: Evidence, channel: int) -> None:
        self.evidence, self.meter, self.channel = evidence, evidence.meter, channel
        self.start, self.end = evidence.limits
        _, span_end = evidence.span.instants(self.meter.zone)
        self.is_over = self.end == span_end
        self._bookings = bookings = evidence.bookings[channel]
        self.gauge = gauge_of(bookings[-1] if bookings else None)
        self.is_level = self.gauge is not None

        self._counted = _from_opening_to_closing(bookings, self.start, self.end)
        self.opening = self._counted[0] if len(self._counted) > 1 else None
        self.closing = self._counted[-1] if self.opening else None
        self._resolution = resolution_of(bookings)

        self.incidents = incidents_of(evidence, channel)
        run_time = RunTime(evidence, channel)
        self.rows = _rows(evidence, channel, self._counted, run_time, self.incidents)

        ran, known = run_time.within(self.start, self.end)
        self.hours, self.unknown_hours = hours(self.end - self.start), hours(self.end - self.start - known)
        self.run_time = hours(ran) if known else None
        self.downtime = None if self.run_time is None else self.hours - self.unknown_hours - self.run_time

    @property
    def volume(self) -> Decimal | None:
        """The water that was booked from the opening reading to the closing one."""
        if self.is_level or self.closing is None:
            return None
        return self.cubic_metres(_water(self._counted[1:]))

    @property
    def difference(self) -> Decimal | None:
        """The closing counter less the opening one."""
        if self.is_level or self.opening is None or self.closing is None:
            return None
        return self.cubic_metres((self.closing.counter or 0) - (self.opening.counter or 0))

    @property
    def adjustment(self) -> Decimal | None:
        """The volume that resets and replaced meters took from the counter."""
        return None if self.volume is None or self.difference is None else self.volume - self.difference

    @property
    def serials(self) -> list[str]:
        """The serial numbers of the meters that served, in order, or else the configured one."""
        known = [booking.serial for booking in self._counted if booking.serial]
        if not known and self.meter.settings.serial:
            return [self.meter.settings.serial]
        return list(dict.fromkeys(known))

    def cubic_metres(self, millilitres: int) -> Decimal:
        """Convert a volume, and give it the decimal places that the meter shows."""
        return to_cubic_metres(millilitres).quantize(self._resolution)

    def counter(self, booking: Booking | None) -> Decimal | None:
        return None if booking is None or booking.counter is None else self.cubic_metres(booking.counter)

    def value(self, row: SheetRow) -> Decimal | None:
        """A row's volume, or a level meter's level at the row's end."""
        if self.is_level:
            return level_of(row.closing)
        return None if row.water is None else self.cubic_metres(row.water)

    def stamp(self, instant: int) -> datetime:
        return to_stamp(instant, self.meter.zone)

    def notes(self, *, has_home_assistant: bool) -> Iterator[str]:
        """Yield the notes under the tables, which explain whatever makes a figure other than it seems."""
        if self.opening is None or self.closing is None:
            yield Text("note.no_total")
        for edge, booking in ((self.start, self.opening), (self.end, self.closing)):
            if booking and booking.read_at != edge:
                yield Text("note.stand_in", edge=self.stamp(edge), time=self.stamp(booking.read_at))
        if self.is_level:
            return
        yield from self._notes_on_changes()
        if self.adjustment:
            yield Text("note.adjusted")
        if any(earlier.end < row.start for row in self.rows for earlier, _ in row.steps):
            yield Text("note.gaps")
        if reverse := sum(row.water for row in self.rows if row.water and row.water < 0):
            yield Text("note.reverse", volume=self.cubic_metres(reverse))
        if not self.meter.has(Ability.ARCHIVE):
            yield Text("note.no_archive")
        charted = self.cubic_metres(_water(own for own in self._bookings if self.start < own.end <= self.end))
        if has_home_assistant and charted != (self.volume or 0):
            yield Text("note.chart_differs", volume=charted)

    def _notes_on_changes(self) -> Iterator[str]:
        """Yield a note for each reset and each replaced meter."""
        for earlier, later in pairwise(self._counted):
            if (change := change_between(earlier, later)) is None:
                continue
            times = {"start": self.stamp(earlier.read_at), "end": self.stamp(later.read_at)}
            counters = {"before": self.counter(earlier), "after": self.counter(later)}
            serials = {"old": earlier.serial, "new": later.serial} if change is Change.REPLACED else {}
            description = Text(f"note.{change.name.lower()}", **times, **counters, **serials)
            key = "note.partly_counted" if later.is_broken else "note.counted"
            yield Text(key, change=description, volume=self.cubic_metres(_water([later])))


def sheets_of(evidence: Evidence) -> list[Sheet]:
    """Make a sheet for each channel. Raise NothingKnown if the meter's history begins after the span."""
    meter, (_, end) = evidence.meter, evidence.limits
    firsts = [bookings[0].end for bookings in evidence.bookings.values() if bookings]
    if not firsts:
        raise NothingKnown(f"nothing is known of {meter.id} in {evidence.span}. Check that the agent runs")
    if min(firsts) >= end:
        begins = f"{to_stamp(min(firsts), meter.zone):%Y-%m-%d %H:%M}"
        raise NothingKnown(f"nothing is known of {meter.id} in {evidence.span}: its history begins at {begins}")
    return [Sheet(evidence, channel) for channel in evidence.bookings]


def _from_opening_to_closing(bookings: Sequence[Booking], start: int, end: int) -> list[Booking]:
    """The bookings from the one that is nearest to `start` to the one that is nearest to `end`."""
    if not bookings:
        return []
    opening, closing = (boundary.booking for boundary in nearest(bookings, start, end))
    return [booking for booking in bookings if opening.end <= booking.end <= closing.end]


def _rows(
    evidence: Evidence, channel: int, counted: Sequence[Booking], run_time: RunTime, incidents: Sequence[Incident]
) -> list[SheetRow]:
    """Make the rows, and share out among them the `counted` bookings, from the opening one to the closing one."""
    zone, span, (_, end) = evidence.meter.zone, evidence.span, evidence.limits
    edges = [*(edge for edge in span.edges(zone) if edge < end), end]
    by_end = {booking.end: booking for booking in evidence.bookings[channel]}
    rows = []
    for start, until in pairwise(edges):
        ran, known = run_time.within(start, until)
        is_known = known == until - start
        rows.append(SheetRow(start, until, by_end.get(start), by_end.get(until), ran if is_known else None))
    inner_edges = edges[1:-1]  # A reading that stands in may lie outside the span, and goes to the outermost row.
    for earlier, later in pairwise(counted):
        rows[bisect_left(inner_edges, later.end)].steps.append((earlier, later))
    all_gaps = gaps(evidence.bookings[channel])
    for row in rows:
        remarks = (*_incident_remarks(row, incidents), *_gap_remarks(row, all_gaps, zone), *_volume_remarks(row, zone))
        row.remarks = list(dict.fromkeys(remarks))
    return rows


def _incident_remarks(row: SheetRow, incidents: Sequence[Incident]) -> Iterator[str]:
    for incident in incidents:
        if incident.overlaps(row.start, row.end) and incident.kind not in (Kind.REPLACED, Kind.RESET):
            yield Text(f"remark.{incident.kind}")
    for step in row.steps:
        if change := change_between(*step):
            yield Text(f"remark.{change.name.lower()}")


def _gap_remarks(row: SheetRow, all_gaps: Sequence[Interval], zone: tzinfo) -> Iterator[str]:
    own = [(max(start, row.start), min(end, row.end)) for start, end in all_gaps if start < row.end and row.start < end]
    is_empty = not row.steps and not row.closing
    is_closed = bool(row.steps and row.closing)
    is_all_gap = own == [(row.start, row.end)]
    if is_empty or (is_all_gap and not is_closed):
        yield Text("remark.no_readings")
    elif own and row.end - row.start > 2 * HOUR:
        times = (
            f"{_time_of_day(start, zone)}–{_time_of_day(end, zone).replace('00:00', '24:00')}" for start, end in own
        )
        yield Text("remark.gaps", times=", ".join(times))


def _volume_remarks(row: SheetRow, zone: tzinfo) -> Iterator[str]:
    if row.closing and not row.closing.is_exact:
        yield Text("remark.read_at", time=_time_of_day(row.closing.read_at, zone))
    if not row.steps:
        return
    (first, _), (_, last) = row.steps[0], row.steps[-1]
    if last.counts is None:  # A level meter has no volume.
        return
    if first.end < row.start:
        yield Text("remark.since", time=to_stamp(first.read_at, zone))
    if last.end > row.end:
        yield Text("remark.until", time=to_stamp(last.read_at, zone))
    has_exact_ends = all(booking and booking.is_exact for booking in (row.opening, row.closing))
    if has_exact_ends and not (row.is_whole or row.is_broken):
        yield Text("remark.uneven")
    if row.water and row.water < 0:
        yield Text("remark.reverse")


def _time_of_day(instant: int, zone: tzinfo) -> str:
    return f"{to_stamp(instant, zone):%H:%M}"


def _water(bookings: Iterable[Booking]) -> int:
    return sum(booking.water for booking in bookings if booking.water is not None)


def resolution_of(bookings: Iterable[Booking | None]) -> Decimal:
    """The m³ of the last decimal place that the meter shows, and 1 at most. After a swap, the finer meter decides."""
    return to_cubic_metres(min([10**6, *(booking.weight for booking in bookings if booking)])).normalize()


def gauge_of(booking: Booking | None) -> str | None:
    """The quantity that a level meter's archive holds: "level" or "stored_volume". None for a meter with a counter."""
    if booking is None or booking.counts is not None:
        return None
    return "level" if booking.stored_volume is None else "stored_volume"


def level_of(booking: Booking | None) -> Decimal | None:
    """A level meter's value in a booking: its stored volume if it has one, or else its level."""
    if booking is None:
        return None
    value = booking.level if booking.stored_volume is None else booking.stored_volume
    return None if value is None else Decimal(f"{value:.3f}")


def hours(seconds: float) -> Decimal:
    """Convert seconds to hours with two decimal places."""
    return (Decimal(seconds) / HOUR).quantize(_HUNDREDTH)
