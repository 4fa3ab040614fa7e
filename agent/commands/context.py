"""What a handler has to work with.

Gathers a slow command's rows, and hands them to the caller every second.
"""

from collections.abc import Callable
from dataclasses import dataclass

from agent.polling.link import MeterLink
from agent.polling.meter import Meter
from agent.settings import Settings

Data = dict[str, object]


_PART_ROWS = 200
_PART_SECONDS = 1.0


@dataclass(frozen=True)
class Context:
    meter: Meter
    link: MeterLink
    settings: Settings
    received_at: float  # monotonic
    # Hands rows and the share done to the caller, and blocks while the caller cannot keep up.
    send_part: Callable[[list[Data], float], None]


class PartialResponses:
    def __init__(self, context: Context) -> None:
        self.rows: list[Data] = []
        self._context = context
        self._progress = 0.001
        self._send_at = self._context.meter.clock.monotonic() + _PART_SECONDS

    def advance(self, progress: float) -> None:
        self._context.link.pause(0)  # the ledger makes no exchange that would notice a cancellation
        self._progress = max(self._progress, progress)
        if len(self.rows) >= _PART_ROWS or self._context.meter.clock.monotonic() > self._send_at:
            self._context.link.confirm()
            self._context.send_part(self.rows, self._progress)
            self.rows, self._send_at = [], self._context.meter.clock.monotonic() + _PART_SECONDS
