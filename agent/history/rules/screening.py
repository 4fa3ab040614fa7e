"""Drops the observations of one meter's source that their neighbours on both sides contradict.

A fall or a leap stays only when what comes later goes on from it. After the newest entry comes the witness: the
latest live reading.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace

from agent.history.rules.counter import (
    CLOCK_CORRECTION,
    ROUNDING,
    difference,
    hours_gained,
    is_adjacent,
    is_same_unit,
    leads_to,
)
from agent.history.rules.points import WATCHED, Point, counts_moved, hours_run, is_next, set_pace
from agent.observation import Source, to_hours
from agent.periods import HOUR

LOOK_AHEAD = 3100  # more entries than an archive holds, so no run of old data is longer
_STEPS_TO_BELIEVE = 3
_PROBES = 48  # into each side of a gap. The rest follows when these turn out to hold something


class _Queue:
    """The points yet to be judged. It reads no further ahead than it must, so that a download can stream through."""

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
    """Yield the good points."""
    queue = _Queue(points)
    last: Point | None = None
    follows_last = False
    while point := queue.peek(0):
        leads_on = _leads_on(point, queue.peek(1))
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
                yield last  # Only now is its pace known.
            last = point
        elif point.source is not Source.LIVE:
            _close_up(last, queue.peek(0))
    if last is not None:
        yield last


def _leads_on(point: Point, following: Point | None) -> bool:
    """Whether a point leads to the one after it. The later stages would ask again, so the answer stays with that."""
    if following is None or (step := difference(point, following)) is None:
        return False
    following.step = step if is_next(point, following) else None
    return True


def unanswered(last: Point | None, point: Point | None, positions: range) -> list[int]:
    """The positions between two good entries that are worth asking for again: those where the meter ran."""
    if point is None:
        return list(positions[-_PROBES:])
    if point.observation.powered_time is None:  # Such an archive has a place only for what was written.
        return list(positions)
    is_one_meter = last is not None and last.archive == point.archive
    ran = hours_run(last, point) if last is not None and is_one_meter else None
    hours = to_hours(point.observation.powered_time) if ran is None or ran < 0 else ran - ROUNDING
    reach = min(int(hours * HOUR / point.source.longest_period), _PROBES)
    return sorted({*positions[: reach if last else 0], *positions[::-1][:reach]})


def lacks_its_increase(last: Point, point: Point) -> bool:
    """Whether a reset hides a period's water, which the meter's own increase may yet give."""
    has_none = point.observation.powered_time is not None and point.observation.increase is None
    return has_none and last.archive == point.archive and is_adjacent(last, point) and not leads_to(last, point)


def _close_up(last: Point | None, following: Point | None) -> None:
    """Set the pace between two points anew, so that what was dropped between them has no part in it."""
    if last is not None and following is not None:
        set_pace(last, following)
    elif last is not None:
        last.pace_after = 0.0
    elif following is not None:
        following.pace_before = 0.0


def _false_start(first: Point, queue: _Queue) -> int:
    """Count the zeros to drop at a source's start. With nothing before them, only the leap after gives them away."""
    if first.observation.counts not in (0, -1):
        return 0
    previous, index = first, 1
    while index < LOOK_AHEAD and (point := queue.peek(index)):
        if point.observation.counts != first.observation.counts:
            if point.source is not Source.LIVE and hours_run(previous, point) is None:  # A gap excuses no leap.
                previous = replace(previous, at=max(previous.at, point.at - point.source.longest_period))
                point = replace(point, step=None)
            return index if is_same_unit(first, point) and not leads_to(previous, point) else 0
        previous, index = point, index + 1
    return 0


def _spike(last: Point, point: Point, queue: _Queue, witness: Point | None) -> int:
    """Count the points to drop when `point` follows the last good one, but does not lead to the next."""
    if _is_vouched_for(last, point):
        return 0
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
    """Count the points to drop when `first` does not follow the last good one. None are dropped if it is a reset."""
    if not is_same_unit(last, first):
        return 0
    is_entry, ran = first.source is not Source.LIVE, hours_run(last, first)
    if is_entry and ran == 0:
        return 1  # This is the same entry once more.
    is_replay = is_entry and first.at <= last.at
    is_from_the_past = is_entry and ran is not None and ran < 0
    # A powered time that was really reset has had no more time to grow than has passed.
    hours_apart = abs(first.at - last.at) / HOUR
    is_too_old = to_hours(first.observation.powered_time or 0) > hours_apart + CLOCK_CORRECTION
    previous, steps = first, 0  # the latest stray, and how often the counter has gone on from the strays

    def resumes(point: Point) -> bool:
        """Whether the point goes on from the last good one, which shows that all between were strays."""
        since_last = hours_run(last, point)
        has_caught_up = is_from_the_past and is_same_unit(last, point) and since_last is not None and since_last >= 0
        if has_caught_up and (is_too_old or hours_gained(previous, point) > CLOCK_CORRECTION):
            return True  # That holds whatever has become of the counter meanwhile.
        is_past_the_replay = is_replay and point.source is last.source and point.at > last.at
        if not is_entry and counts_moved(last, first) * counts_moved(previous, point) > 0 and steps:
            return False  # A second jump the same way does not undo the first.
        return leads_to(last, point) and (is_past_the_replay or _leaves(last, previous, point, not steps))

    for index in range(1, LOOK_AHEAD):
        point = queue.peek(index)
        if point is None:
            if witness is not None and resumes(witness):
                return index
            # A live reading is the counter itself.
            is_confirmed = steps > 0 or not is_entry or (witness is not None and _agree(previous, witness))
            return 0 if is_confirmed else index
        if resumes(point):
            return index
        if _has_moved(previous, point):
            if leads_to(previous, point):
                steps += 1
            elif is_entry and not steps:
                return index  # Nothing goes on from the strays.
        may_be_old_data = is_from_the_past or is_replay
        was_seen_counting = _is_vouched_for(previous, point) and counts_moved(previous, point)
        if (steps >= _STEPS_TO_BELIEVE or was_seen_counting) and not may_be_old_data:
            break
        previous = point
    return 0


def _is_vouched_for(earlier: Point, later: Point) -> bool:
    """Whether the step is confirmed: by all the polls on its way, or by the meter's own increase."""
    if later.source is Source.LIVE and later.observation.continuity == WATCHED:
        return is_next(earlier, later)
    return is_adjacent(earlier, later) and later.observation.increase == counts_moved(earlier, later)


def _leaves(last: Point, stray: Point, point: Point, has_stood_still: bool) -> bool:
    """Whether `point` goes on from the last good one rather than from the stray."""
    if not (_agree(stray, point) if point.source is not stray.source else leads_to(stray, point)):
        return True
    counts = point.observation.counts
    if counts is None or not has_stood_still:
        return False
    return 2 * abs(counts - (last.observation.counts or 0)) < abs(counts - (stray.observation.counts or 0))


def _has_moved(earlier: Point, later: Point) -> bool:
    """Whether the meter has gone on. A counter that stands still has not, unless it is live and its run time moves."""
    return earlier.observation.counts != later.observation.counts or (
        later.source is Source.LIVE and bool(hours_run(earlier, later))
    )


def _lies_between(earlier: Point, point: Point, later: Point) -> bool:
    """Whether the point's counter lies between those of the other two, and it is no newer than the later one."""
    if (hours_run(point, later) or 0) < 0:
        return False
    if later.observation.counts is None:
        return True
    low, high = sorted((earlier.observation.counts or 0, later.observation.counts))
    return low <= (point.observation.counts or 0) <= high


def _agree(entry: Point, witness: Point) -> bool:
    """Whether either leads to the other, as the witness may have been read just before the entry was written."""
    return leads_to(entry, witness) or leads_to(witness, entry)
