"""What a point's date is worth, and how the corrections that `stretches` finds are applied to it."""

from bisect import bisect_right
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from agent.observation import Source
from agent.periods import HOUR
from agent.reconciler.counter import ROUNDING
from agent.reconciler.points import Point, hours_run

FOREVER = 2**62
MISDATING = HOUR // 2  # a clock that is further out puts water into another hour
_HOST_JITTER = 60
_MOST_UNDATED = 3000  # in a row. The water of those before them is still in the counter


class Correction(NamedTuple):
    """For the points from one position to another."""

    first: int
    last: int
    shift: int = 0
    # Dates outside these are not believed.
    earliest: int = -FOREVER
    latest: int = FOREVER
    is_foreign: bool = False


def corrected(points: Iterable[Point], corrections: Sequence[Correction]) -> Iterator[Point]:
    """Their `at` never falls."""
    at = -FOREVER
    undated: deque[Point] = deque(maxlen=_MOST_UNDATED)
    for point in points:
        if corrections and not correct(point, corrections):
            continue
        if not point.is_dated:
            undated.append(point)
            continue
        point.at = max(at, point.at)
        if undated:
            for later, earlier in pairwise([point, *reversed(undated)]):  # as late as their run time allows
                ran = int((hours_run(earlier, later) or 0) * HOUR)
                earlier.at = later.at - (ran if 0 < ran <= later.at - at else 0)
            yield from undated
            undated.clear()
        at = point.at
        yield point


def correct(point: Point, corrections: Sequence[Correction]) -> bool:
    """Returns False for another pipe's point."""
    index = bisect_right(corrections, point.position, key=lambda correction: correction.first) - 1
    if index < 0 or (correction := corrections[index]).last < point.position:
        return True
    point.at += correction.shift
    point.is_dated = point.is_dated and correction.earliest < point.at < correction.latest
    return not correction.is_foreign


def clock_error(entry: Point) -> int | None:
    """The whole hours by which its stamp is ahead of the time of its writing, in seconds. None if nobody saw."""
    after, by = entry.said.written_after, entry.said.written_by
    if by is None:
        return None
    earliest = max(after or 0, by - HOUR)
    if entry.at < earliest - 5 * _HOST_JITTER and (after is None or after - MISDATING < entry.at < by - HOUR):
        return None  # a newest entry is old when metering has stopped since
    if earliest - MISDATING < entry.at < by + MISDATING:
        return 0
    return round((entry.at - (earliest + by) / 2) / HOUR) * HOUR


def is_even(earlier: Point, later: Point) -> bool:
    """Whether they belong to one stretch."""
    elapsed, period = later.at - earlier.at, later.source.longest_period
    if later.source is Source.LIVE:
        return -_HOST_JITTER <= elapsed <= 2 * period
    if earlier.said.serial != later.said.serial:
        return False
    if (ran := hours_run(earlier, later)) is not None:
        return abs(ran - elapsed / HOUR) <= ROUNDING
    # Entries that could not be read have their positions, and a day may have 25 hours.
    return 0 < elapsed <= (later.position - earlier.position) * period + (period > HOUR) * HOUR
