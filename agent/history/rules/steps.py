"""Measures the water from each point to the next, and says what was set aside or is in doubt."""

from collections.abc import Iterable, Iterator
from enum import StrEnum
from typing import NamedTuple

from agent.history.rules.counter import ROUNDING, difference, is_adjacent, own_increase
from agent.history.rules.points import LIVE, LUMPED, Point, counts_moved, hours_run
from agent.observation import may_be_one_meter, to_hours
from agent.periods import HOUR, Instant

_SHORTEST_JOURNEY = HOUR // 2


class Cause(StrEnum):
    """Why a counter's change and the booked water may not be the pipe's water. The ledger's cache stores the words."""

    REPLACED = "replaced"  # Another meter took over. The volume is the counters' difference, if they may be one's.
    RESET = "reset"  # The counter moved by the volume, which is not water.
    ELSEWHERE = "elsewhere"  # The volume was booked, but the meter may have been on another pipe.
    OVERRULED = "overruled"  # The volume was counted, and a note gives another in its place.


class Caveat(NamedTuple):
    """An amount with a time, of which the sheet must tell. The volume is in millilitres."""

    cause: Cause
    start: Instant
    end: Instant
    volume: int | None
    is_settled: bool = False  # by a note that says what passed in that time
    # The counters on the two sides of a reset or a replacement.
    before: int | None = None
    after: int | None = None


class Step(NamedTuple):
    """The water from one point to the next, in millilitres."""

    earlier: Point | None  # None for the very first point
    later: Point
    since: Instant  # of the last point before it that has a date
    water: int = 0
    periods: int = 0  # of archives, and two more if the step is known to be uneven
    is_broken: bool = False  # whether a reset or a swap hides the water
    caveats: tuple[Caveat, ...] = ()
    is_overruled: bool = False  # whether notes give the water of all its time


def measure(points: Iterable[Point]) -> Iterator[Step]:
    """Yield the step to each point."""
    return _with_absences(_steps(points))


def _steps(points: Iterable[Point]) -> Iterator[Step]:
    earlier: Point | None = None
    dated_at: Instant | None = None  # of the last point that has a date
    for later in points:
        if earlier is None:
            is_lump = later.observation.continuity == LUMPED
            yield Step(None, later, later.at, (later.observation.increase or 0) * later.weight if is_lump else 0)
        elif earlier.installation != later.installation:
            yield _across_a_swap(earlier, later, dated_at or earlier.at)
        else:
            yield _of_one_meter(earlier, later, dated_at or earlier.at)
        earlier, dated_at = later, later.at if later.is_dated else dated_at


def _of_one_meter(earlier: Point, later: Point, since: Instant) -> Step:
    counts = difference(earlier, later)
    periods = (later.source is not LIVE and counts != 0) + 2 * _is_uneven(earlier, later, counts)
    if counts == counts_moved(earlier, later):
        return Step(earlier, later, since, counts * later.weight, periods)
    if later.observation.counts is None:  # A level meter has no counter to reset.
        return Step(earlier, later, since)
    if counts is None:
        counts = own_increase(earlier, later)
    water = (counts or 0) * later.weight
    reset = Caveat(Cause.RESET, since, later.at, _change(earlier, later) - water, False, *_counters(earlier, later))
    return Step(earlier, later, since, water, periods, counts is None, (reset,))


def _across_a_swap(earlier: Point, later: Point, since: Instant) -> Step:
    """No water is booked between two meters. Where nothing but a guess tells them apart, a note may still count it."""
    before, now = earlier.observation, later.observation
    has_counters = before.counts is not None and now.counts is not None
    is_alike = earlier.weight == later.weight and before.model in (None, now.model)
    may_be_one = has_counters and is_alike and may_be_one_meter(before.serial, now.serial)
    replaced = Caveat(
        Cause.REPLACED,
        since,
        later.at,
        _change(earlier, later) if may_be_one else None,
        False,
        *_counters(earlier, later),
    )
    return Step(earlier, later, since, is_broken=(before.counts, now.counts) != (None, None), caveats=(replaced,))


def _counters(earlier: Point, later: Point) -> tuple[int | None, int | None]:
    before, after = (
        None if own.observation.counts is None else own.observation.counts * own.weight for own in (earlier, later)
    )
    return before, after


def _change(earlier: Point, later: Point) -> int:
    """The millilitres by which the counter moved."""
    if earlier.weight == later.weight:
        return counts_moved(earlier, later) * later.weight
    return (later.observation.counts or 0) * later.weight - (earlier.observation.counts or 0) * earlier.weight


def _is_uneven(earlier: Point, later: Point, counts: int | None) -> bool:
    """Whether the step is known to hold more or less than its own period's water."""
    if later.observation.continuity == LUMPED:
        return True
    increase = later.observation.increase
    return counts is not None and increase is not None and abs(counts - increase) > 1 and is_adjacent(earlier, later)


def _with_absences(steps: Iterable[Step]) -> Iterator[Step]:
    """Mark the water that passed while the meter was silent here, between two losses of power.

    That is what a journey to a test bench looks like. The steps from a loss wait here until the silence ends.
    """
    waiting: list[Step] = []
    for step in steps:
        if waiting and step.later.silence != waiting[0].later.silence:
            yield from _marked(waiting)
            waiting = []
        if waiting or (step.later.silence is not None and _has_lost_power(step)):
            waiting.append(step)
        else:
            yield step
    yield from _marked(waiting)


def _has_lost_power(step: Step) -> bool:
    """Whether the meter was off for as long as moving it takes. With no powered time, missing entries show that."""
    earlier, later = step.earlier, step.later
    if earlier is None:
        return False
    if earlier.observation.powered_time is not None and later.observation.powered_time is not None:
        ran: float | None = to_hours(later.observation.powered_time - earlier.observation.powered_time)
    else:
        ran = hours_run(earlier, later)  # A run time stands still in a fault too.
    if ran is None:
        ran = later.source.longest_period / HOUR
    return later.at - earlier.at - ran * HOUR > _SHORTEST_JOURNEY


def _has_run_between_readings(earlier: Point, later: Point) -> bool:
    """Whether the meter ran for longer than a single loss of power explains. Two readings show no more than that.

    A cut that takes the agent too leaves as the last reading that of the hour's turn.
    """
    unkept = 0 if earlier.observation.is_last_heard else 1
    return earlier.source is later.source is LIVE and (hours_run(earlier, later) or 0) > unkept + ROUNDING


def _marked(silence: list[Step]) -> list[Step]:
    """The steps of a silence from its first loss of power on, with a caveat on those up to its last."""
    while_away = silence[: max((n + 1 for n, step in enumerate(silence) if _has_lost_power(step)), default=0)]
    if not while_away or (left := while_away[0].earlier) is None:
        return silence
    back = while_away[-1].later
    may_be_twice = len(while_away) > 1 or _has_run_between_readings(left, back)
    if not (may_be_twice and any(step.water for step in while_away)):
        return silence
    return [
        *(s._replace(caveats=(*s.caveats, Caveat(Cause.ELSEWHERE, left.at, back.at, s.water))) for s in while_away),
        *silence[len(while_away) :],
    ]
