"""Leaves out the middle of plain runs of observations, where they tell nothing that their two ends do not.

That spares a rebuild much of its work, as nearly all of ten years is plain.
"""

from bisect import bisect_right
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import tzinfo
from itertools import islice
from typing import NamedTuple

from agent.history.rules.counter import FULL_SCALE
from agent.history.rules.points import WATCHED, Stream
from agent.observation import TICKS_IN_AN_HOUR, Observation
from agent.periods import DAY, HOUR, Instant, Interval, steady_offset

_NEIGHBOURS = 6  # at each end of a run, that have a say in the verdicts beyond it
_FASTEST_PLAIN_HOUR = 10 * FULL_SCALE  # counts
_SPARE_TICKS = 200  # by which an hour's powered time may be rounded
_SPARE_SECONDS = 300  # by which the host may have seen two entries written unevenly
_BLOCK_SIZE = 64


class Block(NamedTuple):
    """Live readings in a row, all watched and dated. `first` and `last` are positions."""

    first: int
    last: int
    earliest: Instant
    latest: Instant


def thinned(stream: Stream, is_plain: Callable[[Observation, Observation], bool]) -> Stream:
    """Yield the observations near a step that is not plain, and near the stream's two ends."""
    held: deque[tuple[int, Observation]] = deque(maxlen=_NEIGHBOURS)
    earlier: Observation | None = None
    to_pass = 0
    for slot in stream:
        if earlier is None or not is_plain(earlier, slot[1]):
            yield from held
            held.clear()
            to_pass = _NEIGHBOURS
        earlier = slot[1]
        if to_pass:
            to_pass -= 1
            yield slot
        else:
            held.append(slot)
    yield from held


def is_watched(earlier: Observation, later: Observation) -> bool:
    """Whether the agent followed the counter from one live reading to the next."""
    return later.continuity == WATCHED


def noting_blocks(readings: Stream, blocks: list[Block]) -> Stream:
    """Pass the readings on, and add their blocks to `blocks`, so that a later pass need not read those again."""
    rest = iter(readings)
    while slots := list(islice(rest, _BLOCK_SIZE)):
        dates = [own.date or 0 for _, own in slots if own.continuity == WATCHED and not own.is_host_untrusted]
        if len(dates) == _BLOCK_SIZE:
            blocks.append(Block(slots[0][0], slots[-1][0], min(dates), max(dates)))
        yield from slots


def around(blocks: Iterable[Block], first: int, last: int) -> Iterator[tuple[int, int]]:
    """Yield the ranges to read from one position to another, without those that `thinned` would leave out anyway."""
    runs: list[tuple[int, int]] = []
    for block in blocks:
        if first <= block.first and block.last <= last:
            goes_on = bool(runs) and runs[-1][1] + 1 == block.first
            runs.append((runs.pop()[0] if goes_on else block.first, block.last))
    for begins, ends in runs:
        yield first, begins + _NEIGHBOURS
        first = ends - _NEIGHBOURS
    yield first, last


class Covered:
    """The times of which the archive has every hour. Watched readings are of no use there."""

    def __init__(self, spans: Sequence[Interval]) -> None:
        self._edges = [edge for span in spans for edge in span]

    def has_reading(self, earlier: Observation, later: Observation) -> bool:
        is_dated = later.continuity == WATCHED and not later.is_host_untrusted
        return is_dated and bisect_right(self._edges, later.date or 0) % 2 == 1

    def has_block(self, block: Block) -> bool:
        place = bisect_right(self._edges, block.earliest)
        return place % 2 == 1 and place == bisect_right(self._edges, block.latest)


def is_a_plain_hour(zone: tzinfo, earlier: Observation, later: Observation) -> bool:
    """Whether one hourly entry follows another in every way: its stamp, its counter, its power and its clock."""
    if earlier.date is None or earlier.counts is None or later.counts is None or later.date != earlier.date + HOUR:
        return False
    step = later.counts - earlier.counts
    return (
        0 <= earlier.counts <= later.counts <= earlier.counts + _FASTEST_PLAIN_HOUR
        and (later.increase is None or later.increase == step)
        and (later.continuity is None or later.continuity == WATCHED)
        and (earlier.serial, earlier.own_weight, earlier.is_newest, earlier.hours_gained)
        == (later.serial, later.own_weight, later.is_newest, later.hours_gained)
        and steady_offset(earlier.date // DAY, zone) is not None
        and _has_risen_by(earlier.powered_time, later.powered_time, TICKS_IN_AN_HOUR, _SPARE_TICKS)
        and _has_risen_by(earlier.written_by, later.written_by, HOUR, _SPARE_SECONDS)
    )


def _has_risen_by(before: int | None, now: int | None, rise: int, spare: int) -> bool:
    return now is before if before is None or now is None else abs(now - before - rise) <= spare
