"""One listening TCP port, whose thread puts each modem that dials in through to the bus that expects its greeting.

A caller is sent nothing, and displaces nobody, before its greeting has ended.

Connections that have yet to show whose they are. Anyone can make one, so all that they cost is bounded.
"""

import contextlib
import errno
import logging
import math
import selectors
import socket
import threading
import time
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import Protocol
from urllib.parse import urlsplit

from agent.bus.modems.greeting import IRZ_OPENING, Greeting
from agent.bus.ports.port import claim
from agent.errors import PortUnavailable
from agent.settings import BusSettings

log = logging.getLogger(__name__)


MOST_PENDING = 64
MOST_BYTES = 1024
# Seconds: to greet, and the pauses that end a greeting. One that is known to be unfinished gets longer.
_GREETING_TIMEOUT = 8.0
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
    connection: socket.socket
    host: str
    heard: bytes = b""
    is_expected: bool = False
    called_at: float = field(default_factory=time.monotonic)
    spoke_at: float = field(default_factory=time.monotonic)

    @property
    def due(self) -> float:
        """The monotonic time at which it is put through or dropped."""
        if len(self.heard) >= MOST_BYTES:
            return 0.0
        is_unfinished = IRZ_OPENING in self.heard and b"\n" not in self.heard
        pause = (_PAUSE_WITHIN if is_unfinished else _PAUSE) if self.is_expected else math.inf
        return min(self.spoke_at + pause, self.called_at + _GREETING_TIMEOUT)


def least_promising(waiting: Collection[PendingConnection]) -> PendingConnection:
    """The oldest of the commonest kind, so that a flood pushes out its own."""

    def kind(pending: PendingConnection) -> tuple[str, bool]:
        return pending.host, bool(pending.heard)

    strangers = [pending for pending in waiting if not pending.is_expected] or waiting
    crowds = Counter(map(kind, strangers))
    return max(strangers, key=lambda pending: (crowds[kind(pending)], -pending.called_at))


class UnknownModemLog:
    def __init__(self, url: str) -> None:
        self._url = url
        self._said: set[str] = set()
        self._until = 0.0

    def note_unknown(self, pending: PendingConnection) -> None:
        """Quotes nothing but an IMEI, as there is no telling what else is a password."""
        imei = Greeting(pending.heard, None).imei if IRZ_OPENING in pending.heard else None
        fault = "sent no known greeting" if pending.heard else "sent no greeting"
        self.note(
            f"{pending.host} {fault}{f' (IMEI {imei})' if imei else ''}, and was dropped. "
            "If it is your modem, correct its bus's `greeting`; `scan` shows what the modem sends"
        )

    def note(self, message: str) -> None:
        if (now := time.monotonic()) > self._until:
            self._said, self._until = set(), now + 3600
        if message not in self._said and len(self._said) < _LINES_AN_HOUR:
            self._said.add(message)
            is_last = len(self._said) == _LINES_AN_HOUR
            log.warning("%s: %s%s", self._url, message, ". No more are logged for up to an hour" * is_last)


class ModemBus(Protocol):
    settings: BusSettings

    def expects(self, pending: PendingConnection) -> bool: ...

    def put_through(self, pending: PendingConnection) -> None: ...


class ModemListener:
    def __init__(self, url: str, buses: Callable[[], Sequence[ModemBus]]) -> None:
        self._buses = buses
        self._pending: list[PendingConnection] = []
        self._strangers = UnknownModemLog(url)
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
        self.opened_at = time.monotonic()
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
            wait = min((pending.due - time.monotonic() for pending in self._pending), default=None)
            ready = {key.fileobj: key.data for key, _ in self._selector.select(wait)}
            if self._stopped in ready:
                return
            for pending in filter(None, ready.values()):
                self._hear(pending)
            now = time.monotonic()
            for pending in [pending for pending in self._pending if pending.due <= now]:
                self._decide(pending)
            if self._listener in ready:
                self._accept()

    def _accept(self) -> None:
        try:
            connection, address = self._listener.accept()
        except OSError as error:
            if error.errno in (errno.EMFILE, errno.ENFILE):
                self._strangers.note("a call cannot be taken, as too many files are open. Raise LimitNOFILE")
                time.sleep(_OUT_OF_DESCRIPTORS_PAUSE)
            return
        if len(self._pending) >= MOST_PENDING + len(self._buses()):
            self._strangers.note("too many connections send no known greeting. Let only your modems reach this port")
            self._forget(least_promising(self._pending)).close()
        connection.setblocking(False)
        pending = PendingConnection(connection, address[0].removeprefix("::ffff:"))
        pending.is_expected = bool(self._expecting(pending))
        self._pending.append(pending)
        self._selector.register(connection, selectors.EVENT_READ, pending)

    def _hear(self, pending: PendingConnection) -> None:
        try:
            chunk = pending.connection.recv(MOST_BYTES - len(pending.heard))
        except OSError:
            chunk = b""
        if not chunk:
            if pending.heard and not pending.is_expected:
                self._strangers.note_unknown(pending)
            self._forget(pending).close()
            return
        pending.heard += chunk
        buses = self._expecting(pending)
        if not (pending.is_expected and any(chunk == bus.settings.heartbeat for bus in buses)):
            pending.spoke_at = time.monotonic()
        pending.is_expected = bool(buses)

    def _decide(self, pending: PendingConnection) -> None:
        connection, buses = self._forget(pending), self._expecting(pending)
        if len(buses) == 1:
            buses[0].put_through(pending)
            return
        connection.close()
        if buses:
            labels = " and ".join(bus.settings.label for bus in buses[:2])
            self._strangers.note(f"{pending.host} fits both {labels}, and was dropped. Make each `greeting` unique")
        else:
            self._strangers.note_unknown(pending)

    def _expecting(self, pending: PendingConnection) -> list[ModemBus]:
        return [bus for bus in self._buses() if bus.expects(pending)]

    def _forget(self, pending: PendingConnection) -> socket.socket:
        self._pending.remove(pending)
        self._selector.unregister(pending.connection)
        return pending.connection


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
