"""The rows of a sheet. Each has the water that was booked in it, so they add up to the total."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import tzinfo
from itertools import pairwise

from agent.incidents.deduction import change_between
from agent.incidents.incident import Incident, Kind
from agent.language.text import Text
from agent.periods import HOUR, to_instant, to_stamp
from agent.reconciler.booking import Booking
from agent.reports.evidence import Evidence
from agent.reports.run_time import Interval, RunTime, gaps

Step = tuple[Booking, Booking]


@dataclass
class Row:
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
) -> list[Row]:
    """`counted` are the bookings from the one that opens the span to the one that closes it."""
    zone, span, (_, end) = evidence.meter.zone, evidence.span, evidence.limits
    turns = (to_instant(stamp, zone) for stamp in span.period.boundaries(span.first, span.after, zone))
    edges = [*(turn for turn in turns if turn < end), end]
    by_end = {booking.end: booking for booking in evidence.bookings[channel]}
    rows = []
    for start, until in pairwise(edges):
        ran, known = run_time.within(start, until)
        rows.append(Row(start, until, by_end.get(start), by_end.get(until), ran if known == until - start else None))
    for step in pairwise(counted):  # a reading that stands in may lie outside the span
        rows[min(max(bisect_left(edges, step[1].end), 1), len(rows)) - 1].steps.append(step)
    all_gaps = gaps(evidence.bookings[channel])
    for row in rows:
        remarks = (*_of_events(row, incidents), *_of_gaps(row, all_gaps, zone), *_of_its_water(row, zone))
        row.remarks = list(dict.fromkeys(remarks))
    return rows


def _of_events(row: Row, incidents: Sequence[Incident]) -> Iterator[str]:
    for incident in incidents:
        if incident.overlaps(row.start, row.end) and incident.kind not in (Kind.REPLACED, Kind.RESET):
            yield Text(f"remark.{incident.kind}")
    for step in row.steps:
        if change := change_between(*step):
            yield Text(f"remark.{change.name.lower()}")


def _of_gaps(row: Row, all_gaps: Sequence[Interval], zone: tzinfo) -> Iterator[str]:
    own = [(max(start, row.start), min(end, row.end)) for start, end in all_gaps if start < row.end and row.start < end]
    if not (row.steps or row.closing) or (own == [(row.start, row.end)] and not (row.steps and row.closing)):
        yield Text("remark.no_readings")
    elif own and row.end - row.start > 2 * HOUR:
        times = (f"{_hour(start, zone)}–{_hour(end, zone).replace('00:00', '24:00')}" for start, end in own)
        yield Text("remark.gaps", times=", ".join(times))


def _of_its_water(row: Row, zone: tzinfo) -> Iterator[str]:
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
