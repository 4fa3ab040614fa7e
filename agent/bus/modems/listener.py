"""One listening TCP port, whose thread hands each modem that dials in to the bus that expects its greeting.

A caller is sent nothing, and displaces nobody, before its greeting has ended. Anyone can connect, so all that a
pending connection costs is bounded: their number, its bytes, its time, and the lines in the log.
"""

import contextlib
import errno
import logging
import math
import selectors
import socket
import threading
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Protocol
from urllib.parse import urlsplit

from agent.bus.modems.greeting import IRZ_OPENING, Greeting
from agent.bus.ports.port import claim
from agent.clock import Clock
from agent.errors import PortUnavailable
from agent.periods import HOUR
from agent.settings import BusSettings
from agent.util.log_once import LogOnce

log = logging.getLogger(__name__)

MOST_PENDING = 64  # besides one for each bus
_MOST_BYTES = 1024
_GREETING_TIMEOUT = 8.0
# The seconds of silence that end a greeting. One that is known to be unfinished gets longer.
_PAUSE, _PAUSE_WITHIN = 0.5, 2.0
_LINES_AN_HOUR = 5

_BACKLOG = 512
_OUT_OF_DESCRIPTORS_PAUSE = 0.1
_CURES = {
    errno.EADDRINUSE: "Stop the program that listens there, or choose another port number",
    errno.EACCES: "Choose a port number above 1023",
}


@dataclass(eq=False)
class PendingConnection:
    """A connection that has yet to show whose it is. Its times are monotonic."""

    connection: socket.socket
    host: str
    called_at: float
    spoke_at: float
    heard: bytes = b""
    is_expected: bool = False

    @property
    def due(self) -> float:
        """The monotonic time at which the connection is handed to a bus or dropped."""
        if len(self.heard) >= _MOST_BYTES:
            return 0.0
        is_unfinished = IRZ_OPENING in self.heard and b"\n" not in self.heard
        pause = _PAUSE_WITHIN if is_unfinished else _PAUSE
        greeting_ends_at = self.spoke_at + pause if self.is_expected else math.inf
        return min(greeting_ends_at, self.called_at + _GREETING_TIMEOUT)


class ModemBus(Protocol):
    """What the listener needs of a bus that waits for a modem."""

    settings: BusSettings

    def expects(self, pending: PendingConnection) -> bool: ...

    def accept(self, pending: PendingConnection) -> None: ...


class ModemListener:
    """Listens from when it is made until `close`. `buses` gives those that share the port at present."""

    def __init__(self, url: str, buses: Callable[[], Sequence[ModemBus]], clock: Clock) -> None:
        self._url = url
        self._buses = buses
        self._clock = clock
        self._pending: list[PendingConnection] = []
        self._log = LogOnce(log, most=_LINES_AN_HOUR)
        self._log_cleared_at = -math.inf
        with contextlib.ExitStack() as opened:
            try:
                opened.enter_context(claim(url) or contextlib.nullcontext())
                self._listener = opened.enter_context(_listen(url))
                self._selector = opened.enter_context(selectors.DefaultSelector())
                self._stop, self._stopped = map(opened.enter_context, socket.socketpair())
            except (OSError, ValueError) as error:
                cure = _CURES.get(getattr(error, "errno", 0), "Give an address of this host, or 0.0.0.0 for all")
                raise PortUnavailable(f"cannot listen on {url}: {getattr(error, 'strerror', error)}. {cure}") from error
            self._opened = opened.pop_all()
        for own in (self._listener, self._stopped):
            self._selector.register(own, selectors.EVENT_READ)
        self.opened_at = clock.monotonic()
        self._thread = threading.Thread(target=self._serve, name=url, daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._stop.close()
        self._thread.join()
        for pending in self._pending:
            pending.connection.close()
        self._opened.close()

    def _serve(self) -> None:
        while True:
            # The time is taken before the sockets are read, so that a stall of this thread cuts no greeting short.
            now = self._clock.monotonic()
            wait = min((pending.due - now for pending in self._pending), default=None)
            ready = {key.fileobj: key.data for key, _ in self._selector.select(wait)}
            if self._stopped in ready:
                return
            for pending in filter(None, ready.values()):
                self._read_greeting(pending)
            for pending in [pending for pending in self._pending if pending.due <= now]:
                self._hand_over_or_drop(pending)
            if self._listener in ready:
                self._accept()

    def _accept(self) -> None:
        try:
            connection, address = self._listener.accept()
        except OSError as error:
            if error.errno in (errno.EMFILE, errno.ENFILE):
                self._warn("a call cannot be taken, as too many files are open. Raise LimitNOFILE")
                self._clock.sleep(_OUT_OF_DESCRIPTORS_PAUSE)
            return
        if len(self._pending) >= MOST_PENDING + len(self._buses()):
            self._warn("too many connections send no known greeting. Let only your modems reach this port")
            self._forget(_least_promising(self._pending)).close()
        connection.setblocking(False)
        now = self._clock.monotonic()
        pending = PendingConnection(connection, address[0].removeprefix("::ffff:"), called_at=now, spoke_at=now)
        pending.is_expected = bool(self._buses_expecting(pending))
        self._pending.append(pending)
        self._selector.register(connection, selectors.EVENT_READ, pending)

    def _read_greeting(self, pending: PendingConnection) -> None:
        try:
            chunk = pending.connection.recv(_MOST_BYTES - len(pending.heard))
        except OSError:
            chunk = b""
        if not chunk:
            if pending.heard and not pending.is_expected:
                self._warn_of_unknown_modem(pending)
            self._forget(pending).close()
            return
        pending.heard += chunk
        buses = self._buses_expecting(pending)
        is_only_a_heartbeat = pending.is_expected and any(chunk == bus.settings.heartbeat for bus in buses)
        if not is_only_a_heartbeat:
            pending.spoke_at = self._clock.monotonic()
        pending.is_expected = bool(buses)

    def _hand_over_or_drop(self, pending: PendingConnection) -> None:
        connection, buses = self._forget(pending), self._buses_expecting(pending)
        if len(buses) == 1:
            buses[0].accept(pending)
            return
        if buses:
            labels = " and ".join(bus.settings.label for bus in buses[:2])
            self._warn(f"{pending.host} fits both {labels}, and was dropped. Make each `greeting` unique")
        else:
            self._warn_of_unknown_modem(pending)
        connection.close()

    def _buses_expecting(self, pending: PendingConnection) -> list[ModemBus]:
        return [bus for bus in self._buses() if bus.expects(pending)]

    def _forget(self, pending: PendingConnection) -> socket.socket:
        self._pending.remove(pending)
        self._selector.unregister(pending.connection)
        return pending.connection

    def _warn_of_unknown_modem(self, pending: PendingConnection) -> None:
        """Log a dropped caller. Nothing but an IMEI is quoted, as there is no telling what else is a password."""
        imei = Greeting(pending.heard, None).imei if IRZ_OPENING in pending.heard else None
        fault = "sent no known greeting" if pending.heard else "sent no greeting"
        self._warn(
            f"{pending.host} {fault}{f' (IMEI {imei})' if imei else ''}, and was dropped. "
            "If it is your modem, correct its bus's `greeting`; `scan` shows what the modem sends"
        )

    def _warn(self, message: str) -> None:
        """Log a few different messages in each hour."""
        if (now := self._clock.monotonic()) > self._log_cleared_at + HOUR:
            self._log.clear()
            self._log_cleared_at = now
        self._log.report(f"{self._url}: {message}. At most {_LINES_AN_HOUR} such lines are logged in an hour")


def _least_promising(waiting: Collection[PendingConnection]) -> PendingConnection:
    """Choose the oldest connection of the commonest kind, so that a flood pushes out its own."""

    def kind(pending: PendingConnection) -> tuple[str, bool]:
        return pending.host, bool(pending.heard)

    strangers = [pending for pending in waiting if not pending.is_expected] or waiting
    crowds = Counter(map(kind, strangers))
    return max(strangers, key=lambda pending: (crowds[kind(pending)], -pending.called_at))


def _listen(url: str) -> socket.socket:
    parts = urlsplit(url)
    family, _, _, _, address = socket.getaddrinfo(parts.hostname, parts.port, type=socket.SOCK_STREAM)[0]
    listener = socket.socket(family)
    try:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        if family == socket.AF_INET6:
            listener.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
        listener.bind(address)
        listener.listen(_BACKLOG)
    except OSError:
        listener.close()
        raise
    listener.setblocking(False)
    return listener
