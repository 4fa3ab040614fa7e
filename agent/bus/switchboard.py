"""One listening TCP port, whose thread puts each modem that dials in through to the bus that expects its greeting.

A caller is sent nothing, and displaces nobody, before its greeting has ended.
"""

import contextlib
import errno
import selectors
import socket
import threading
import time
from collections.abc import Callable, Sequence
from typing import Protocol
from urllib.parse import urlsplit

from agent.bus.callers import MOST_BYTES, MOST_STRANGERS, Caller, StrangerLog, least_promising
from agent.bus.claim import claim
from agent.config.schema import BusSettings
from agent.errors import PortUnavailable

_BACKLOG = 512
_OUT_OF_DESCRIPTORS_PAUSE = 0.1
_CURES = {
    errno.EADDRINUSE: "Stop the program that listens there, or choose another port number",
    errno.EACCES: "Choose a port number above 1023",
}


class Callee(Protocol):
    settings: BusSettings

    def expects(self, caller: Caller) -> bool: ...

    def put_through(self, caller: Caller) -> None: ...


class Switchboard:
    def __init__(self, url: str, callees: Callable[[], Sequence[Callee]]) -> None:
        self._callees = callees
        self._callers: list[Caller] = []
        self._strangers = StrangerLog(url)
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
        for caller in self._callers:
            caller.connection.close()
        self._opened.close()

    def _serve(self) -> None:
        while True:
            wait = min((caller.due - time.monotonic() for caller in self._callers), default=None)
            ready = {key.fileobj: key.data for key, _ in self._selector.select(wait)}
            if self._stopped in ready:
                return
            for caller in filter(None, ready.values()):
                self._hear(caller)
            now = time.monotonic()
            for caller in [caller for caller in self._callers if caller.due <= now]:
                self._decide(caller)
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
        if len(self._callers) >= MOST_STRANGERS + len(self._callees()):
            self._strangers.note("too many connections send no known greeting. Let only your modems reach this port")
            self._forget(least_promising(self._callers)).close()
        connection.setblocking(False)
        caller = Caller(connection, address[0].removeprefix("::ffff:"))
        caller.is_expected = bool(self._expecting(caller))
        self._callers.append(caller)
        self._selector.register(connection, selectors.EVENT_READ, caller)

    def _hear(self, caller: Caller) -> None:
        try:
            chunk = caller.connection.recv(MOST_BYTES - len(caller.heard))
        except OSError:
            chunk = b""
        if not chunk:
            if caller.heard and not caller.is_expected:
                self._strangers.note_unknown(caller)
            self._forget(caller).close()
            return
        caller.heard += chunk
        callees = self._expecting(caller)
        if not (caller.is_expected and any(chunk == callee.settings.heartbeat for callee in callees)):
            caller.spoke_at = time.monotonic()
        caller.is_expected = bool(callees)

    def _decide(self, caller: Caller) -> None:
        connection, callees = self._forget(caller), self._expecting(caller)
        if len(callees) == 1:
            callees[0].put_through(caller)
            return
        connection.close()
        if callees:
            buses = " and ".join(callee.settings.label for callee in callees[:2])
            self._strangers.note(f"{caller.host} fits both {buses}, and was dropped. Make each `greeting` unique")
        else:
            self._strangers.note_unknown(caller)

    def _expecting(self, caller: Caller) -> list[Callee]:
        return [callee for callee in self._callees() if callee.expects(caller)]

    def _forget(self, caller: Caller) -> socket.socket:
        self._callers.remove(caller)
        self._selector.unregister(caller.connection)
        return caller.connection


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
