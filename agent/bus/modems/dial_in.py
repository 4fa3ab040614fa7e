"""A bus's place on a listening port, where its modem's latest call waits to be taken, and the port that it becomes.

All buses are registered before any port listens, so that no modem is taken for a stranger because its bus came second.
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
from agent.clock import Clock
from agent.errors import PortUnavailable
from agent.settings import BusSettings

# A call is likely for some seconds after the start or a hang-up, and is then worth a short wait in each attempt.
_CALL_IS_LIKELY, _SHORT_WAIT = 8.0, 1.5
_REST_OF_A_GREETING = 0.3  # seconds after which bytes that only began like a greeting are passed on

# Buses with the same URL share one listener.
_registry_lock = threading.Lock()
_buses: defaultdict[str, tuple["DialIn", ...]] = defaultdict(tuple)
_listeners: dict[str, ModemListener] = {}


class DialIn:
    """Takes the calls of one bus's modem from the listener's thread, and opens them as ports for the bus's thread."""

    def __init__(self, settings: BusSettings, clock: Clock) -> None:
        self.settings = settings
        self._clock = clock
        self._lock = threading.Lock()
        self._waiting: PendingConnection | None = None
        self._is_waiting = threading.Event()
        self._port: ModemPort | None = None
        with _registry_lock:
            self._register()

    @property
    def has_call(self) -> bool:
        return self._waiting is not None

    def expects(self, pending: PendingConnection) -> bool:
        """Whether the caller has sent this bus's greeting. A bus with no greeting expects anyone."""
        text = self.settings.greeting
        return text is None or Greeting(pending.heard, self.settings.heartbeat).holds(text)

    def accept(self, pending: PendingConnection) -> None:
        """Keep a call for the next `open`, and end the modem's earlier connections."""
        with self._lock:
            if not self.expects(pending):  # `keep_to_caller` has changed the greeting meanwhile.
                pending.connection.close()
                return
            if self._waiting:
                self._waiting.connection.close()
            self._set_waiting(pending)
            if self._port:
                self._port.supersede()

    def await_call(self, seconds: float, on_waiting: Callable[[str], None]) -> None:
        """Wait for a call. The seconds count from when the port began to listen, so its buses wait together."""
        left = self._listen().opened_at + seconds - self._clock.monotonic()
        if left > 0 and not self.has_call:
            on_waiting(f"Waiting up to {left:.0f} s for a modem to dial in to {self.settings.label}")
            self._clock.wait(self._is_waiting, left)

    def keep_to_caller(self) -> Greeting:
        """Return the waiting call's greeting. If that names the modem, expect no other from now on."""
        with self._lock:
            greeting = Greeting(self._waiting_call().heard, self.settings.heartbeat)
            self.settings = self.settings.model_copy(update={"greeting": self.settings.greeting or greeting.name})
            return greeting

    def open(self) -> "ModemPort":
        """Make a port of the waiting call, or raise PortUnavailable."""
        idle_since = self._listen().opened_at
        if self._port and self._port.closed_at is not None:
            idle_since = max(idle_since, self._port.closed_at)
        likely_for = max(0.0, idle_since + _CALL_IS_LIKELY - self._clock.monotonic())
        self._clock.wait(self._is_waiting, min(_SHORT_WAIT, likely_for))
        with self._lock:
            call = self._waiting_call()
            self._set_waiting(None)
            self._port = ModemPort(self.settings, call, self._clock)
            return self._port

    def close(self) -> None:
        """Take no more calls. The last bus on a listening port closes it."""
        url = self.settings.port
        with _registry_lock:
            _buses[url] = tuple(other for other in _buses[url] if other is not self)
            if not _buses[url] and url in _listeners:
                _listeners.pop(url).close()
        with self._lock:
            if self._waiting:
                self._waiting.connection.close()
                self._set_waiting(None)

    def _waiting_call(self) -> PendingConnection:
        if self._waiting is None:
            raise PortUnavailable(
                f"no modem has dialled in to {self.settings.label}. Check its power and SIM card, the address and port "
                "that it dials, its greeting, and that the router and the firewall let it in"
            )
        return self._waiting

    def _set_waiting(self, call: PendingConnection | None) -> None:
        self._waiting = call
        if call:
            self._is_waiting.set()
        else:
            self._is_waiting.clear()

    def _listen(self) -> ModemListener:
        url = self.settings.port
        with _registry_lock:
            self._register()
            if url not in _listeners:
                _listeners[url] = ModemListener(url, lambda: _buses[url], self._clock)
            return _listeners[url]

    def _register(self) -> None:
        if self not in _buses[self.settings.port]:
            _buses[self.settings.port] += (self,)


class ModemPort(SocketPort):
    """The connection of a modem that has dialled in and greeted. Reading leaves out its greetings and passwords."""

    _why_it_ended = "the modem hung up"

    def __init__(self, settings: BusSettings, call: PendingConnection, clock: Clock) -> None:
        super().__init__(settings.label, call.connection)
        self.closed_at: float | None = None  # monotonic
        self._clock = clock
        self._filter = GreetingFilter(call.heard, settings.greeting, settings.heartbeat)
        self._awaits_reply = False
        self._closing = threading.Lock()

    def write(self, data: bytes) -> None:
        super().write(data)
        self._awaits_reply = True

    def read(self, timeout: float) -> bytes:
        deadline = time.monotonic() + timeout  # A socket waits in real time, whatever the clock.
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
        """End the connection from another thread. The bus's thread notices in its read or write, and closes it."""
        self._why_it_ended = "the modem has dialled in again"
        with self._closing, contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        with self._closing:
            super().close()
            self.closed_at = self._clock.monotonic()
