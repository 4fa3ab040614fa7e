"""Fills the gaps of one source from another of the same meter, where the other's points fit in."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, pairwise, takewhile

from agent.history.rules.counter import ROUNDING, leads_to, own_increase
from agent.history.rules.dating import CLOCKS_APART, clock_error
from agent.history.rules.points import Point, counts_moved, hours_run
from agent.observation import Source
from agent.periods import HOUR


def fill(
    base: Iterable[Point], extra: Iterator[Point], *, may_lead: bool = True, may_trail: bool = True
) -> Iterator[Point]:
    """Yield the base's points, and the extra ones that fit into its gaps, or where allowed before and after it."""
    before: Point | None = None
    candidate = next(extra, None)
    for after in base:
        has_room: bool | None = None
        while candidate is not None and candidate.at < after.at:
            if has_room is None:
                has_room = may_lead if before is None else _has_room(before, after)
            if has_room and fits_between(before, candidate, after):
                yield (before := candidate)
            candidate = next(extra, None)
        yield (before := after)
    if candidate is not None and may_trail and (may_lead or before is not None):
        yield from _after_the_last(before, chain([candidate], extra))


def _after_the_last(last: Point | None, candidates: Iterable[Point]) -> Iterator[Point]:
    """Yield the points that go on from the base's last.

    If that entry's clock disagreed with the host's, the readings of the next hours keep to the archive's time.
    """
    shift = (last and clock_error(last)) or 0
    written_by = (last and last.observation.written_by) or 0
    for candidate in candidates:
        if candidate.source is Source.LIVE and candidate.at <= written_by + 2 * HOUR:
            candidate.at += shift
        if (last and _is_a_later_reading(last, candidate)) or fits_between(last, candidate, None):
            yield (last := candidate)


def from_first_to_last(points: Iterable[Point], runs: Iterable[tuple[Point, Point]]) -> Iterator[Point]:
    """Yield one meter's points, and the ends of its runs of live readings that were taken before or after them all.

    Where two clocks disagree, the readings' dates do not fit. The water that they show has passed all the same.
    """
    ends = list({end.position: end for run in runs for end in run}.values())
    rest = iter(points)
    if (first := next(rest, None)) is None:
        return
    for end in takewhile(lambda end: _is_before(end, first), ends):
        yield replace(end, at=first.at, is_dated=False)
    yield (last := first)
    for last in rest:
        yield last
    for end in reversed(list(takewhile(lambda end: _is_before(last, end), reversed(ends)))):
        yield replace(end, at=last.at, is_dated=False) if last.is_dated else end


def _is_before(one: Point, other: Point) -> bool:
    """Whether the powered time, or else the counter, puts an entry and a live reading in this order."""
    if one.source is other.source:
        return False
    if (hours_run(one, other) or 0) > ROUNDING:
        return True
    if other.source is not Source.LIVE and (other.first_sight is None or other.position <= other.first_sight):
        return False  # The entry was there at the first reading, so a lower counter has been reset since.
    return counts_moved(one, other) > 0 and leads_to(one, other) and not leads_to(other, one)


def without_undated_strays(points: Iterable[Point], *, may_lead: bool) -> Iterator[Point]:
    """Leave out the entries with no date that would break a counter which goes on. They may be from any time."""
    last: Point | None = None
    undated: list[Point] = []
    for point in points:
        if not point.is_dated:
            undated.append(point)
            continue
        if undated:
            are_strays = not may_lead if last is None else _break_a_step(undated, last, point)
            yield from (own for own in undated if own.source is Source.LIVE or not are_strays)
            undated = []
        yield (last := point)
    yield from undated


def _break_a_step(points: list[Point], before: Point, after: Point) -> bool:
    return leads_to(before, after) and not all(leads_to(*pair) for pair in pairwise([before, *points, after]))


def fits_between(before: Point | None, point: Point, after: Point | None) -> bool:
    """Whether a point of another source belongs into a gap, which may be open at either end.

    Dates from two clocks prove little, so the counter and the meter's own count of time must agree.
    """
    if before is not None and point.at <= before.at and not _is_a_later_reading(before, point):
        return False
    if before and after and _is_a_later_reading(before, point) and (hours_run(point, after) or 0) > 0:
        return True  # The readings go on from each other, and the powered time puts this one before the gap's end.
    follows = before is not None and leads_to(before, point)
    leads = after is not None and leads_to(point, after)
    is_gap_unbroken = before is not None and after is not None and leads_to(before, after)
    if is_gap_unbroken:
        return leads and (follows or (before is not None and before.source is point.source))
    if follows or leads:
        return True
    if not point.is_dated and (before or after):  # An undated point serves only to bound a gap.
        return False
    if after and after.at < (point.unbroken_until or after.at):  # It would show a reset that later readings deny.
        return False
    is_out_of_order = _came_first(point, before, point) or _came_first(after, point, point)
    return not is_out_of_order


def _is_a_later_reading(earlier: Point, point: Point) -> bool:
    """Whether both are live readings, in this order. They may share their second."""
    return (
        earlier.source is Source.LIVE is point.source and earlier.position < point.position and earlier.at <= point.at
    )


def _came_first(one: Point | None, other: Point | None, newcomer: Point) -> bool:
    """Whether `one` was read before `other`, although its date is later."""
    if one is None or other is None or not leads_to(one, other):
        return False
    # With no count of time, an entry from before a reset looks the same.
    return newcomer.source is Source.LIVE or hours_run(one, other) is not None or one.at - other.at <= CLOCKS_APART


def _has_room(before: Point, after: Point) -> bool:
    """Whether another point could add anything between two: in a gap, or in an hour whose water a reset hides."""
    if after.at - before.at > HOUR:
        return True
    return not (leads_to(before, after) or own_increase(before, after) is not None)
