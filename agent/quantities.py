"""Every published value, with what Home Assistant and the tables need to present it."""

from enum import Enum, auto
from typing import NamedTuple


class Calming(Enum):
    """Keeps a diagnostic that changes with each poll from adding as many rows to Home Assistant's recorder."""

    ROUND = auto()  # to a tenth
    HOLD = auto()  # for some minutes after each change


class Quantity(NamedTuple):
    label: str
    unit: str | None = None
    device_class: str | None = None
    state_class: str | None = None
    decimals: int | None = None
    diagnostic: bool = False
    calming: Calming | None = None


QUANTITIES = {
    # of a channel
    "flow": Quantity("flow", "m³/h", "volume_flow_rate", "measurement", 3),
    "volume": Quantity("volume", "m³", "water", "total"),
    "level": Quantity("level", "m", "distance", "measurement", 3),
    "stored_volume": Quantity("stored volume", "m³", "volume_storage", "measurement", 2),
    "problem": Quantity("problem", device_class="problem"),
    "run_time": Quantity("run time", "h", "duration", "total_increasing", 2, True, Calming.ROUND),
    "signal": Quantity("signal", "%", None, "measurement", 0, diagnostic=True, calming=Calming.HOLD),
    "fault_code": Quantity("fault code", diagnostic=True),
    "fault": Quantity("fault", diagnostic=True),
    # of a meter
    "powered_time": Quantity("powered time", "h", "duration", "total_increasing", 2, True, Calming.ROUND),
    "clock": Quantity("clock", device_class="timestamp", diagnostic=True),
    "clock_drift": Quantity("clock drift", "s", "duration", "measurement", 0, diagnostic=True),
    "max_flow": Quantity("maximum flow", "m³/h", "volume_flow_rate", None, 1, diagnostic=True),
    "max_level": Quantity("maximum level", "m", "distance", None, 3, diagnostic=True),
    "history_until": Quantity("history complete until", device_class="timestamp", diagnostic=True),
    "failed_polls": Quantity("failed polls", state_class="total_increasing", diagnostic=True, calming=Calming.HOLD),
    "warning": Quantity("warning", diagnostic=True),
    # of an archive row
    "total": Quantity("counter", "m³"),
    "mean_flow": Quantity("mean flow", "m³/h", decimals=3),
}
