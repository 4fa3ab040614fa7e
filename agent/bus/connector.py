"""Keeps one port open, and this host's other flowmeter2mqtt processes off it."""

import errno
import socket
import sys
import time
import zlib

from agent import NAME
from agent.bus.ports import Port, open_port
from agent.config.schema import BusSettings
from agent.errors import PortHeld, PortUnavailable

_FIRST_BACKOFF, _LONGEST_BACKOFF = 0.25, 4.0


class Connector:
    def __init__(self, settings: BusSettings) -> None:
        self._settings = settings
        self._claim: socket.socket | None = None
        self._failure: PortUnavailable | None = None
        self._backoff = _FIRST_BACKOFF
        self.port: Port | None = None
        self.retry_at = 0.0

    def open(self) -> Port:
        if self._failure is not None and time.monotonic() < self.retry_at:
            raise type(self._failure)(*self._failure.args)
        try:
            self._claim = self._claim or _claim(self._settings.port)
            self.port = open_port(self._settings)
        except PortUnavailable as failure:
            self.fail(failure)
            raise
        return self.port

    def fail(self, failure: PortUnavailable) -> None:
        # At once: an unplugged adapter that is held open comes back under another name.
        self.drop()
        self._failure = failure
        self.retry_at = time.monotonic() + self._backoff
        self._backoff = min(2 * self._backoff, _LONGEST_BACKOFF)

    def confirm(self) -> None:
        """Opening proves little, as a busy gateway accepts and hangs up. A reply does."""
        self._failure, self._backoff = None, _FIRST_BACKOFF

    def drop(self) -> None:
        port, self.port = self.port, None
        if port is not None:
            port.close()

    def close(self) -> None:
        self.drop()
        if self._claim is not None:
            self._claim.close()
            self._claim = None


def _claim(port: str) -> socket.socket | None:
    """A lock that also covers gateways, needs no file and ends with its process: an abstract socket."""
    if sys.platform != "linux":
        return None
    claim = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
    try:
        claim.bind(f"\0{NAME}:{zlib.crc32(port.encode()):08x}:{port[-20:]}")
    except OSError as error:
        claim.close()
        if error.errno == errno.EADDRINUSE:
            raise PortHeld(f"{port} is in use by another {NAME} process. Stop it first") from error
        return None
    return claim
