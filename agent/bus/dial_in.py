"""A bus's place on a listening port, where its modem's latest call waits to be taken.

All buses are enrolled before any port listens, so that no modem is taken for a stranger because its bus came second.
"""

import threading
import time
from collections import defaultdict
from collections.abc import Callable

from agent.bus.callers import Caller
from agent.bus.greeting import Greeting
from agent.bus.modem_port import ModemPort
from agent.bus.switchboard import Switchboard
from agent.config.schema import BusSettings
from agent.errors import PortUnavailable

# Seconds. A call is likely for a while after the start or a hang-up, and then worth a short wait in each attempt.
_CALL_IS_LIKELY, _SHORT_WAIT = 8.0, 1.5

_guard = threading.Lock()
_enrolled: defaultdict[str, tuple["DialIn", ...]] = defaultdict(tuple)
_switchboards: dict[str, Switchboard] = {}


class DialIn:
    def __init__(self, settings: BusSettings) -> None:
        self.settings = settings
        self._called = threading.Condition()
        self._waiting: Caller | None = None
        self._port: ModemPort | None = None
        with _guard:
            self._enrol()

    @property
    def has_call(self) -> bool:
        return self._waiting is not None

    def expects(self, caller: Caller) -> bool:
        text = self.settings.greeting
        return text is None or Greeting(caller.heard, self.settings.heartbeat).holds(text)

    def put_through(self, caller: Caller) -> None:
        with self._called:
            if not self.expects(caller):  # `keep_to_caller` came in between
                caller.connection.close()
                return
            if self._waiting:
                self._waiting.connection.close()
            self._waiting = caller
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
            caller, self._waiting = self._call(), None
            self._port = ModemPort(self.settings, caller.connection, caller.heard)
            return self._port

    def close(self) -> None:
        url = self.settings.port
        with _guard:
            _enrolled[url] = tuple(other for other in _enrolled[url] if other is not self)
            if not _enrolled[url] and url in _switchboards:
                _switchboards.pop(url).close()
        with self._called:
            if self._waiting:
                self._waiting.connection.close()
                self._waiting = None

    def _call(self) -> Caller:
        if self._waiting is None:
            raise PortUnavailable(
                f"no modem has dialled in to {self.settings.label}. Check its power and SIM card, the address and port "
                "that it dials, its greeting, and that the router and the firewall let it in"
            )
        return self._waiting

    def _listen(self) -> Switchboard:
        url = self.settings.port
        with _guard:
            self._enrol()
            if url not in _switchboards:
                _switchboards[url] = Switchboard(url, lambda: _enrolled[url])
            return _switchboards[url]

    def _enrol(self) -> None:
        if self not in _enrolled[self.settings.port]:
            _enrolled[self.settings.port] += (self,)
