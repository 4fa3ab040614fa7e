"""Finds the breaks in a meter's live readings that bear on its archive: jumps that the agent watched, and silences."""

from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Mapping
from itertools import pairwise, takewhile
from typing import NamedTuple

from agent.history.rules.counter import ROUNDING, leads_to
from agent.history.rules.dating import CLOCKS_APART, FOREVER, MISDATING
from agent.history.rules.points import WATCHED, Point, counts_moved, hours_run
from agent.periods import HOUR, Instant

_LONGEST_WATCHED_JUMP = HOUR + MISDATING  # between its two readings


class Break(NamedTuple):
    """Two live readings of one meter, between which the agent did not follow the counter."""

    before: Point
    after: Point

    @property
    def is_a_watched_jump(self) -> bool:
        before, after = self
        is_watched = before.is_dated and after.is_dated and after.at - before.at <= _LONGEST_WATCHED_JUMP
        return is_watched and not leads_to(before, after)

    @property
    def has_run_unheard(self) -> bool:
        return (hours_run(self.before, self.after) or 0) > ROUNDING

    def overlaps(self, earlier: Point, later: Point) -> bool:
        """Whether a step lies in this break at least in part. The meter's counts decide, as the clocks may differ."""
        return _precedes(self.before, later) and _precedes(earlier, self.after)


class Sights(NamedTuple):
    """What the live readings show of each installation, by its number."""

    breaks: Mapping[int, list[Break]]  # those that hold a watched jump, or a time in which the meter ran
    first_read_at: Mapping[int, Instant]

    def successor_read_at(self, number: int) -> Instant:
        return min((at for later, at in self.first_read_at.items() if later > number), default=FOREVER)


def sights_of(readings: Iterable[Point]) -> Sights:
    breaks: dict[int, list[Break]] = defaultdict(list)
    first_read_at: dict[int, Instant] = {}
    earlier: Point | None = None
    for later in readings:
        if later.is_dated:
            first_read_at.setdefault(later.installation, later.at)
        if earlier and earlier.installation == later.installation and later.observation.continuity != WATCHED:
            own = Break(earlier, later)
            breaks[later.installation] += [own] if own.has_run_unheard or own.is_a_watched_jump else []
        earlier = later
    return Sights(breaks, first_read_at)


def in_silences(points: Iterable[Point], breaks: Iterable[Break]) -> Iterator[Point]:
    """Yield one meter's points, and mark those whose steps lie in a break in which it ran unheard."""
    coming = deque(own for own in breaks if own.has_run_unheard)
    earlier: Point | None = None
    for later in points:
        if earlier is not None and coming and coming[0].before.at - CLOCKS_APART <= later.at:
            while coming and coming[0].after.at + CLOCKS_APART < earlier.at:
                coming.popleft()
            later.silence = _silence_of(earlier, later, coming)
        yield (earlier := later)


def _silence_of(earlier: Point, later: Point, breaks: Iterable[Break]) -> int | None:
    """Find the break that a step lies in. A reset can make several fit, and then the nearest by its dates is taken."""
    near = takewhile(lambda own: own.before.at - CLOCKS_APART <= later.at, breaks)
    fitting = (own for own in near if own.overlaps(earlier, later))
    nearest = min(fitting, key=lambda own: max(own.before.at - later.at, earlier.at - own.after.at), default=None)
    return nearest and nearest.before.position


def outranked(entries: Iterable[Point], breaks: Iterable[Break]) -> Iterator[Point]:
    """Yield the entries, with the readings of each watched jump that they would take for water."""
    coming = deque(own for own in breaks if own.is_a_watched_jump)
    before: Point | None = None
    near: list[Point] = []
    for entry in entries:
        while coming and entry.at > _first_sides(coming)[-1].at + MISDATING:
            sides = _first_sides(coming)
            while coming and coming[0].after.position <= sides[-1].position:
                coming.popleft()
            kept = _around(sides, near) if _hides(before, near, entry, sides) else near
            yield from kept
            before, near = kept[-1] if kept else before, []
        if coming and entry.at >= coming[0].before.at - MISDATING:
            near.append(entry)
        else:
            yield (before := entry)
    if near:
        sides = _first_sides(coming)
        yield from (_around(sides, near) if _hides(before, near, None, sides) else near)


def _first_sides(jumps: Iterable[Break]) -> list[Point]:
    """The readings of the first jump and of those close behind it, as a fitter may try more than once."""
    sides: list[Point] = []
    for jump in jumps:
        if sides and jump.before.at > sides[-1].at + 2 * MISDATING:
            break
        sides += [side for side in jump if not sides or side is not sides[-1]]
    return sides


def _around(sides: list[Point], near: list[Point]) -> list[Point]:
    """A jump's readings, and the entries near it whose counters lie on the same side of it as their dates."""
    first, last = sides[0], sides[-1]

    def is_nearer(entry: Point, one: Point, other: Point) -> bool:
        return abs(counts_moved(entry, one)) < abs(counts_moved(entry, other))

    before = [own for own in near if own.at < first.at and is_nearer(own, first, sides[1]) and leads_to(own, first)]
    after = [own for own in near if own.at > last.at and is_nearer(own, last, sides[-2]) and leads_to(last, own)]
    return [*before, *sides, *after]


def _hides(before: Point | None, near: list[Point], after: Point | None, sides: list[Point]) -> bool:
    """Whether the entries pass for water all through a jump, whose readings fit between those further from it."""
    entries = [entry for entry in (before, *near, after) if entry is not None]
    fits_before = before is None or (before.at < sides[0].at and leads_to(before, sides[0]))
    fits_after = after is None or (sides[-1].at < after.at and leads_to(sides[-1], after))
    return fits_before and fits_after and all(leads_to(*pair) for pair in pairwise(entries))


def _precedes(one: Point, other: Point) -> bool:
    if one.source is other.source:
        return one.position < other.position
    elapsed, gone_on = other.at - one.at, hours_run(one, other)
    if gone_on is None and abs(elapsed) <= CLOCKS_APART:
        gone_on = counts_moved(one, other)
    return (gone_on or elapsed) > 0
