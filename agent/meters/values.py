"""What drivers return. Volumes are in m³, flows in m³/h, levels in m and times in hours."""

from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from typing import NamedTuple

from agent.observation import TICKS_IN_AN_HOUR

TICK = 1 / Decimal(TICKS_IN_AN_HOUR)  # hours
COUNTER_FIELDS = ("volume", "total", "mean_flow")  # of an archive's rows
NOT_KNOWN = -1  # in place of an interruption's code: the meter's log for this time was lost before it was read


@dataclass(frozen=True, slots=True)
class Reading:
    """The live values of one channel."""

    counts: int | None = None
    weight: Decimal = Decimal(1)  # m³ in one count
    flow: float | None = None
    run_time: Decimal | None = None
    problem: bool = False
    signal: int | None = None
    level: float | None = None
    stored_volume: float | None = None
    fault_code: int | None = None
    fault: str | None = None
    # A meter that restarts sends all zeros, or NaN with no failure reported.
    is_blank: bool = False

    @property
    def volume(self) -> Decimal | None:
        return None if self.counts is None else self.counts * self.weight


class Nameplate(NamedTuple):
    """What a meter says that it is."""

    model: str
    serial: str | None = None
    firmware: str | None = None


class Parameter(NamedTuple):
    """One of a meter's settings, by its number in the manual."""

    number: int
    name: str | None
    value: float | None


class Interruption(NamedTuple):
    """A time when a meter was not metering, by its own log and its own clock."""

    start: datetime
    end: datetime | None
    code: int | None
    reason: str | None
