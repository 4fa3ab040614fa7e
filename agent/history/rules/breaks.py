"""Finds the breaks in a meter's live readings that bear on its archive: jumps that the agent watched, and silences."""

from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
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
        is_timed = (before.is_dated and after.is_dated) or bool(after.observation.is_host_steady)
        elapsed = (after.observation.date or 0) - (before.observation.date or 0)
        return is_timed and elapsed <= _LONGEST_WATCHED_JUMP and not leads_to(before, after)

    @property
    def has_run_unheard(self) -> bool:
        return (hours_run(self.before, self.after) or 0) > ROUNDING

    def overlaps(self, earlier: Point, later: Point) -> bool:
        """Whether a step lies in this break at least in part. The meter's counts decide, as the clocks may differ."""
        by_counts = leads_to(*self)  # A reset mixes up their order.
        return precedes(self.before, later, by_counts) and precedes(earlier, self.after, by_counts)


class Sights(NamedTuple):
    """What the live readings show of each installation, by its number."""

    breaks: Mapping[int, list[Break]]  # those that hold a watched jump, or a time in which the meter ran
    first_read_at: Mapping[int, Instant]
    # The first and the last reading of each run, in which the counter was never reset or set.
    runs: Mapping[int, list[tuple[Point, Point]]]

    def successor_read_at(self, number: int) -> Instant:
        return min((at for later, at in self.first_read_at.items() if later > number), default=FOREVER)


def sights_of(readings: Iterable[Point]) -> Sights:
    breaks: dict[int, list[Break]] = defaultdict(list)
    first_read_at: dict[int, Instant] = {}
    runs: dict[int, list[tuple[Point, Point]]] = defaultdict(list)
    for later in readings:
        if later.is_dated:
            first_read_at.setdefault(later.installation, later.at)
        own_runs, first = runs[later.installation], later
        if own_runs:
            earlier, is_watched = own_runs[-1][1], later.observation.continuity == WATCHED
            if not is_watched and ((own := Break(earlier, later)).has_run_unheard or own.is_a_watched_jump):
                breaks[later.installation].append(own)
            if is_watched or leads_to(earlier, later):
                first, _ = own_runs.pop()
        own_runs.append((first, later))
    return Sights(breaks, first_read_at, runs)


def in_runs(readings: Iterable[Point], runs: Iterable[tuple[Point, Point]]) -> Iterator[Point]:
    """Yield one meter's readings, each with the time up to which its counter is known to go on."""
    lasts = deque(last for _, last in runs)
    for reading in readings:
        while lasts and lasts[0].position < reading.position:
            lasts.popleft()
        reading.unbroken_until = lasts[0].at if lasts and lasts[0].is_dated else None
        yield reading


def in_silences(points: Iterable[Point], breaks: Iterable[Break]) -> Iterator[Point]:
    """Yield one meter's points, and mark those whose steps lie in a break in which it ran unheard."""
    for earlier, later, near in with_near_breaks(points, (own for own in breaks if own.has_run_unheard)):
        if earlier and near:
            later.silence = _silence_of(earlier, later, near)
        yield later


def with_near_breaks(
    points: Iterable[Point], breaks: Iterable[Break]
) -> Iterator[tuple[Point | None, Point, Sequence[Break]]]:
    """Yield each step with the breaks that are near it, as far as two clocks can tell."""
    coming = deque(breaks)
    near: deque[Break] = deque()
    earlier: Point | None = None
    for later in points:
        while coming and coming[0].before.at - CLOCKS_APART <= later.at:
            near.append(coming.popleft())
        while near and earlier and near[0].after.at + CLOCKS_APART < earlier.at:
            near.popleft()
        yield earlier, later, near
        earlier = later


def _silence_of(earlier: Point, later: Point, breaks: Iterable[Break]) -> int | None:
    """Find the break that a step lies in. A reset can make several fit, and then the nearest by its dates is taken."""
    fitting = (own for own in breaks if own.overlaps(earlier, later))
    nearest = min(fitting, key=lambda own: max(own.before.at - later.at, earlier.at - own.after.at), default=None)
    return nearest and nearest.before.position


def precedes(one: Point, other: Point, by_counts: bool = True) -> bool:
    """Whether one point was taken before another: by the meter's count of time, else its counter, else the dates."""
    if one.source is other.source:
        return one.position < other.position
    elapsed, gone_on = other.at - one.at, hours_run(one, other)
    if gone_on is None and by_counts and abs(elapsed) <= CLOCKS_APART:
        gone_on = counts_moved(one, other)
    return (gone_on or elapsed) > 0
