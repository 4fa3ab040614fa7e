"""Every published value, with what Home Assistant and the tables need to present it."""

from enum import Enum, auto
from typing import NamedTuple

from agent.language import Text


class Throttle(Enum):
    """Keeps a diagnostic that changes with each poll from adding as many rows to Home Assistant's recorder."""

    ROUND = auto()  # to a tenth
    HOLD = auto()  # for some minutes after each change


class Quantity(NamedTuple):
    """How one value is labelled and shown. The classes are Home Assistant's."""

    label: str
    unit: str | None = None
    device_class: str | None = None
    state_class: str | None = None
    decimals: int | None = None
    diagnostic: bool = False
    calming: Throttle | None = None  # The field keeps its released name.


Calming = Throttle  # The class's released name still imports.

QUANTITIES = {
    # These belong to a channel.
    "flow": Quantity(Text("quantity.flow"), "m³/h", "volume_flow_rate", "measurement", 3),
    "volume": Quantity(Text("quantity.volume"), "m³", "water", "total"),
    "level": Quantity(Text("quantity.level"), "m", "distance", "measurement", 3),
    "stored_volume": Quantity(Text("quantity.stored_volume"), "m³", "volume_storage", "measurement", 2),
    "problem": Quantity(Text("quantity.problem"), device_class="problem"),
    "run_time": Quantity(Text("quantity.run_time"), "h", "duration", "total_increasing", 2, True, Throttle.ROUND),
    "signal": Quantity(Text("quantity.signal"), "%", None, "measurement", 0, diagnostic=True, calming=Throttle.HOLD),
    "fault_code": Quantity(Text("quantity.fault_code"), diagnostic=True),
    "fault": Quantity(Text("quantity.fault"), diagnostic=True),
    # These belong to a meter.
    "powered_time": Quantity(
        Text("quantity.powered_time"), "h", "duration", "total_increasing", 2, True, Throttle.ROUND
    ),
    "clock": Quantity(Text("quantity.clock"), device_class="timestamp", diagnostic=True),
    "clock_drift": Quantity(Text("quantity.clock_drift"), "s", "duration", "measurement", 0, diagnostic=True),
    "max_flow": Quantity(Text("quantity.max_flow"), "m³/h", "volume_flow_rate", None, 1, diagnostic=True),
    "max_level": Quantity(Text("quantity.max_level"), "m", "distance", None, 3, diagnostic=True),
    "history_until": Quantity(Text("quantity.history_until"), device_class="timestamp", diagnostic=True),
    "failed_polls": Quantity(
        Text("quantity.failed_polls"), state_class="total_increasing", diagnostic=True, calming=Throttle.HOLD
    ),
    "warning": Quantity(Text("quantity.warning"), diagnostic=True),
    # These belong to an archive row.
    "total": Quantity(Text("quantity.total"), "m³"),
    "mean_flow": Quantity(Text("quantity.mean_flow"), "m³/h", decimals=3),
}
