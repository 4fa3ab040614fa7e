"""Drops the observations of one source that their neighbours on both sides contradict.

A fall or a leap stays only when what comes later goes on from it. After the newest entry comes the witness: the
latest live reading.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace

from agent.history.rules.counter import CLOCK_CORRECTION, ROUNDING, hours_gained, is_same_counter, leads_to
from agent.history.rules.points import Point, hours_run, set_pace
from agent.observation import TICKS_IN_AN_HOUR, Source
from agent.periods import HOUR

LOOK_AHEAD = 3100  # more entries than an archive holds, so no run of old data is longer
_STEPS_TO_BELIEVE = 3
_PROBES = 48  # into each side of a gap. The rest follows when these turn out to hold something


class _Queue:
    """Reads no further ahead than it is asked to, so that a download can stream through."""

    def __init__(self, points: Iterator[Point]) -> None:
        self._points = points
        self._read: deque[Point] = deque()

    def peek(self, index: int) -> Point | None:
        while len(self._read) <= index:
            if (point := next(self._points, None)) is None:
                return None
            self._read.append(point)
        return self._read[index]

    def drop(self, count: int) -> None:
        for _ in range(count):
            self._read.popleft()


def screen(points: Iterator[Point], witness: Point | None = None) -> Iterator[Point]:
    queue = _Queue(points)
    last: Point | None = None
    follows_last = False
    while point := queue.peek(0):
        following = queue.peek(1)
        leads_on = following is not None and leads_to(point, following)
        if last is None:
            count = _false_start(point, queue)
        elif not (follows_last or leads_to(last, point)):
            count = _strays(last, point, queue, witness)
        else:
            count = 0 if leads_on else _spike(last, point, queue, witness)
        queue.drop(count or 1)
        follows_last = leads_on and not count
        if not count:
            if last is not None:
                yield last  # only now is its pace known
            last = point
        elif point.source is not Source.LIVE:
            _close_up(last, queue.peek(0))
    if last is not None:
        yield last


def unanswered(last: Point | None, point: Point | None, positions: range) -> list[int]:
    """Which of the positions between two good entries are worth asking for again: those where the meter ran."""
    if point is None:
        return list(positions[-_PROBES:])
    if point.observation.powered_time is None:  # such an archive has a place only for what was written
        return list(positions)
    ran = hours_run(last, point) if last is not None and is_same_counter(last, point) else None
    hours = point.observation.powered_time / TICKS_IN_AN_HOUR if ran is None or ran < 0 else ran - ROUNDING
    reach = min(int(hours * HOUR / point.source.longest_period), _PROBES)
    return sorted({*positions[: reach if last else 0], *positions[::-1][:reach]})


def _close_up(last: Point | None, following: Point | None) -> None:
    """What was dropped between the two sets no pace."""
    if last is not None and following is not None:
        set_pace(last, following)
    elif last is not None:
        last.pace_after = 0.0
    elif following is not None:
        following.pace_before = 0.0


def _false_start(first: Point, queue: _Queue) -> int:
    """With nothing before them, only the leap that follows gives away a counter's first values as zeros."""
    if first.observation.counts not in (0, -1):
        return 0
    previous, index = first, 1
    while index < LOOK_AHEAD and (point := queue.peek(index)):
        if point.observation.counts != first.observation.counts:
            if point.source is not Source.LIVE and hours_run(previous, point) is None:  # a clock may have leapt too
                written_in = (point.position - previous.position) * point.source.longest_period
                previous = replace(previous, at=max(previous.at, point.at - written_in))
            return index if is_same_counter(first, point) and not leads_to(previous, point) else 0
        previous, index = point, index + 1
    return 0


def _spike(last: Point, point: Point, queue: _Queue, witness: Point | None) -> int:
    """How many to drop when `point` follows the last good one, but does not lead to the next."""
    following = queue.peek(1)
    judge = following or witness
    if judge is None or not leads_to(last, judge) or _lies_between(last, point, judge):
        return 0
    if following is None:
        return 0 if _agree(point, judge) else 1
    # If the one after that fits both, either may be the wrong one.
    third = queue.peek(2)
    return 2 if third is not None and leads_to(point, third) else 1


def _strays(last: Point, first: Point, queue: _Queue, witness: Point | None) -> int:
    """How many to drop when `first` does not follow the last good one. None are, if it is a reset."""
    if not is_same_counter(last, first):
        return 0
    if first.source is not Source.LIVE and hours_run(last, first) == 0:
        return 1  # the same entry once more
    is_replay = first.at <= last.at and first.source is not Source.LIVE
    is_from_the_past = (hours_run(last, first) or 0) < 0 and first.source is not Source.LIVE
    # A powered time that was really reset has had no more time to grow than has passed.
    is_too_old = (first.observation.powered_time or 0) / TICKS_IN_AN_HOUR > abs(
        first.at - last.at
    ) / HOUR + CLOCK_CORRECTION
    previous, steps = first, 0

    def resumes(point: Point) -> bool:
        ran = hours_run(last, point)
        has_caught_up = is_from_the_past and is_same_counter(last, point) and ran is not None and ran >= 0
        if has_caught_up and (is_too_old or hours_gained(previous, point) > CLOCK_CORRECTION):
            return True  # whatever has become of the counter meanwhile
        is_past_the_replay = is_replay and point.source is last.source and point.at > last.at
        return leads_to(last, point) and (is_past_the_replay or _leaves(last, previous, point, not steps))

    for index in range(1, LOOK_AHEAD):
        if (point := queue.peek(index)) is None:
            if witness is not None and resumes(witness):
                return index
            # A live reading is the counter itself.
            is_confirmed = steps or first.source is Source.LIVE or (witness is not None and _agree(previous, witness))
            return 0 if is_confirmed else index
        if resumes(point):
            return index
        if _has_moved(previous, point):
            if leads_to(previous, point):
                steps += 1
            elif not steps and first.source is not Source.LIVE:
                return index  # nothing goes on from it
        if steps >= _STEPS_TO_BELIEVE and not (is_from_the_past or is_replay):
            break
        previous = point
    return 0


def _leaves(last: Point, stray: Point, point: Point, has_stood_still: bool) -> bool:
    """Whether `point` goes on from the last good one rather than from the stray."""
    if not (_agree(stray, point) if point.source is not stray.source else leads_to(stray, point)):
        return True
    counts = point.observation.counts
    if counts is None or not has_stood_still:
        return False
    return abs(counts - (last.observation.counts or 0)) < abs(counts - (stray.observation.counts or 0))


def _has_moved(earlier: Point, later: Point) -> bool:
    """A counter that stays at zero has not gone on, unless it is read live and its run time does."""
    return earlier.observation.counts != later.observation.counts or (
        later.source is Source.LIVE and bool(hours_run(earlier, later))
    )


def _lies_between(earlier: Point, point: Point, later: Point) -> bool:
    if (hours_run(point, later) or 0) < 0:
        return False
    if later.observation.counts is None:
        return True
    low, high = sorted((earlier.observation.counts or 0, later.observation.counts))
    return low <= (point.observation.counts or 0) <= high


def _agree(entry: Point, witness: Point) -> bool:
    """The witness may have been read just before the entry was written."""
    return leads_to(entry, witness) or leads_to(witness, entry)
