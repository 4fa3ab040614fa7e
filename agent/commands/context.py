"""What a command's handler is given, and how a slow one sends its rows ahead of the final response."""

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
    """The meter and the caller of one run of a command."""

    meter: Meter
    link: MeterLink
    settings: Settings
    received_at: float  # monotonic
    # `send_part` hands rows and the share done to the caller, and blocks while the caller cannot keep up.
    send_part: Callable[[list[Data], float], None]


class PartialResponses:
    """Gathers a slow command's rows, and hands them to the caller every second or every 200 rows."""

    def __init__(self, context: Context) -> None:
        self.rows: list[Data] = []
        self._context = context
        self._clock = context.meter.clock
        self._progress = 0.001
        self._send_at = self._clock.monotonic() + _PART_SECONDS

    def advance(self, progress: float) -> None:
        """Note the share done, and send the rows if a part is due. Raise Cancelled if the command was cancelled."""
        self._context.link.pause(0)  # Reading the ledger makes no exchange that would notice a cancellation.
        self._progress = max(self._progress, progress)
        if len(self.rows) >= _PART_ROWS or self._clock.monotonic() > self._send_at:
            self._context.link.confirm()
            self._context.send_part(self.rows, self._progress)
            self.rows, self._send_at = [], self._clock.monotonic() + _PART_SECONDS
