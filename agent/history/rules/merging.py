"""Fills the gaps of one source from another of the same meter, where the other's points fit in."""

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import pairwise

from agent.history.rules.counter import leads_to, own_increase
from agent.history.rules.dating import MISDATING, clock_error
from agent.history.rules.points import Point, hours_run
from agent.observation import Source
from agent.periods import DAY, HOUR

_CLOCKS_APART = DAY + 2 * HOUR  # the most that a wrong zone can do
_LONGEST_WATCHED_JUMP = HOUR + MISDATING  # between its two readings

Jump = tuple[Point, Point]  # the live readings on its two sides


def fill(
    base: Iterable[Point], extra: Iterator[Point], *, may_lead: bool = True, may_trail: bool = True
) -> Iterator[Point]:
    """Yield the base's points, and the extra ones that fit into its gaps, or where allowed before and after it."""
    before: Point | None = None
    candidate, last_reading = next(extra, None), None
    for after in base:
        has_room: bool | None = None
        while candidate is not None and candidate.at < after.at:
            if has_room is None:
                has_room = may_lead if before is None else _has_room(before, after)
            if has_room and fits_between(before, candidate, after):
                yield candidate
            last_reading = candidate.last_reading
            candidate = next(extra, None)
        if after.last_reading is None:
            after.last_reading = last_reading
        yield (before := after)
    # Where the last entry's clock disagrees with the host's, the readings after it keep to the archive's time.
    shift = (before and clock_error(before)) or 0
    while candidate is not None and may_trail and (may_lead or before is not None):
        candidate.at += shift if candidate.source is Source.LIVE else 0
        if fits_between(before, candidate, None):
            yield candidate
        candidate = next(extra, None)


def fits_between(before: Point | None, point: Point, after: Point | None) -> bool:
    """Whether a point of another source belongs into a gap, which may be open at either end.

    Dates from two clocks prove little, so the counter and the meter's own count of time must agree.
    """
    if before is not None and point.at <= before.at:
        return False
    follows = before is not None and leads_to(before, point)
    leads = after is not None and leads_to(point, after)
    is_gap_unbroken = before is not None and after is not None and leads_to(before, after)
    if is_gap_unbroken:
        return follows and leads
    if follows or leads:
        return True
    if not point.is_dated and (before or after):  # An undated point serves only to bound a gap.
        return False
    is_out_of_order = _came_first(point, before, point) or _came_first(after, point, point)
    return not is_out_of_order


def jumps_in(readings: Iterable[Point]) -> Iterator[Jump]:
    """Yield the jumps that the agent watched a meter's counter make."""
    for earlier, later in pairwise(readings):
        is_watched = earlier.is_dated and later.is_dated and later.at - earlier.at <= _LONGEST_WATCHED_JUMP
        if is_watched and not leads_to(earlier, later):
            yield earlier, later


def outranked(entries: Iterable[Point], jumps: Iterable[Jump]) -> Iterator[Point]:
    """Yield the entries, with a watched jump's readings in place of those around it, if they would take it for water.

    An entry near a jump may lie on either side of it, as the two clocks may differ.
    """
    coming = deque(jumps)
    before: Point | None = None
    near: list[Point] = []
    for entry in entries:
        while coming and entry.at > coming[0][1].at + MISDATING:
            sides = _sides_of_the_first(coming)
            yield from (sides if _hides(before, near, entry, sides) else near)
            before, near = near[-1] if near else before, []
        if coming and entry.at >= coming[0][0].at - MISDATING:
            near.append(entry)
        else:
            yield (before := entry)
    if near:
        sides = _sides_of_the_first(coming)
        yield from (sides if _hides(before, near, None, sides) else near)


def _sides_of_the_first(jumps: deque[Jump]) -> list[Point]:
    """Take the first jump and those close behind it, as a fitter may try more than once. Return their readings."""
    sides = list(jumps.popleft())
    while jumps and jumps[0][0].at <= sides[-1].at + 2 * MISDATING:
        sides += [side for side in jumps.popleft() if side is not sides[-1]]
    return sides


def _hides(before: Point | None, near: list[Point], after: Point | None, sides: list[Point]) -> bool:
    """Whether the entries pass for water all through a jump, whose readings fit between those further from it."""
    entries = [entry for entry in (before, *near, after) if entry is not None]
    fits_before = before is None or (before.at < sides[0].at and leads_to(before, sides[0]))
    fits_after = after is None or (sides[-1].at < after.at and leads_to(sides[-1], after))
    return fits_before and fits_after and all(leads_to(*pair) for pair in pairwise(entries))


def _came_first(one: Point | None, other: Point | None, newcomer: Point) -> bool:
    """Whether `one` was read before `other`, although its date is later."""
    if one is None or other is None or not leads_to(one, other):
        return False
    # With no count of time, an entry from before a reset looks the same.
    return newcomer.source is Source.LIVE or hours_run(one, other) is not None or one.at - other.at <= _CLOCKS_APART


def _has_room(before: Point, after: Point) -> bool:
    """Whether another point could add anything between two: in a gap, or in an hour whose water a reset hides."""
    if after.at - before.at > HOUR:
        return True
    return not (leads_to(before, after) or own_increase(before, after) is not None)
