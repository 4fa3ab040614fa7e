"""Valid frames that nobody here asked for: another master's, or replies that come later than any wait."""

from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, NamedTuple

from agent.clock import Clock
from agent.errors import BadReply
from agent.protocols.exchange import Exchange
from agent.protocols.recognition import frames_in

# The trouble is over after a silence of three of its own gaps, within these seconds.
_SHORTEST_MEMORY, _LONGEST_MEMORY = 15.0, 3600.0
_LONGEST_FRAME = 260
_MOST_KINDS = 256
_OWN_REQUESTS = 16


class _Sample(NamedTuple):
    at: float  # monotonic
    frame: bytes


class UnaskedFrames:
    """Remembers a sample of each kind of unasked frame, for as long as more of them are to be expected."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._own: deque[Exchange[Any]] = deque(maxlen=_OWN_REQUESTS)
        self._unframed = b""
        self._samples: dict[tuple[bytes, int], _Sample] = {}  # the latest, by header and size
        self._last_at = -_LONGEST_MEMORY
        self._memory = 0.0

    @property
    def are_coming(self) -> bool:
        return self._clock.monotonic() < self._last_at + self._memory

    def could_pass_for(self, exchange: Exchange[Any]) -> bool:
        """Whether a recent frame looks like the exchange's reply, or like its request, which has a reply too."""
        if not self.are_coming:
            return False
        since = self._clock.monotonic() - self._memory
        frames = [frame for at, frame in self._samples.values() if at > since]
        return any(_header(frame) == _header(exchange.request) or reply_in(exchange, frame) for frame in frames)

    def note_request(self, exchange: Exchange[Any]) -> None:
        self._own.append(exchange)
        self._unframed = b""

    def overhear(self, stray: bytes, owed: Iterable[bytes]) -> None:
        """Look for unasked frames in bytes that were no reply. `owed` are the late replies that end in them."""
        heard, end = self._unframed + stray, 0
        for reply in owed:
            heard = heard.replace(reply, b"", 1)
        for offset, frame in frames_in(heard):
            end = offset + len(frame)
            if all(frame != own.request for own in self._own):  # A copy of our own request is an echo.
                self._note(frame)
        heard = heard[end:][-2 * _LONGEST_FRAME :]
        # A frame with no header shows only to an exchange that looks for it.
        reply = reply_in(self._own[-1], heard) if self._own else b""
        if reply and reply != self._own[-1].request:
            self._note(reply)
            heard = heard.partition(reply)[2]
        self._unframed = heard

    def _note(self, frame: bytes) -> None:
        now = self._clock.monotonic()
        if not self.are_coming:
            self._memory = _SHORTEST_MEMORY
        if (three_gaps := 3 * (now - self._last_at)) < _LONGEST_MEMORY:
            self._memory = max(self._memory, three_gaps)
        self._last_at = now
        if len(self._samples) >= _MOST_KINDS:
            del self._samples[min(self._samples, key=lambda kind: self._samples[kind].at)]
        self._samples[_header(frame), len(frame)] = _Sample(now, frame)


def reply_in(exchange: Exchange[Any], heard: bytes) -> bytes:
    """Find the first frame that would pass for the exchange's reply. A refusal may be any request's, and is none."""
    with suppress(BadReply):
        if frame := exchange.find(heard):
            return heard[frame.offset : frame.offset + exchange.reply_size]
    return b""


def _header(frame: bytes) -> bytes:
    """The first two bytes, which name the meter, and which a request shares with its reply."""
    return frame[:2]
