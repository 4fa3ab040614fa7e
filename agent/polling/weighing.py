"""Finds volume weights on request, from a meter's archives or by watching its water run.

Measures a volume weight, by comparing a counter's growth with the flow over the same time.
"""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping
from decimal import Decimal
from itertools import pairwise
from typing import TypeVar

from agent.clock import Clock
from agent.errors import BadReply, NoReply
from agent.meters.entries import Entries
from agent.meters.values import Reading
from agent.observation import TICKS_IN_AN_HOUR
from agent.periods import HOUR, Period
from agent.polling.plausibility import Sample
from agent.settings.spelling import WEIGHTS

_LEAST_SECONDS = 10
_LEAST_STEPS = 3
_LONGEST_STEP = 900  # seconds; beyond it two flows say little about the time between them
_TOLERANCE = 0.2  # in powers of ten

Key = TypeVar("Key")

_LEAST_COUNTS = 3  # one count more or less still leaves the right power of ten
_PERIODS_BACK = 4
_PAUSE = 1.0  # seconds between rounds of readings
_LEAST_FLOW = 0.15  # m³/h. Below it, not even litres make two spells in two minutes
_IDLE_READINGS = 3


class WeightCheck:
    def __init__(self, least_counts: int = 10) -> None:
        self.weight: Decimal | None = None  # the last one that two spells in a row agreed on
        self._least_counts = least_counts
        self._last_verdict: int | None = None
        self._restart()

    def add(self, earlier: Sample, later: Sample) -> None:
        before, now = earlier.reading, later.reading
        seconds = later.at - earlier.at
        if before.flow is None or now.flow is None or before.counts is None or now.counts is None:
            return
        if seconds > _LONGEST_STEP:
            return
        self._volume += (before.flow + now.flow) / 2 * seconds / HOUR
        self._counts += now.counts - before.counts
        self._seconds += seconds
        self._steps += 1
        if abs(self._counts) >= self._least_counts and self._seconds >= _LEAST_SECONDS and self._steps >= _LEAST_STEPS:
            self.add_spell(self._volume, self._counts)
            self._restart()

    def add_spell(self, volume: float, counts: int) -> None:
        """What flowed in some time, in m³, and by how much the counter grew."""
        if abs(counts) >= self._least_counts:
            verdict = _power_of_ten(volume / counts)
            # A pump that runs between polls can fool one spell, but hardly two alike.
            if verdict is not None and verdict == self._last_verdict:
                self.weight = Decimal(10) ** verdict
            self._last_verdict = verdict

    def _restart(self) -> None:
        self._volume = self._seconds = 0.0
        self._counts = self._steps = 0


def _power_of_ten(weight: float) -> int | None:
    if weight <= 0:
        return None
    exponent = math.log10(weight)
    return round(exponent) if abs(exponent - round(exponent)) <= _TOLERANCE else None


def weigh_from_archives(entries: Entries, counters: Mapping[int, int | None]) -> Iterator[tuple[int, Decimal]]:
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
    channels: Mapping[Key, Callable[[], Reading]], until: float, clock: Clock, pause: Callable[[float], None]
) -> Iterator[tuple[Key, Decimal]]:
    """Reads all of them in turn, until each has a weight or no water, or the monotonic time is up."""
    checks = {key: WeightCheck(_LEAST_COUNTS) for key in channels}
    samples: dict[Key, Sample] = {}
    idle = dict.fromkeys(channels, 0)
    while checks and (started := clock.monotonic()) < until:
        for key, check in list(checks.items()):
            idle[key] += 1
            with contextlib.suppress(NoReply, BadReply):
                if not (reading := channels[key]()).is_blank:
                    sample = Sample(clock.monotonic(), reading)
                    check.add(samples.get(key, sample), sample)
                    samples[key], idle[key] = sample, 0 if is_running(reading) else idle[key]
            if check.weight or idle[key] >= _IDLE_READINGS:
                del checks[key]
            if check.weight and check.weight in WEIGHTS:
                yield key, check.weight
        if checks:
            pause(max(0.0, started + _PAUSE - clock.monotonic()))


def _weigh_periods(entries: Entries, period: Period, channel: int, counts_now: int) -> Decimal | None:
    last = entries.latest(period)
    first = entries.begins(period, max(entries.earliest(period), period.shift(last, -_PERIODS_BACK)), last)
    oldest = next(entries.between(period, first, first, [channel]), None) if first < last else None
    if oldest is None or oldest[channel].counts == counts_now:  # then no water has run since
        return None
    check = WeightCheck(_LEAST_COUNTS)
    found = (entry[channel] for entry in entries.between(period, first, last, [channel], ("mean_flow", "run_time")))
    for before, observation in pairwise(found):
        if (
            before.run_time is None
            or observation.run_time is None
            or observation.flow is None
            or observation.increase is None
        ):
            continue
        hours = (observation.run_time - before.run_time) / TICKS_IN_AN_HOUR
        # The mean may be over the whole period and not its run time, which must not make a factor of ten.
        if 4 * hours * HOUR >= (observation.date or 0) - (before.date or 0):
            check.add_spell(observation.flow * hours, observation.increase)
        if check.weight in WEIGHTS:
            return check.weight
    return None
