"""Where a simulated line meets the agent: a pseudo-terminal, or a TCP port like a gateway's."""

import contextlib
import os
import socket
import termios
import tty
from pathlib import Path
from typing import Protocol


class End(Protocol):
    """The agent's end of a `Wire`. `port` is what a configuration calls it."""

    port: str

    def descriptors(self) -> list[int]: ...

    def receive(self, descriptor: int, baud: int) -> bytes: ...

    def send(self, data: bytes) -> None: ...

    def close(self) -> None: ...


class Terminal:
    """A pseudo-terminal that stands in for a serial adapter."""

    def __init__(self, link: Path | None = None) -> None:
        """`link` gives the terminal a name that stays the same when it is plugged in again."""
        self._master, self._slave = os.openpty()
        tty.setraw(self._slave)
        os.set_blocking(self._master, False)
        self._link = link
        self.port = os.ttyname(self._slave)
        if link:
            link.parent.mkdir(parents=True, exist_ok=True)
            if link.is_symlink():
                link.unlink()
            link.symlink_to(self.port)
            self.port = str(link)

    def descriptors(self) -> list[int]:
        return [self._master]

    def receive(self, descriptor: int, baud: int) -> bytes:
        data = os.read(descriptor, 4096)
        speed = termios.tcgetattr(self._slave)[4]
        return data if speed == getattr(termios, f"B{baud}", speed) else b""  # At another rate it is noise.

    def send(self, data: bytes) -> None:
        with contextlib.suppress(BlockingIOError):  # Nobody is reading.
            os.write(self._master, data)

    def close(self) -> None:
        if self._link:
            self._link.unlink(missing_ok=True)
        os.close(self._master)
        os.close(self._slave)


class Gateway:
    """A transparent TCP gateway on loopback. A new client displaces the one before."""

    def __init__(self, port: int = 0) -> None:
        self._listener = socket.create_server(("127.0.0.1", port))
        self._client: socket.socket | None = None
        self._forgotten: list[socket.socket] = []
        self.port = f"socket://127.0.0.1:{self._listener.getsockname()[1]}"

    def descriptors(self) -> list[int]:
        return [end.fileno() for end in (self._client, self._listener) if end]

    def receive(self, descriptor: int, baud: int) -> bytes:
        if descriptor == self._listener.fileno():
            self._hang_up()
            self._client = self._listener.accept()[0]
            self._client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            return b""
        with contextlib.suppress(OSError):
            if self._client and (data := self._client.recv(4096)):
                return data
        self._hang_up()
        return b""

    def send(self, data: bytes) -> None:
        with contextlib.suppress(OSError):
            if self._client:
                self._client.send(data, socket.MSG_DONTWAIT)

    def go_half_open(self) -> None:
        """Forget the client without closing its connection, as a gateway that lost power does."""
        if self._client:
            self._forgotten.append(self._client)
            self._client = None

    def close(self) -> None:
        self._hang_up()
        for end in (*self._forgotten, self._listener):
            end.close()

    def _hang_up(self) -> None:
        if self._client:
            self._client.close()
            self._client = None
