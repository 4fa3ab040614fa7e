"""Measures a volume weight, by comparing a counter's growth with the flow over the same time."""

import math
from decimal import Decimal

from agent.periods import HOUR
from agent.polling.plausibility import Sample

_LEAST_SECONDS = 10
_LEAST_STEPS = 3
_LONGEST_STEP = 900  # seconds; beyond it two flows say little about the time between them
_TOLERANCE = 0.2  # in powers of ten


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
