"""The geometry of a chart, for the templates that draw it as SVG.

Positions are percentages of the chart's width and height, measured from its top left corner.
"""

import math
from collections.abc import Sequence
from decimal import Decimal
from itertools import groupby
from typing import NamedTuple

_LEAST_LABEL_DISTANCE = 99 / 31  # Each day of a month still gets its label.


class ChartPoint(NamedTuple):
    """One period's value."""

    label: str
    value: float | None
    is_rough: bool = False  # The value holds water from a gap, or lacks some.


class Slot(NamedTuple):
    """The column in which a point is drawn. `top` and `height` are those of its bar."""

    point: ChartPoint
    left: float
    width: float
    top: float
    height: float
    label: str  # empty where labels would crowd


class Chart:
    """Lays out the points as `slots`, over a value axis with round `ticks` that always includes zero."""

    def __init__(self, points: Sequence[ChartPoint], least_slots: int = 0) -> None:
        """`least_slots` keeps room for points that are still to come."""
        values = [0.0, *(point.value for point in points if point.value is not None)]
        step = _round_step((max(values) - min(values)) / 4 or 1)
        lowest = math.floor(min(values) / float(step))
        highest = max(math.ceil(max(values) / float(step)), lowest + 1)
        self._top, self._range = highest * float(step), (highest - lowest) * float(step)
        self.ticks = [(number * step, self._y(number * float(step))) for number in range(lowest, highest + 1)]
        self.slots = self._lay_out(points, width=100 / max(len(points), least_slots))

    def lines(self) -> list[list[tuple[float, float]]]:
        """The corners of a level's line. The line is broken where a value is missing."""
        return [
            [(slot.left + slot.width / 2, self._y(slot.point.value)) for slot in slots]
            for is_known, slots in groupby(self.slots, lambda slot: slot.point.value is not None)
            if is_known
        ]

    def _lay_out(self, points: Sequence[ChartPoint], width: float) -> list[Slot]:
        slots, zero = [], self._y(0)
        labelled_at, previous_label = -math.inf, None
        for number, point in enumerate(points):
            left, tip, label = number * width, self._y(point.value), ""
            if point.label != previous_label and left - labelled_at >= _LEAST_LABEL_DISTANCE:
                label, labelled_at = point.label, left
            previous_label = point.label
            slots.append(Slot(point, left, width, min(tip, zero), abs(tip - zero), label))
        return slots

    def _y(self, value: float | None) -> float:
        """A value's distance from the top. A missing value lies on the axis."""
        return 100 * (self._top - (0 if value is None else value)) / self._range


def _round_step(least: float) -> Decimal:
    """The smallest power of ten times 1, 2 or 5 that is at least `least`."""
    power = Decimal(10) ** math.floor(math.log10(least))
    steps = ((factor * power).normalize() for factor in (1, 2, 5, 10))
    return next(step for step in steps if step >= least)
