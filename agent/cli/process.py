"""Waiting in the main thread until it is time to stop.

Tells whoever runs the agent, systemd or a container's health check, that it is alive.
"""

import contextlib
import logging
import os
import signal
import socket
import threading
from pathlib import Path

from agent.util.descriptors import is_readable

log = logging.getLogger(__name__)


_LONGEST_BEAT = 10.0


class StopSignal:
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


class Watchdog:
    def __init__(self, heartbeat_file: Path | None) -> None:
        self._heartbeat_file = heartbeat_file
        self._address = os.environ.get("NOTIFY_SOCKET", "")
        watchdog = os.environ.get("WATCHDOG_USEC", "")
        self.beat_seconds = (
            min(int(watchdog) / 3e6, _LONGEST_BEAT) if watchdog.isdigit() and int(watchdog) else _LONGEST_BEAT
        )

    def beat(self) -> None:
        self.notify("WATCHDOG=1")
        if self._heartbeat_file:
            with contextlib.suppress(OSError):  # the health check then fails, which says it
                self._heartbeat_file.touch()

    def notify(self, state: str) -> None:
        if self._address:
            address = "\0" + self._address[1:] if self._address.startswith("@") else self._address
            with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
                sender.sendto(state.encode(), socket.MSG_DONTWAIT, address)
