"""One channel over one finished period."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from datetime import tzinfo
from decimal import Decimal
from typing import Literal

from agent.meters.mark import Mark, wrapped
from agent.periods import HOUR, Period, to_instant, to_iso, to_stamp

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
    # From where a later download goes on.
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

    def as_json(self, fields: Iterable[str], zone: tzinfo) -> dict[str, object]:
        period = {"channel": self.channel, "start": to_iso(self.start, zone), "end": to_iso(self.end, zone)}
        return {**period, **{field: getattr(self, field) for field in fields}, "source": self.source}


def roll_up(rows: Iterable[Row], period: Period, zone: tzinfo) -> Iterator[Row]:
    """Days or months from one channel's shorter rows, oldest first."""
    opening: Row | None = None
    steps: int | None = None
    for row in rows:
        stamp = to_stamp(row.end, zone)
        boundary = period.floor(stamp)
        steps = None if steps is None or row.step is None else steps + row.step
        if to_instant(boundary, zone) != row.end:
            continue
        start = to_instant(period.shift(boundary, -1), zone)
        is_whole = (
            opening is not None and opening.end == start and steps == wrapped((row.counts or 0) - (opening.counts or 0))
        )
        yield replace(row, start=start, step=steps, is_whole=is_whole).with_mean_flow()
        opening, steps = row, 0
