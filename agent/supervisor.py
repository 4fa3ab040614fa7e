"""Tells whoever runs the agent, systemd or a container's health check, that it is alive."""

import contextlib
import os
import socket
from pathlib import Path

_LONGEST_BEAT = 10.0


class Supervisor:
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
