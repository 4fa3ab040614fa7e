"""A simulated line: its meters, the time that bytes take, and its faults."""

import heapq
import select
import threading
import time
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple, Self

from agent.simulator.ends import End, Terminal
from agent.simulator.faults import Faults
from agent.simulator.world import SimulatedMeter

_REQUEST_PAUSE = 0.02  # After this many seconds, bytes that no meter understood are forgotten.
_CHUNK_SECONDS = 0.001  # Like a UART's FIFO, the line hands bytes over in groups.
_SPIN = 0.0002  # Sleeping is too coarse for the last of a wait.


class Heard(NamedTuple):
    """Bytes that the agent has sent, as the line took them in."""

    at: float  # monotonic
    silence: float  # before it
    request: bytes


class Wire:
    """Carries requests to its meters and their replies back, in a thread that runs during a `with` block.

    A paced wire takes as long over each byte as its baud rate demands.
    """

    def __init__(
        self,
        meters: Sequence[SimulatedMeter],
        end: End | None = None,
        *,
        baud: int = 9600,
        is_paced: bool = True,
        echoes: bool = False,
        faults: Faults | None = None,
    ) -> None:
        self.meters = list(meters)
        self.end = end or Terminal()
        self.port = self.end.port
        self.baud = baud
        self.echoes = echoes
        self.faults = faults or Faults()
        self.heard: deque[Heard] = deque(maxlen=100_000)
        self.last_byte_at = 0.0
        self._character = 10 / baud if is_paced else 0.0
        # Modbus demands this gap between frames. A request that comes sooner is the tail of another, and is missed.
        self.gap = (0.00175 if baud > 19200 else 3.5 * 11 / baud) if is_paced else 0.0
        self._request = b""
        self._silence = 0.0
        self._outgoing: list[tuple[float, int, bytes]] = []
        self._sequence = 0
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._serve, name=f"wire {self.port}", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        if not self._closing.is_set():
            self._closing.set()
            self._thread.join()
            self.end.close()

    def _serve(self) -> None:
        while not self._closing.is_set():
            wait = self._outgoing[0][0] - time.monotonic() if self._outgoing else 0.05
            spin = _SPIN if len(self._outgoing) == 1 else 0.0
            for descriptor in select.select(self.end.descriptors(), (), (), min(max(wait - spin, 0.0), 0.05))[0]:
                arrived = time.monotonic()
                if data := self.end.receive(descriptor, self.baud):
                    self._hear(data, arrived)
            while self._outgoing and self._outgoing[0][0] <= (now := time.monotonic()):
                self.last_byte_at = now
                self.end.send(heapq.heappop(self._outgoing)[2])

    def _hear(self, data: bytes, now: float) -> None:
        """Take in bytes from the agent, and schedule the reply of the first meter that understands them."""
        if not self._request or now - self.last_byte_at > _REQUEST_PAUSE:
            self._request, self._silence = b"", now - self.last_byte_at
        self._request += data
        self.heard.append(Heard(now, self._silence, data))
        self.last_byte_at = now + len(data) * self._character
        if self.echoes:
            self._schedule(now, data)
        for meter in self.meters:
            silence = max(meter.frame_silence, self.gap)
            is_heard = not meter.is_dead and (self._silence >= silence or not silence)
            if is_heard and (reply := meter.answer(self._request)):
                self._request = b""
                at = self.last_byte_at + silence + meter.lag
                for pause, piece in self.faults.apply(reply):
                    at = self._schedule(at + pause, piece)
                return

    def _schedule(self, start: float, data: bytes) -> float:
        """Queue bytes for the agent from `start` on. Return when the last will have arrived."""
        size = max(1, int(_CHUNK_SECONDS / self._character)) if self._character else len(data)
        for first in range(0, len(data), size):
            chunk = data[first : first + size]
            start += len(chunk) * self._character
            self._sequence += 1
            heapq.heappush(self._outgoing, (start, self._sequence, chunk))
        return start
