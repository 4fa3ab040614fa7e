"""Fills the gaps of one source from another, where the other's points fit in."""

from collections import deque
from collections.abc import Iterator

from agent.history.rules.counter import is_same_counter, leads_to, own_increase
from agent.history.rules.points import Point, hours_run
from agent.observation import Source
from agent.periods import DAY, HOUR

_HOURS_TO_AWAIT_THE_ARCHIVE = 3
_CLOCKS_APART = DAY + 2 * HOUR  # the most that a wrong zone can do


def fill(base: Iterator[Point], extra: Iterator[Point], *, awaits_base: bool = False) -> Iterator[Point]:
    """Yield the base's points, and the extra ones that fit into its gaps.

    With `awaits_base`, the extra points at the end are held back while the base may still bring those hours.
    """
    before: Point | None = None
    candidate = next(extra, None)
    for after in base:
        has_room: bool | None = None
        while candidate is not None and candidate.at < after.at:
            if has_room is None:
                has_room = before is None or _has_room(before, after)
            if has_room and fits_between(before, candidate, after):
                yield candidate
            candidate = next(extra, None)
        yield (before := after)
    held: deque[Point] = deque()
    later_hours: deque[int] = deque(maxlen=_HOURS_TO_AWAIT_THE_ARCHIVE)
    fetched = (before.observation.written_by or before.at) // HOUR if before else 0
    while candidate is not None:
        if fits_between(before, candidate, None):
            held.append(candidate)
            if (hour := candidate.at // HOUR) > fetched and hour not in later_hours:
                later_hours.append(hour)
        while held and (not awaits_base or _is_overdue(held[0], later_hours)):
            yield held.popleft()
        candidate = next(extra, None)


def fits_between(before: Point | None, point: Point, after: Point | None) -> bool:
    """Whether a point of another source belongs into a gap, which may be open at either end.

    Dates from two clocks prove little, so the counter and the meter's own count of time must agree.
    """
    if before is not None and point.at <= before.at:
        return False
    # Only a live reading proves that its meter was here.
    if point.source is not Source.LIVE and not all(is_same_counter(point, end) for end in (before, after) if end):
        return False
    follows = before is not None and leads_to(before, point)
    leads = after is not None and leads_to(point, after)
    is_gap_unbroken = before is not None and after is not None and leads_to(before, after)
    if is_gap_unbroken:
        return follows and leads
    if not point.is_dated and (before or after):  # An undated point serves only to bound a gap.
        has_both_ends = before is not None and after is not None
        return has_both_ends and (follows or leads)
    if follows or leads:
        return True
    is_out_of_order = _came_first(point, before, point) or _came_first(after, point, point)
    return not is_out_of_order


def _came_first(one: Point | None, other: Point | None, newcomer: Point) -> bool:
    """Whether `one` was read before `other`, although its date is later."""
    if one is None or other is None or not leads_to(one, other):
        return False
    # With no count of time, an entry from before a reset looks the same.
    return newcomer.source is Source.LIVE or hours_run(one, other) is not None or one.at - other.at <= _CLOCKS_APART


def _has_room(before: Point, after: Point) -> bool:
    """Whether another point could add anything between two: in a gap, or in an hour whose water a reset hides."""
    return after.at - before.at > HOUR or not (leads_to(before, after) or own_increase(before, after) is not None)


def _is_overdue(point: Point, later_hours: deque[int]) -> bool:
    """Whether so many later hours have come that the archive is no longer awaited for this point's."""
    return len(later_hours) == _HOURS_TO_AWAIT_THE_ARCHIVE and point.at // HOUR < later_hours[0]
