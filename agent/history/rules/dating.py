"""Finds the dates that lie, and corrects the points for them.

Dates stand unless the order of writing, or a trusted host, shows otherwise. The unit is a *stretch*: points whose
dates advance evenly, so that no clock was set and no power was lost between them.
"""

from bisect import bisect_right
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

from agent.history.rules.counter import ROUNDING
from agent.history.rules.points import Archive, Point, hours_run, is_next
from agent.observation import Source
from agent.periods import DAY, HOUR

FOREVER = 2**62
MISDATING = HOUR // 2  # a clock that is further out puts water into another hour
CLOCKS_APART = DAY + 2 * HOUR  # the most that a wrong zone can do
_HOST_JITTER = 60
_MOST_UNDATED = 3000  # in a row. The water of those before them is still in the counter

# Where two stretches contradict each other, the longer keeps its dates. The newest is likely a correction.
_NEWEST_HEAD_START = 31 * DAY
_WITNESSED_HEAD_START = 100 * 365 * DAY


class Correction(NamedTuple):
    """What is wrong with the points from one position to another."""

    first: int
    last: int
    shift: int = 0
    # Dates outside these are not believed.
    earliest: int = -FOREVER
    latest: int = FOREVER


def corrected(points: Iterable[Point], corrections: Sequence[Correction]) -> Iterator[Point]:
    """Yield the points with their dates corrected. Their `at` never falls."""
    at = -FOREVER
    undated: deque[Point] = deque(maxlen=_MOST_UNDATED)
    for point in points:
        if corrections:
            correct(point, corrections)
        if not point.is_dated:
            undated.append(point)
            continue
        point.at = max(at, point.at)
        if undated:
            # The undated points are put as late as their run time allows.
            for later, earlier in pairwise([point, *reversed(undated)]):
                ran = int((hours_run(earlier, later) or 0) * HOUR) if earlier.installation == later.installation else 0
                earlier.at = later.at - (ran if 0 < ran <= later.at - at else 0)
            yield from undated
            undated.clear()
        at = point.at
        yield point


def in_order(points: Iterable[Point]) -> Iterator[Point]:
    """Yield the points of several clocks so that their `at` never falls. One with no date gives way to the others."""
    at = -FOREVER
    undated: list[Point] = []
    for point in points:
        if not point.is_dated:
            undated.append(point)
            continue
        point.at = max(at, point.at)
        for earlier in undated:
            at = earlier.at = min(max(at, earlier.at), point.at)
            yield earlier
        at, undated = point.at, []
        yield point
    yield from undated


def correct(point: Point, corrections: Sequence[Correction]) -> None:
    """Apply its correction to a point, in place."""
    index = bisect_right(corrections, point.position, key=lambda correction: correction.first) - 1
    if index < 0 or (correction := corrections[index]).last < point.position:
        return
    point.at += correction.shift
    point.is_dated = point.is_dated and correction.earliest < point.at < correction.latest


def clock_error(entry: Point) -> int | None:
    """The whole hours by which an entry's stamp is ahead of the time of its writing, in seconds. None if nobody saw."""
    after, by = entry.observation.written_after, entry.observation.written_by
    if by is None:
        return None
    earliest = max(after or 0, by - HOUR)
    if entry.at < earliest - 5 * _HOST_JITTER and (after is None or after - MISDATING < entry.at < by - HOUR):
        return None  # A newest entry is old when metering has stopped since.
    if earliest - MISDATING < entry.at < by + MISDATING:
        return 0
    return round((entry.at - (earliest + by) / 2) / HOUR) * HOUR


def is_even(earlier: Point, later: Point) -> bool:
    """Whether two points belong to one stretch."""
    elapsed, period = later.at - earlier.at, later.source.longest_period
    if later.plain_before and is_next(earlier, later):
        return elapsed >= 0 and earlier.archive == later.archive
    if later.source is Source.LIVE:
        return -_HOST_JITTER <= elapsed <= 2 * period
    if earlier.observation.serial != later.observation.serial or earlier.archive != later.archive:
        return False
    if (ran := hours_run(earlier, later)) is not None:
        return abs(ran - elapsed / HOUR) <= ROUNDING
    # Entries that could not be read have their positions, and a day may have 25 hours.
    spare = HOUR if period > HOUR else 0
    return 0 < elapsed <= (later.position - earlier.position) * period + spare


@dataclass(slots=True)
class Stretch:
    """Points whose dates advance evenly. `first` and `last` are positions, and `start` and `end` their instants."""

    first: int
    last: int
    start: int
    end: int
    serial: str | None
    archive: Archive
    clock_error: int | None = None  # zero if a trusted host ever agreed with it
    first_sight: int | None = None
    shift: int = 0
    powered_time: int | None = None  # of its last point
    newest: int = 0  # that point's position. The source's last stretch has no `last`, as it may go on.

    def after(self, position: int) -> "Stretch":
        """What is left of a stretch of hours without the entries up to that position."""
        dropped = max(0, position + 1 - self.first)
        return replace(self, first=self.first + dropped, start=min(self.end, self.start + dropped * HOUR))


def find_stretches(points: Iterable[Point]) -> list[Stretch]:
    """Cut all the points of one source into stretches, and shift those that a trusted host saw to be wrong."""
    stretches = _stretches(points)
    if stretches:
        stretches[-1].last = FOREVER
    _shift_by_the_host(stretches)
    return stretches


def _stretches(points: Iterable[Point]) -> list[Stretch]:
    stretches: list[Stretch] = []
    previous: Point | None = None
    for point in points:
        if not point.is_dated:
            continue
        if previous is None or not is_even(previous, point):
            serial = None if point.source is Source.LIVE else point.observation.serial
            stretches.append(Stretch(point.position, point.position, point.at, point.at, serial, point.archive))
        stretch, previous = stretches[-1], point
        stretch.last = stretch.newest = point.position
        stretch.end = point.at
        if stretch.clock_error != 0 and (error := clock_error(point)) is not None:
            stretch.clock_error = error and (stretch.clock_error or error)
        stretch.first_sight, stretch.powered_time = point.first_sight, point.observation.powered_time
    return stretches


def _shift_by_the_host(stretches: list[Stretch]) -> None:
    """Shift the stretches whose clock a trusted host saw to be wrong.

    Nothing is written in the future. But a clock that only ever lagged may be right, and the host wrong.
    """
    agreed = [stretch for stretch in stretches if stretch.clock_error == 0]

    def shift_if_it_fits(stretch: Stretch, shift: int) -> None:
        """Shift a stretch if it then lies between those that the host agreed with. If not, the host has erred."""
        place = bisect_right(agreed, stretch.first, key=lambda other: other.first)
        earliest = agreed[place - 1].end if place else -FOREVER
        latest = min(agreed[place].start, agreed[-1].start) if place < len(agreed) else FOREVER
        if earliest <= stretch.start + shift and stretch.end + shift <= latest:
            stretch.shift = shift

    for stretch in stretches:
        if stretch.clock_error and (agreed or stretch.clock_error > 0):
            shift_if_it_fits(stretch, -stretch.clock_error)
    last_seen = stretches[:1]  # by each stretch, the latest whose clock the host saw
    for stretch in stretches[1:]:
        last_seen.append(last_seen[-1] if stretch.clock_error is None else stretch)
    for (stretch, later), seen in reversed(list(zip(pairwise(stretches), last_seen, strict=False))):
        is_unseen = stretch.clock_error is None and stretch.serial == later.serial
        is_overtaken = later.start + later.shift <= stretch.end < later.start
        if is_unseen and (is_overtaken or seen.shift == later.shift):
            shift_if_it_fits(stretch, later.shift)  # It had the same wrong clock, before a loss of power.
    for stretch in stretches:
        stretch.start += stretch.shift
        stretch.end += stretch.shift


def put_in_order(stretches: list[Stretch]) -> list[Correction]:
    """Believe the weightiest chain of stretches, and the others' dates only where they fit between those."""
    believed = _weightiest_chain(stretches)
    limits, limit = [], FOREVER
    for index in reversed(range(len(stretches))):
        limits.append(limit)
        limit = stretches[index].start if index in believed else limit
    corrections, earliest = [], -FOREVER
    for index, (stretch, latest) in enumerate(zip(stretches, reversed(limits), strict=True)):
        if index not in believed:
            corrections.append(Correction(stretch.first, stretch.last, stretch.shift, earliest, latest))
        elif stretch.shift:
            corrections.append(Correction(stretch.first, stretch.last, stretch.shift))
        if index in believed or stretch.start < latest:
            earliest = max(earliest, min(stretch.end, latest))
    return corrections


def _weightiest_chain(stretches: list[Stretch]) -> set[int]:
    """The indexes of the stretches whose dates rise in the order of writing, and cover the most time."""
    before: list[int | None] = []
    # The best chain that ends by each date: its end, its weight and its last index. Ends and weights both rise.
    best: list[tuple[int, int, int | None]] = [(-FOREVER, 0, None)]
    for index, stretch in enumerate(stretches):
        _, weight, previous = best[bisect_right(best, stretch.start, key=lambda chain: chain[0]) - 1]
        before.append(previous)
        weight += stretch.end - stretch.start + HOUR
        if index == len(stretches) - 1:
            weight += FOREVER if stretch.clock_error == 0 else _NEWEST_HEAD_START
        if stretch.clock_error == -stretch.shift:
            weight += _WITNESSED_HEAD_START
        place = beaten = bisect_right(best, stretch.end, key=lambda chain: chain[0])
        while beaten < len(best) and best[beaten][1] <= weight:
            beaten += 1
        if weight >= best[place - 1][1]:
            best[place:beaten] = [(stretch.end, weight, index)]
    chain, link = set(), best[-1][2]
    while link is not None:
        chain.add(link)
        link = before[link]
    return chain
