"""One channel over one finished period, as an `Archive` gives it."""

from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Literal

from agent.meters.mark import Mark
from agent.periods import HOUR

COUNTER_FIELDS = ("volume", "total", "mean_flow")


@dataclass(frozen=True, slots=True)
class Row:
    channel: int
    start: int
    end: int
    source: Literal["meter", "agent"] = "meter"
    counts: int | None = None
    weight: Decimal = Decimal(1)
    # Counts since the channel's previous row, however long ago that was, so that summing the steps
    # counts all water once. None after a reset or a new meter.
    step: int | None = None
    # Whether all of the step is known to lie in this period.
    is_whole: bool = False
    mean_flow: float | None = None
    run_time: Decimal | None = None
    powered_time: Decimal | None = None
    level: float | None = None
    stored_volume: float | None = None
    mark: Mark | None = None

    @property
    def total(self) -> Decimal | None:
        return None if self.counts is None else self.counts * self.weight

    @property
    def volume(self) -> Decimal | None:
        return self.step * self.weight if self.is_whole and self.step is not None else None

    def with_mean_flow(self) -> "Row":
        """For meters that keep no mean of their own: the volume over the period's length."""
        if self.volume is None:
            return replace(self, mean_flow=None)
        return replace(self, mean_flow=float(f"{self.volume * HOUR / (self.end - self.start):.7g}"))
