"""The connection of a modem that has dialled in and greeted."""

import contextlib
import socket
import threading
import time

from agent.bus.greeting import GreetingFilter
from agent.bus.ports import SocketPort
from agent.config.schema import BusSettings

_REST_OF_A_GREETING = 0.3  # seconds after which bytes that only began like one are passed on


class ModemPort(SocketPort):
    _why_it_ended = "the modem hung up"

    def __init__(self, settings: BusSettings, connection: socket.socket, heard: bytes) -> None:
        super().__init__(settings.label, connection)
        self._filter = GreetingFilter(heard, settings.greeting, settings.heartbeat)
        self._awaits_reply = False
        self._closing = threading.Lock()
        self.closed_at: float | None = None

    def write(self, data: bytes) -> None:
        super().write(data)
        self._awaits_reply = True

    def read(self, timeout: float) -> bytes:
        deadline = time.monotonic() + timeout
        while True:
            left = max(0.0, deadline - time.monotonic())
            chunk = super().read(min(left, _REST_OF_A_GREETING) if self._filter.held else left)
            if chunk and self._awaits_reply:
                self._awaits_reply = False
                self._filter.note_start_of_reply(chunk)
            data = self._filter.feed(chunk) if chunk else self._filter.release()
            if data or not left:
                return data

    def supersede(self) -> None:
        """For another thread. The bus's own learns of it in its read or write, and closes the port."""
        self._why_it_ended = "the modem has dialled in again"
        with self._closing, contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        with self._closing:
            super().close()
            self.closed_at = time.monotonic()
