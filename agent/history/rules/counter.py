"""Decides whether a counter's change is water. No other module answers that.

Both points are always one meter's. Between two good readings of its counter the difference is water, however unusual.
Only the time for which the meter ran and its maximum flow set a limit. The pace nearby can raise that limit, and never
lowers it.
"""

from agent.history.rules.points import LIVE, LUMPED, RESTARTED, Point, counts_moved, hours_run, is_next
from agent.observation import OLD_DATA_HOURS, wrapped
from agent.periods import HOUR

# Counts an hour. The weight of a count follows the meter's scale, so that the scale ends near this.
FULL_SCALE = 10_000
# For a meter that does not tell its maximum flow, and may be driven far past its scale.
_CEILING = 100 * FULL_SCALE
_OVER_MAXIMUM = 2
_OVER_PACE = 10
_QUICKENING = 2  # a flow may grow so much from one entry to the next, and hint at no reset
_SPARE_COUNTS = 2

# Hours, from here on.
ROUNDING = 0.1  # of run times, and of clocks that show no seconds
CLOCK_CORRECTION = 0.6
_SHORTEST_RUN = 0.02


def difference(earlier: Point, later: Point, ceiling: float = _CEILING) -> int | None:
    """The water between the two, in counts. None if the later one cannot have come from the earlier."""
    if later.step is not None and is_next(earlier, later):
        return later.step
    if not is_same_unit(earlier, later):
        return None
    step, now = counts_moved(earlier, later), later.observation

    # What was seen of the counter on its way needs no judging.
    if now.continuity == RESTARTED and (is_next(earlier, later) or earlier.source is not later.source):
        return None
    if now.continuity is not None and is_next(earlier, later):
        return now.increase if now.continuity == LUMPED and now.increase is not None else step

    hours = _hours_for_water(earlier, later)
    if hours is None or (step < 0 and not later.can_run_backwards):
        return None
    increase = now.increase if now.increase is not None and is_adjacent(earlier, later) else None
    if increase == step:  # The meter's own increase confirms the change, but may be no more than the difference.
        return step if abs(step) <= _most_counts(earlier, later, step, hours, ceiling) else None
    if increase is not None and step < -_SPARE_COUNTS and increase >= 0:  # It denies that water flowed back.
        return None
    is_towards_zero = step * (earlier.observation.counts or 0) < 0
    if is_towards_zero and later.can_run_backwards and _began_anew(earlier, later, hours, increase):
        return None

    if increase is None:
        most = _most_counts(earlier, later, step, hours, ceiling)
    else:
        most = max(_OVER_PACE * abs(increase), FULL_SCALE * hours)
    return step if abs(step) <= most else None


def leads_to(earlier: Point, later: Point) -> bool:
    """Whether the later point can have come from the earlier by water alone."""
    return difference(earlier, later) is not None


def own_increase(earlier: Point, later: Point) -> int | None:
    """The water of a period in which the counter was reset or set, if the meter counted it apart."""
    before, now = earlier.observation, later.observation
    if now.increase is None or now.continuity == RESTARTED:
        return now.increase
    if not (is_same_unit(earlier, later) and is_adjacent(earlier, later)):
        return None
    if now.increase == wrapped((now.counts or 0) - (before.counts or 0)):
        return None  # The increase is the jump itself.
    most = _most_counts(earlier, later, now.increase, later.source.longest_period / HOUR, _CEILING)
    return now.increase if abs(now.increase) <= most else None


def is_same_unit(one: Point, other: Point) -> bool:
    """Whether a count means the same in both. A meter that tells its weight may have been given another."""
    return one.weight == other.weight


def is_adjacent(earlier: Point, later: Point) -> bool:
    """Whether the points are the two ends of one period of an archive."""
    length = later.source.longest_period
    return (
        earlier.source is later.source
        and 0 < (later.observation.date or 0) - (earlier.observation.date or 0) <= length
        and (hours_run(earlier, later) or 0) <= length / HOUR + CLOCK_CORRECTION
    )


def hours_gained(earlier: Point, later: Point) -> float:
    """The hours by which the meter's count of time outran the dates."""
    return (hours_run(earlier, later) or 0) - max(0, later.at - earlier.at) / HOUR


def _hours_for_water(earlier: Point, later: Point) -> float | None:
    """The hours in which water can have passed. None if the count of time shows that the two are unrelated."""
    ran, elapsed = hours_run(earlier, later), (later.at - earlier.at) / HOUR
    if ran is None:  # A live reading with no date may be as old as the entry, so it is allowed only an hour.
        return max(abs(elapsed), 1.0) if later.is_dated or later.source is not LIVE else 1.0
    if earlier.source is LIVE is later.source:
        is_possible = ran >= 0  # Their dates are the host's, which may have been wrong.
    else:
        is_repeat = ran == 0 and earlier.source is later.source
        is_possible = 0 <= ran <= max(elapsed, 0) + OLD_DATA_HOURS and not is_repeat
    return ran + _SHORTEST_RUN if is_possible else None


def _most_counts(earlier: Point, later: Point, step: int, hours: float, ceiling: float) -> float:
    """The most water that can have passed in these hours, in the direction of the step."""
    if max_flow := later.observation.max_flow or earlier.observation.max_flow:
        ceiling = _OVER_MAXIMUM * max_flow * 1e6 / later.weight
    paces = (earlier.pace_before, later.pace_after)
    return max(ceiling, _OVER_PACE * (max(paces) if step > 0 else -min(paces))) * hours + _SPARE_COUNTS


def _began_anew(earlier: Point, later: Point, hours: float, increase: int | None) -> bool:
    """Whether a step towards zero is a reset and not reverse flow, as counting from zero explains it far better."""
    counts = later.observation.counts or 0
    step = counts - (earlier.observation.counts or 0)
    if wrapped(step) != step:
        return False
    if increase is not None:
        return abs(counts - increase) < abs(step - increase)
    # A reset may have come at any moment, and the flow may have paused.
    low, _, high = sorted((0, earlier.pace_before * hours, later.pace_after * hours))
    if_reset = max(low - counts, counts - high, 0)
    if_water = max(_QUICKENING * low - step, step - _QUICKENING * high, 0)
    return 2 * if_reset < if_water
