"""What a handler has to work with."""

from collections.abc import Callable
from dataclasses import dataclass

from agent.config.schema import Settings
from agent.polling.meter import Meter
from agent.polling.vouched_links import VouchedLink

Data = dict[str, object]


@dataclass(frozen=True)
class Context:
    meter: Meter
    link: VouchedLink
    settings: Settings
    received_at: float  # monotonic
    # Hands rows and the share done to the caller, and blocks while the caller cannot keep up.
    send_part: Callable[[list[Data], float], None]
