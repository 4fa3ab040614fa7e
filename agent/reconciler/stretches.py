"""Finds the dates that lie, and the entries that were another pipe's.

Dates stand unless the order of writing, or a trusted host, shows otherwise. The unit is a *stretch*: points whose
dates advance evenly, so that no clock was set and no power was lost between them.
"""

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise

from agent.observation import Source, may_be_one_meter
from agent.periods import DAY, HOUR
from agent.reconciler.dating import FOREVER, Correction, clock_error, is_even
from agent.reconciler.points import Point

# Where two stretches contradict each other, the longer keeps its dates. The newest is likely a correction.
_NEWEST_HEAD_START = 31 * DAY
_WITNESSED_HEAD_START = 100 * 365 * DAY


@dataclass(slots=True)
class _Stretch:
    first: int
    last: int
    start: int
    end: int
    serial: str | None
    clock_error: int | None = None  # zero if a trusted host ever agreed with it
    first_sight: int | None = None
    shift: int = 0


def find_corrections(points: Iterable[Point], predecessor: str | None = None) -> list[Correction]:
    """`predecessor` is the serial number of a meter that was here first, and has no entries."""
    stretches = _stretches(points)
    if not stretches:
        return []
    stretches[-1].last = FOREVER
    _shift_by_the_host(stretches)
    foreign = list(_foreign(stretches, predecessor))
    own = [stretch for stretch in stretches if stretch.first <= stretch.last]
    return sorted([*foreign, *_put_in_order(own)])


def _stretches(points: Iterable[Point]) -> list[_Stretch]:
    stretches: list[_Stretch] = []
    previous: Point | None = None
    for point in points:
        if not point.is_dated:
            continue
        if previous is None or not is_even(previous, point):
            serial = None if point.source is Source.LIVE else point.said.serial
            stretches.append(_Stretch(point.position, point.position, point.at, point.at, serial))
        stretch, previous = stretches[-1], point
        stretch.last, stretch.end = point.position, point.at
        if stretch.clock_error != 0 and (error := clock_error(point)) is not None:
            stretch.clock_error = error and (stretch.clock_error or error)
        stretch.first_sight = point.first_sight
    return stretches


def _shift_by_the_host(stretches: list[_Stretch]) -> None:
    """Nothing is written in the future. A clock that only ever lagged may be right, and the host wrong."""
    agreed = [stretch for stretch in stretches if stretch.clock_error == 0]

    def shift_if_it_fits(stretch: _Stretch, shift: int) -> None:
        """Between those that the host agreed with. If it doesn't, it was the host that erred."""
        place = bisect_right(agreed, stretch.first, key=lambda other: other.first)
        earliest = agreed[place - 1].end if place else -FOREVER
        latest = min(agreed[place].start, agreed[-1].start) if place < len(agreed) else FOREVER
        if earliest <= stretch.start + shift and stretch.end + shift <= latest:
            stretch.shift = shift

    for stretch in stretches:
        if stretch.clock_error and (agreed or stretch.clock_error > 0):
            shift_if_it_fits(stretch, -stretch.clock_error)
    for later, earlier in pairwise(reversed(stretches)):
        is_unseen = earlier.clock_error is None and earlier.serial == later.serial
        if is_unseen and later.start + later.shift <= earlier.end < later.start:
            shift_if_it_fits(earlier, later.shift)  # the same wrong clock, before a loss of power
    for stretch in stretches:
        stretch.start += stretch.shift
        stretch.end += stretch.shift


def _foreign(stretches: list[_Stretch], serial: str | None) -> Iterator[Correction]:
    """Cuts off what another meter wrote before it came here."""
    old_end, is_new = FOREVER, False
    for stretch in stretches:
        is_new = is_new or not may_be_one_meter(serial, stretch.serial)
        serial = stretch.serial or serial
        if is_new:
            is_new = stretch.first_sight is None
            # It has run ever since a break in its power, which came after the old meter's last entry.
            has_run_here = not is_new and stretch.clock_error is not None and stretch.start > old_end
            last = stretch.last if stretch.first_sight is None else stretch.first_sight
            if not has_run_here and last >= stretch.first:
                yield Correction(stretch.first, last, is_foreign=True)
                stretch.start = min(stretch.end, stretch.start + (last + 1 - stretch.first) * HOUR)
                stretch.first = last + 1
        if not is_new:
            old_end = stretch.end


def _put_in_order(stretches: list[_Stretch]) -> Iterator[Correction]:
    believed = _weightiest_chain(stretches)
    limits, limit = [], FOREVER
    for index in reversed(range(len(stretches))):
        limits.append(limit)
        limit = stretches[index].start if index in believed else limit
    earliest = -FOREVER
    for index, (stretch, latest) in enumerate(zip(stretches, reversed(limits), strict=True)):
        if index not in believed:
            yield Correction(stretch.first, stretch.last, stretch.shift, earliest, latest)
        elif stretch.shift:
            yield Correction(stretch.first, stretch.last, stretch.shift)
        if index in believed or stretch.start < latest:
            earliest = max(earliest, min(stretch.end, latest))


def _weightiest_chain(stretches: list[_Stretch]) -> set[int]:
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
        weight += _WITNESSED_HEAD_START * (stretch.clock_error == -stretch.shift)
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
