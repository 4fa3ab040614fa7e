"""A long-running command's dealings with its supervisor: when to stop, and the signs that it is alive."""

import contextlib
import logging
import os
import signal
import socket
import threading
from pathlib import Path

from agent.util.descriptors import is_readable

log = logging.getLogger(__name__)

_LONGEST_BEAT = 10.0  # seconds
_BEATS_PER_TIMEOUT = 3


class StopSignal:
    """The order to stop, which comes with SIGTERM or SIGINT, or when any thread dies.

    Half an agent is worse than a restart.
    """

    def __init__(self) -> None:
        self.has_crashed = False
        # This is a pipe, because a signal handler must take no lock that the main thread may be holding.
        self._reader, self._writer = os.pipe()
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: os.write(self._writer, b"."))
        threading.excepthook = self._on_crash

    def wait(self, seconds: float | None) -> bool:
        """Wait for the order, at most this long. Return whether it has come."""
        return is_readable(self._reader, seconds)

    def _on_crash(self, crash: threading.ExceptHookArgs) -> None:
        name = crash.thread.name if crash.thread else "unknown"
        log.critical('thread "%s" died, so the agent ends', name, exc_info=crash.exc_value)
        self.has_crashed = True
        os.write(self._writer, b".")


class Watchdog:
    """Tells systemd, or a container's health check, that the agent is alive."""

    def __init__(self, heartbeat_file: Path | None) -> None:
        self._heartbeat_file = heartbeat_file
        self._address = os.environ.get("NOTIFY_SOCKET", "")
        self.beat_seconds = _LONGEST_BEAT
        microseconds = os.environ.get("WATCHDOG_USEC", "")
        if microseconds.isdigit() and int(microseconds):
            self.beat_seconds = min(int(microseconds) / 1e6 / _BEATS_PER_TIMEOUT, _LONGEST_BEAT)

    def beat(self) -> None:
        self.notify("WATCHDOG=1")
        if self._heartbeat_file:
            with contextlib.suppress(OSError):  # The health check then fails, which reports it.
                self._heartbeat_file.touch()

    def notify(self, state: str) -> None:
        """Send a state to systemd, as sd_notify does. Without systemd, do nothing."""
        if self._address:
            address = "\0" + self._address[1:] if self._address.startswith("@") else self._address
            with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
                sender.sendto(state.encode(), socket.MSG_DONTWAIT, address)
