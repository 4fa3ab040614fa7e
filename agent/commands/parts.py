"""Gathers a slow command's rows, and hands them to the caller every second."""

import time

from agent.commands.context import Context, Data

_PART_ROWS = 200
_PART_SECONDS = 1.0


class Parts:
    def __init__(self, context: Context) -> None:
        self.rows: list[Data] = []
        self._context = context
        self._progress = 0.001
        self._send_at = time.monotonic() + _PART_SECONDS

    def advance(self, progress: float) -> None:
        self._context.link.pause(0)  # the ledger makes no exchange that would notice a cancellation
        self._progress = max(self._progress, progress)
        if len(self.rows) >= _PART_ROWS or time.monotonic() > self._send_at:
            self._context.link.confirm()
            self._context.send_part(self.rows, self._progress)
            self.rows, self._send_at = [], time.monotonic() + _PART_SECONDS
