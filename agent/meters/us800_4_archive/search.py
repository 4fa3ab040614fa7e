"""Finds the first record after a run of lacking ones, in few exchanges."""

from collections.abc import Callable
from itertools import pairwise

_MOST_SOUNDINGS = 8


def first_held(count: int, ran_until: Callable[[int], float | None], now: float, ran_until_now: float) -> int:
    """The first of `count` places that holds a record, or `count` if none does.

    Times are in periods: `now` from place 0, and powered times from the record before it, or else from the meter's
    first start. `ran_until` is None where the record is lacking. Powered time tells how far back records can go.
    """
    held, place, ran = count, now, ran_until_now
    lacking, stride, soundings = [-1], 1, 0
    while True:
        below, hint = lacking[-1], int(place - ran + 1)
        if held - below > 1 and hint < held:
            if hint <= below and below >= 0:  # the meter ran at some other time, so there is nothing to go by
                hint, stride = min(below + stride, (below + held + 1) // 2), 2 * stride
            probe = min(max(hint, below + 1), held - 1)
        else:
            # It may have run for a while in between.
            width, start = max(((later - earlier, earlier) for earlier, later in pairwise(lacking)), default=(0, 0))
            if ran < 2 or width <= max(1, ran / 2 - 1) or soundings == _MOST_SOUNDINGS:
                return held
            probe, soundings = start + width // 2, soundings + 1
        if (found := ran_until(probe)) is None:
            lacking = sorted([*lacking, probe])
        else:
            held, place, ran = probe, probe, found
            lacking = [other for other in lacking if other < probe]
