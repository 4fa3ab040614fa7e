"""One channel over one finished period, as the deprecated `Archive` gives it."""

from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Literal

from agent.meters.mark import Mark
from agent.meters.values import COUNTER_FIELDS
from agent.periods import HOUR

__all__ = ["COUNTER_FIELDS", "Row"]


@dataclass(frozen=True, slots=True)
class Row:
    channel: int
    start: int
    end: int
    source: Literal["meter", "agent"] = "meter"
    counts: int | None = None
    weight: Decimal = Decimal(1)
    # The counts since the channel's previous row, however long ago that was, so that summing the steps
    # counts all water once. It is None after a reset or a new meter.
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
        """Set the mean flow to the volume over the period's length, for meters that keep no mean of their own."""
        if self.volume is None:
            return replace(self, mean_flow=None)
        return replace(self, mean_flow=float(f"{self.volume * HOUR / (self.end - self.start):.7g}"))
