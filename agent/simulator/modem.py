"""A cellular modem as the end of a simulated line: it dials in, greets, and is then transparent.

By default the modem greets as an iRZ ATM21 does, in several packets and with a password.
"""

import contextlib
import os
import select
import socket
import threading
import time
from collections.abc import Sequence

PASSWORD = "s3cr3t"

# These are in seconds.
_REDIAL = 1.0
_BETWEEN_PACKETS = 0.05
_END_OF_PACKET = 0.01  # of silence on the line
_POLL_EVERY = 0.1


class Modem:
    """An `End` that keeps dialling the agent from a thread of its own. `calls` counts its connections."""

    def __init__(
        self,
        agent: tuple[str, int],
        imei: str,
        *,
        greeting: Sequence[bytes] | None = None,
        greets_every_packet: bool = False,
        heartbeat: bytes = b"\xb5\xbc\xbd\xbe\xbf",
        heartbeat_every: float = 30.0,
    ) -> None:
        """`greeting` is a list of packets. A heartbeat also splits every third reply."""
        self.imei = imei
        self.heartbeat = heartbeat
        self.port = f"listen://[{agent[0]}]:{agent[1]}" if ":" in agent[0] else f"listen://{agent[0]}:{agent[1]}"
        self.calls = 0
        self.connection: socket.socket | None = None
        irz = [f"AT$IMEI={imei},".encode(), b"TYP=ATM,DEV=ATM21,", f"PSW={PASSWORD},\n".encode()]
        self._greeting = irz if greeting is None else greeting
        self._prefix = b"".join(self._greeting) if greets_every_packet else b""
        self._agent = agent
        self._heartbeat_every = heartbeat_every
        self._replies = 0
        self._line, self._serial = socket.socketpair()
        self._forgotten: list[socket.socket] = []
        self._closing, self._forgetting = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._keep_dialling, name=f"modem {imei}", daemon=True)
        self._thread.start()

    def descriptors(self) -> list[int]:
        return [self._line.fileno()]

    def receive(self, descriptor: int, baud: int) -> bytes:
        return os.read(descriptor, 4096)

    def send(self, data: bytes) -> None:
        with contextlib.suppress(BlockingIOError):  # The modem has no connection, and its buffer is full.
            self._line.send(data, socket.MSG_DONTWAIT)

    def go_half_open(self) -> None:
        """Dial again without hanging up, as after a loss of the network."""
        self._forgetting.set()

    def close(self) -> None:
        self._closing.set()
        self._thread.join()
        for end in (*self._forgotten, self._line, self._serial):
            end.close()

    def _keep_dialling(self) -> None:
        while not self._closing.is_set():
            with contextlib.suppress(OSError), socket.create_connection(self._agent, _REDIAL) as connection:
                self.connection, self.calls = connection, self.calls + 1
                self._relay(connection)
            if not self._forgetting.is_set():
                self._closing.wait(_REDIAL)
            self._forgetting.clear()

    def _relay(self, connection: socket.socket) -> None:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for packet in self._greeting:
            connection.sendall(packet)
            time.sleep(_BETWEEN_PACKETS)
        beat_at = time.monotonic() + self._heartbeat_every
        while not self._closing.is_set():
            if self._forgetting.is_set():
                self._forgotten.append(connection.dup())
                return
            ready = select.select([connection, self._serial], (), (), _POLL_EVERY)[0]
            if connection in ready:
                if not (request := connection.recv(4096)):
                    return
                self._serial.sendall(request)
            if self._serial in ready:
                self._forward_reply(connection)
            if self.heartbeat and time.monotonic() > beat_at:
                beat_at = time.monotonic() + self._heartbeat_every
                connection.sendall(self._prefix + self.heartbeat)

    def _forward_reply(self, connection: socket.socket) -> None:
        reply = b""
        while select.select([self._serial], (), (), _END_OF_PACKET)[0]:
            reply += self._serial.recv(4096)
        self._replies += 1
        if self._replies % 3 == 0:
            middle = len(reply) // 2
            reply = reply[:middle] + self.heartbeat + self._prefix + reply[middle:]
        connection.sendall(self._prefix + reply)
