"""Where a chart's bars, line and ticks lie. Places are shares of its width and height, in per cent, from top left."""

import math
from collections.abc import Sequence
from decimal import Decimal
from itertools import groupby
from typing import NamedTuple

_MOST_LABELS = 31


class ChartValue(NamedTuple):
    label: str
    value: float | None
    is_rough: bool = False  # it holds water from a gap, or lacks some


class Slot(NamedTuple):
    mark: ChartValue
    left: float
    width: float
    top: float  # of its bar, or where the line passes
    height: float
    label: str  # empty where labels would crowd


class Chart:
    def __init__(self, marks: Sequence[ChartValue], room: int = 0) -> None:
        """It has room for that many marks, if they are more."""
        values = [0.0, *(mark.value for mark in marks if mark.value is not None)]
        step = _round_step((max(values) - min(values)) / 4 or 1)
        lowest, highest = math.floor(min(values) / float(step)), math.ceil(max(values) / float(step))
        highest = max(highest, lowest + 1)
        self._top, self._range = highest * float(step), (highest - lowest) * float(step)
        self.zero = self._place(0)
        self.ticks = [(number * step, self._place(number * float(step))) for number in range(lowest, highest + 1)]
        self.slots = []
        width, labelled_at, previous = 100 / max(len(marks), room), -100.0, None
        for number, mark in enumerate(marks):
            left, end = number * width, self._place(mark.value or 0)
            is_labelled = mark.label != previous and left - labelled_at >= 99 / _MOST_LABELS
            labelled_at, previous = left if is_labelled else labelled_at, mark.label
            self.slots.append(
                Slot(mark, left, width, min(end, self.zero), abs(end - self.zero), mark.label * is_labelled)
            )

    def lines(self) -> list[list[tuple[float, float]]]:
        """A level's points. The line is broken where a value is missing."""
        return [
            [(slot.left + slot.width / 2, self._place(slot.mark.value or 0)) for slot in slots]
            for is_known, slots in groupby(self.slots, lambda slot: slot.mark.value is not None)
            if is_known
        ]

    def _place(self, value: float) -> float:
        return 100 * (self._top - value) / self._range


def _round_step(least: float) -> Decimal:
    power = Decimal(10) ** math.floor(math.log10(least))
    return next(step for factor in (1, 2, 5, 10) if (step := (factor * power).normalize()) >= least)
