"""Waiting in the main thread until it is time to stop."""

import logging
import os
import signal
import threading

from agent.bus.descriptors import is_readable

log = logging.getLogger(__name__)


class Stop:
    """Comes with SIGTERM or SIGINT, or when any thread dies: half an agent is worse than a restart."""

    def __init__(self) -> None:
        self.has_crashed = False
        # A pipe, because a signal handler must take no lock that the main thread may be holding.
        self._reader, self._writer = os.pipe()
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: os.write(self._writer, b"."))
        threading.excepthook = self._on_crash

    def wait(self, seconds: float | None) -> bool:
        return is_readable(self._reader, seconds)

    def _on_crash(self, crash: threading.ExceptHookArgs) -> None:
        name = crash.thread.name if crash.thread else "unknown"
        log.critical('thread "%s" died, so the agent ends', name, exc_info=crash.exc_value)
        self.has_crashed = True
        os.write(self._writer, b".")
