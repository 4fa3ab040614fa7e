"""Measures a volume weight, by comparing a counter's growth with the flow over the same time.

Polling does so on the side with a `WeightCheck`. `scan` and `verify` ask the archives, or watch the water run.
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
from agent.observation import to_hours
from agent.periods import HOUR, Period
from agent.polling.plausibility import Sample
from agent.settings.spelling import WEIGHTS

# An interval needs this many seconds, and steps from one reading to the next.
_LEAST_SECONDS, _LEAST_STEPS = 10, 3
_LONGEST_STEP = 900  # seconds. Beyond it, two flows say little about the time between them.
_TOLERANCE = 0.2  # in powers of ten

# These serve a weighing on request.
_LEAST_COUNTS = 3  # One count more or less still leaves the right power of ten.
_PERIODS_BACK = 4
_PAUSE = 1.0  # seconds between rounds of readings
_LEAST_FLOW = 0.15  # m³/h. Below it, not even litres make two intervals in two minutes.
_IDLE_READINGS = 3

Key = TypeVar("Key")


class WeightCheck:
    """Finds one channel's weight from intervals in which its counter grew by at least `least_counts`."""

    def __init__(self, least_counts: int = 10) -> None:
        self.weight: Decimal | None = None  # the last one that two intervals in a row agreed on
        self._least_counts = least_counts
        self._last_exponent: int | None = None
        self._restart()

    def add(self, earlier: Sample, later: Sample) -> None:
        """Add the step between two readings to the present interval, and judge that once it is long enough."""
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
            self.add_interval(self._volume, self._counts)
            self._restart()

    def add_interval(self, volume: float, counts: int) -> None:
        """Judge an interval by the m³ that flowed in it, and by how much the counter grew."""
        if abs(counts) >= self._least_counts:
            exponent = _power_of_ten(volume / counts)
            # A pump that runs between polls can fool one interval, but hardly two alike.
            if exponent is not None and exponent == self._last_exponent:
                self.weight = Decimal(10) ** exponent
            self._last_exponent = exponent

    def _restart(self) -> None:
        self._volume = self._seconds = 0.0
        self._counts = self._steps = 0


def _power_of_ten(weight: float) -> int | None:
    """The exponent of the power of ten that a weight is close to, if there is one."""
    if weight <= 0:
        return None
    exponent = math.log10(weight)
    return round(exponent) if abs(exponent - round(exponent)) <= _TOLERANCE else None


def weigh_from_archives(entries: Entries, counters: Mapping[int, int | None]) -> Iterator[tuple[int, Decimal]]:
    """Yield each channel that an archive can weigh, with its weight. `counters` has the channels' live counts.

    A coarser archive is tried for those that a finer one left open.
    """
    wanted = {channel: counts for channel, counts in counters.items() if counts}
    for period in entries.periods:
        for channel, counts in list(wanted.items()):
            with contextlib.suppress(NoReply, BadReply):
                if weight := _weigh_periods(entries, period, channel, counts):
                    del wanted[channel]
                    yield channel, weight


def is_running(reading: Reading) -> bool:
    """Whether enough water runs to weigh the channel while somebody waits."""
    return reading.flow is not None and abs(reading.flow) >= _LEAST_FLOW


def weigh_live(
    channels: Mapping[Key, Callable[[], Reading]], until: float, clock: Clock, pause: Callable[[float], None]
) -> Iterator[tuple[Key, Decimal]]:
    """Read the channels in turn until each has a weight or no water, or the monotonic time is up. Yield the weights."""
    checks = {key: WeightCheck(_LEAST_COUNTS) for key in channels}
    samples: dict[Key, Sample] = {}
    idle = dict.fromkeys(channels, 0)  # attempts in a row that showed no running water
    while checks and (started := clock.monotonic()) < until:
        for key, check in list(checks.items()):
            idle[key] += 1
            with contextlib.suppress(NoReply, BadReply):
                if not (reading := channels[key]()).is_blank:
                    sample = Sample(clock.monotonic(), reading)
                    check.add(samples.get(key, sample), sample)
                    samples[key] = sample
                    if is_running(reading):
                        idle[key] = 0
            if check.weight or idle[key] >= _IDLE_READINGS:
                del checks[key]
            if check.weight and check.weight in WEIGHTS:
                yield key, check.weight
        if checks:
            pause(max(0.0, started + _PAUSE - clock.monotonic()))


def _weigh_periods(entries: Entries, period: Period, channel: int, counts_now: int) -> Decimal | None:
    """Set the increases of an archive's last few periods against their mean flows."""
    last = entries.latest(period)
    first = entries.begins(period, max(entries.earliest(period), period.shift(last, -_PERIODS_BACK)), last)
    oldest = next(entries.between(period, first, first, [channel]), None) if first < last else None
    if oldest is None or oldest[channel].counts == counts_now:  # No water has run since then.
        return None
    check = WeightCheck(_LEAST_COUNTS)
    found = (entry[channel] for entry in entries.between(period, first, last, [channel], ("mean_flow", "run_time")))
    for before, after in pairwise(found):
        if before.run_time is None or after.run_time is None or after.flow is None or after.increase is None:
            continue
        hours = to_hours(after.run_time - before.run_time)
        # The mean may be over the whole period and not its run time, which must not make a factor of ten.
        if 4 * hours * HOUR >= (after.date or 0) - (before.date or 0):
            check.add_interval(after.flow * hours, after.increase)
        if check.weight in WEIGHTS:
            return check.weight
    return None
