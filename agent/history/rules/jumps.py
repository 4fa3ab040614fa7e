"""Holds the jumps that the agent watched against the archive, whose longer steps may take them for water."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice

from agent.history.rules.breaks import Break, precedes, with_near_breaks
from agent.history.rules.counter import leads_to, own_increase
from agent.history.rules.dating import FOREVER, MISDATING
from agent.history.rules.points import LIVE, RESTARTED, Point, counts_moved, hours_run


def with_jumps(points: Iterable[Point], breaks: Iterable[Break]) -> Iterator[Point]:
    """Yield one meter's points, and the readings around each jump that they hide."""
    held: Point | None = None  # It waits for the next step, in which it may have to give way.
    for earlier, later, near in with_near_breaks(points, (own for own in breaks if own.is_a_watched_jump)):
        if earlier and held and near and (sides := _hidden_sides(earlier, later, near)):
            if own_increase(earlier, later) is None:
                *passed, held = _around(sides, held, later)
                yield from passed
                continue
            # The meter's own increase gives the whole hour's water, once the step is known to hold a reset.
            later.step, later.observation = None, later.observation._replace(continuity=RESTARTED)
        if held:
            yield held
        held = later
    if held:
        yield held


def _hidden_sides(earlier: Point, later: Point, jumps: Sequence[Break]) -> list[Point]:
    """The readings of the jumps within a step. A fitter may have tried more than once."""
    if later.can_run_backwards and hours_run(earlier, later) is None:  # Neither counter nor time shows the order.
        firsts = lasts = [n for n, jump in enumerate(jumps) if _crosses(earlier, later, jump)]
    else:
        firsts = [n for n, (before, _) in enumerate(jumps) if leads_to(earlier, before) and precedes(before, later)]
        lasts = [n for n, (_, after) in enumerate(jumps) if leads_to(after, later) and precedes(earlier, after)]
    if not (firsts and lasts):
        return []
    sides = {side.position: side for jump in islice(jumps, firsts[0], lasts[-1] + 1) for side in jump}
    ends = [end.position for end in (earlier, later) if end.source is LIVE]
    return [side for position, side in sides.items() if position not in ends]


def _crosses(earlier: Point, later: Point, jump: Break) -> bool:
    """Whether a step's counter begins nearer to the reading before a jump, and ends nearer to the one after it."""
    at_first, at_last = ([abs(counts_moved(point, side)) for side in jump] for point in (earlier, later))
    return at_first[0] < at_first[1] and at_last[1] < at_last[0]


def _around(sides: list[Point], earlier: Point, later: Point) -> list[Point]:
    """Put a jump's readings into a step.

    An entry gives way if its clock is some minutes out. If it is hours out, the jump goes by that clock.
    """
    before = [] if 0 < earlier.at - sides[0].at <= MISDATING else [earlier]
    after = [] if 0 < sides[-1].at - later.at <= MISDATING else [later]
    first, last = earlier.at if before else -FOREVER, later.at if after else FOREVER
    return [*before, *(replace(side, at=min(max(side.at, first), last)) for side in sides), *after]
