"""A bus's place on a listening port, where its modem's latest call waits to be taken.

All buses are enrolled before any port listens, so that no modem is taken for a stranger because its bus came second.

The connection of a modem that has dialled in and greeted.
"""

import contextlib
import socket
import threading
import time
from collections import defaultdict
from collections.abc import Callable

from agent.bus.modems.greeting import Greeting, GreetingFilter
from agent.bus.modems.listener import ModemListener, PendingConnection
from agent.bus.ports.port import SocketPort
from agent.errors import PortUnavailable
from agent.settings import BusSettings

_REST_OF_A_GREETING = 0.3  # seconds after which bytes that only began like one are passed on

# Seconds. A call is likely for a while after the start or a hang-up, and then worth a short wait in each attempt.
_CALL_IS_LIKELY, _SHORT_WAIT = 8.0, 1.5

_guard = threading.Lock()
_enrolled: defaultdict[str, tuple["DialIn", ...]] = defaultdict(tuple)
_listeners: dict[str, ModemListener] = {}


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


class DialIn:
    def __init__(self, settings: BusSettings) -> None:
        self.settings = settings
        self._called = threading.Condition()
        self._waiting: PendingConnection | None = None
        self._port: ModemPort | None = None
        with _guard:
            self._enrol()

    @property
    def has_call(self) -> bool:
        return self._waiting is not None

    def expects(self, pending: PendingConnection) -> bool:
        text = self.settings.greeting
        return text is None or Greeting(pending.heard, self.settings.heartbeat).holds(text)

    def put_through(self, pending: PendingConnection) -> None:
        with self._called:
            if not self.expects(pending):  # `keep_to_caller` came in between
                pending.connection.close()
                return
            if self._waiting:
                self._waiting.connection.close()
            self._waiting = pending
            if self._port:
                self._port.supersede()
            self._called.notify_all()

    def await_call(self, seconds: float, on_waiting: Callable[[str], None]) -> None:
        """The seconds count from when the port began to listen, so the buses that share it wait together."""
        left = self._listen().opened_at + seconds - time.monotonic()
        with self._called:
            if left > 0 and not self._waiting:
                on_waiting(f"Waiting up to {left:.0f} s for a modem to dial in to {self.settings.label}")
                self._called.wait_for(lambda: self._waiting, left)

    def keep_to_caller(self) -> Greeting:
        """From now on only the modem whose call is waiting is expected, if its greeting names it."""
        with self._called:
            greeting = Greeting(self._call().heard, self.settings.heartbeat)
            self.settings = self.settings.model_copy(update={"greeting": self.settings.greeting or greeting.name})
            return greeting

    def open(self) -> ModemPort:
        since = max(self._listen().opened_at, (self._port and self._port.closed_at) or 0.0)
        with self._called:
            self._called.wait_for(lambda: self._waiting, min(_SHORT_WAIT, since + _CALL_IS_LIKELY - time.monotonic()))
            pending, self._waiting = self._call(), None
            self._port = ModemPort(self.settings, pending.connection, pending.heard)
            return self._port

    def close(self) -> None:
        url = self.settings.port
        with _guard:
            _enrolled[url] = tuple(other for other in _enrolled[url] if other is not self)
            if not _enrolled[url] and url in _listeners:
                _listeners.pop(url).close()
        with self._called:
            if self._waiting:
                self._waiting.connection.close()
                self._waiting = None

    def _call(self) -> PendingConnection:
        if self._waiting is None:
            raise PortUnavailable(
                f"no modem has dialled in to {self.settings.label}. Check its power and SIM card, the address and port "
                "that it dials, its greeting, and that the router and the firewall let it in"
            )
        return self._waiting

    def _listen(self) -> ModemListener:
        url = self.settings.port
        with _guard:
            self._enrol()
            if url not in _listeners:
                _listeners[url] = ModemListener(url, lambda: _enrolled[url])
            return _listeners[url]

    def _enrol(self) -> None:
        if self not in _enrolled[self.settings.port]:
            _enrolled[self.settings.port] += (self,)
