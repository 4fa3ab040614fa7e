"""Finds volume weights on request, from a meter's archives or by watching its water run."""

import contextlib
import time
from collections.abc import Callable, Iterator, Mapping
from decimal import Decimal
from itertools import pairwise
from typing import TypeVar

from agent.config.spelling import WEIGHTS
from agent.errors import BadReply, NoReply
from agent.meters.entries import Entries
from agent.meters.values import Reading
from agent.observation import TICKS_IN_AN_HOUR
from agent.periods import HOUR, Period
from agent.polling.plausibility import Sample
from agent.polling.weight_check import WeightCheck

Key = TypeVar("Key")

_LEAST_COUNTS = 3  # one count more or less still leaves the right power of ten
_PERIODS_BACK = 4
_PAUSE = 1.0  # seconds between rounds of readings
_LEAST_FLOW = 0.15  # m³/h. Below it, not even litres make two spells in two minutes
_IDLE_READINGS = 3


def weigh_from_archives(entries: Entries, counters: Mapping[int, int]) -> Iterator[tuple[int, Decimal]]:
    """`counters` has the channels' live counts. A coarser archive is tried for those that a finer one left open."""
    wanted = {channel: counts for channel, counts in counters.items() if counts}
    for period in entries.periods:
        for channel, counts in list(wanted.items()):
            with contextlib.suppress(NoReply, BadReply):
                if weight := _weigh_periods(entries, period, channel, counts):
                    del wanted[channel]
                    yield channel, weight


def is_running(reading: Reading) -> bool:
    return abs(reading.flow or 0) >= _LEAST_FLOW


def weigh_live(
    channels: Mapping[Key, Callable[[], Reading]], until: float, pause: Callable[[float], None] = time.sleep
) -> Iterator[tuple[Key, Decimal]]:
    """Reads all of them in turn, until each has a weight or no water, or the monotonic time is up."""
    checks = {key: WeightCheck(_LEAST_COUNTS) for key in channels}
    samples: dict[Key, Sample] = {}
    idle = dict.fromkeys(channels, 0)
    while checks and (started := time.monotonic()) < until:
        for key, check in list(checks.items()):
            idle[key] += 1
            with contextlib.suppress(NoReply, BadReply):
                if not (reading := channels[key]()).is_blank:
                    sample = Sample(time.monotonic(), reading)
                    check.add(samples.get(key, sample), sample)
                    samples[key], idle[key] = sample, 0 if is_running(reading) else idle[key]
            if check.weight or idle[key] >= _IDLE_READINGS:
                del checks[key]
            if check.weight and check.weight in WEIGHTS:
                yield key, check.weight
        if checks:
            pause(max(0.0, started + _PAUSE - time.monotonic()))


def _weigh_periods(entries: Entries, period: Period, channel: int, counts_now: int) -> Decimal | None:
    last = entries.latest(period)
    first = entries.begins(period, max(entries.earliest(period), period.shift(last, -_PERIODS_BACK)), last)
    oldest = next(entries.between(period, first, first, [channel]), None) if first < last else None
    if oldest is None or oldest[channel].counts == counts_now:  # then no water has run since
        return None
    check = WeightCheck(_LEAST_COUNTS)
    found = (entry[channel] for entry in entries.between(period, first, last, [channel], ("mean_flow", "run_time")))
    for before, said in pairwise(found):
        if before.run_time is None or said.run_time is None or said.flow is None or said.increase is None:
            continue
        hours = (said.run_time - before.run_time) / TICKS_IN_AN_HOUR
        # The mean may be over the whole period and not its run time, which must not make a factor of ten.
        if 4 * hours * HOUR >= (said.date or 0) - (before.date or 0):
            check.add_spell(said.flow * hours, said.increase)
        if check.weight in WEIGHTS:
            return check.weight
    return None
