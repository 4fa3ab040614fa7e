"""A meter that answers as a recorded one did."""

from collections import deque
from collections.abc import Iterable

from agent.simulator.world import SimulatedMeter


class ReplayedMeter(SimulatedMeter):
    """A request gets its recorded replies in their order, and from then on the last one that came."""

    def __init__(self, exchanges: Iterable[tuple[bytes, bytes]], lag: float) -> None:
        super().__init__(pipes=[], lag=lag)
        self._replies: dict[bytes, deque[bytes]] = {}
        self._last: dict[bytes, bytes] = {}
        for request, reply in exchanges:
            self._replies.setdefault(request, deque()).append(reply)
            if reply:
                self._last[request] = reply

    def answer(self, request: bytes) -> bytes | None:
        replies = self._replies.get(request)
        return replies.popleft() if replies else self._last.get(request)
