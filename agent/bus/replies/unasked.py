"""Valid frames that nobody here asked for: another master's, or replies that come later than any wait."""

from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from agent.clock import Clock
from agent.errors import BadReply
from agent.protocols.exchange import Exchange
from agent.protocols.recognition import frames_in

# The trouble is over after a silence of three of its own gaps, within these seconds.
_SHORTEST_MEMORY, _LONGEST_MEMORY = 15.0, 3600.0
_LONGEST_FRAME = 260
_MOST_KINDS = 256
_OWN_REQUESTS = 16


class UnaskedFrames:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._own: deque[Exchange[Any]] = deque(maxlen=_OWN_REQUESTS)
        self._unframed = b""
        self._samples: dict[tuple[bytes, int], tuple[float, bytes]] = {}  # the latest of each kind, with its time
        self._last_at = -_LONGEST_MEMORY
        self._memory = 0.0

    @property
    def are_coming(self) -> bool:
        return self._clock.monotonic() < self._last_at + self._memory

    def could_pass_for(self, exchange: Exchange[Any]) -> bool:
        """Whether one that has come lately looks like its reply, or like its request, which has a reply too."""
        if not self.are_coming:
            return False
        since = self._clock.monotonic() - self._memory
        frames = [frame for at, frame in self._samples.values() if at > since]
        return any(frame[:2] == exchange.request[:2] or reply_in(exchange, frame) for frame in frames)

    def note_request(self, exchange: Exchange[Any]) -> None:
        self._own.append(exchange)
        self._unframed = b""

    def overhear(self, stray: bytes, owed: Iterable[bytes]) -> None:
        """`owed` are the late replies that end in these bytes."""
        heard, end = self._unframed + stray, 0
        for reply in owed:
            heard = heard.replace(reply, b"", 1)
        for offset, frame in frames_in(heard):
            end = offset + len(frame)
            if all(frame != own.request for own in self._own):  # else it is an echo
                self._note(frame)
        heard = heard[end:][-2 * _LONGEST_FRAME :]
        # A frame with no header shows only to an exchange that looks for it.
        if self._own and (reply := reply_in(self._own[-1], heard)) and reply != self._own[-1].request:
            self._note(reply)
            heard = heard.partition(reply)[2]
        self._unframed = heard

    def _note(self, frame: bytes) -> None:
        now = self._clock.monotonic()
        needed = 3 * (now - self._last_at)
        memory = self._memory if self.are_coming else _SHORTEST_MEMORY
        self._last_at, self._memory = now, max(memory, needed if needed < _LONGEST_MEMORY else 0.0)
        if len(self._samples) >= _MOST_KINDS:
            del self._samples[min(self._samples, key=self._samples.__getitem__)]
        self._samples[frame[:2], len(frame)] = (now, frame)


def reply_in(exchange: Exchange[Any], heard: bytes) -> bytes:
    """The first frame that would pass for its reply. A refusal is none, as it may be any request's."""
    with suppress(BadReply):
        if frame := exchange.find(heard):
            return heard[frame.offset : frame.offset + exchange.reply_size]
    return b""
