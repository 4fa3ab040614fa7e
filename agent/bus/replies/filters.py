"""Finds a reply among the bytes that the link adds: an adapter's echo, and a modem's or a gateway's heartbeats."""

from collections.abc import Iterator
from itertools import combinations
from typing import Any

from agent.bus.replies.unasked import reply_in
from agent.protocols.exchange import Exchange, Frame

IDLE_NOISE = b"\x00\xff"  # the bytes that a line without bias makes when nobody drives it
PROOFS_NEEDED = 2  # replies with no echo before them, which show that the line does not echo

_MOST_HEARTBEATS_IN_A_REPLY = 2


class LocalEcho:
    """Tells an adapter's echo of a request from the meter's reply.

    Some replies equal their request. So a copy of the request is skipped unless the line has been seen not to echo.
    """

    def __init__(self, configured: bool | None) -> None:
        self._always = configured is True
        self.present = self._always
        # Even local_echo = false is checked once: if it were wrong, parameters would all read 0.
        self._replies_without = 1 if configured is False else 0

    @property
    def absent(self) -> bool:
        return not self._always and self._replies_without >= PROOFS_NEEDED

    @property
    def known(self) -> bool:
        return self.present or self.absent

    def count_reply(self, request: bytes, heard: bytes) -> int:
        """Count the bytes so far that cannot be an echo."""
        if self.absent:
            return len(heard)
        _, echo, rest = heard.partition(request)
        return len(rest) if echo or request.startswith(heard) else len(heard)

    def find_reply(self, exchange: Exchange[Any], heard: bytes) -> Frame | None:
        """Find the reply after any echo, and learn from it whether the line echoes."""
        request = exchange.request
        if not self.absent and request in heard:
            if frame := exchange.find(rest := heard.partition(request)[2]):
                self._saw_echo()
                return frame._replace(offset=frame.offset + len(heard) - len(rest))
            if self.present or exchange.echo_probe:
                return None
            # An ЭХО's request is two bytes, which may just as well be data in the reply.
        if frame := exchange.find(heard):
            before = heard[: frame.offset]
            if request in before:
                self._saw_echo()
            elif len(before.strip(IDLE_NOISE)) < len(request) // 2:  # There is no room for a garbled echo.
                self._replies_without += 1
                self.present = self.present and not self.absent
        return frame

    def _saw_echo(self) -> None:
        self.present, self._replies_without = True, 0


def without_heartbeats(heard: bytes, heartbeat: bytes, exchange: Exchange[Any]) -> bytes:
    """Take out the heartbeats, which may also fall in the middle of a reply.

    The same bytes may be data, so the reply's checksum decides which of them go. Where it allows two replies, as a
    plain sum can, the result holds none.
    """
    pieces = heard.split(heartbeat)
    if len(pieces) == 1:
        return heard
    by_reply: dict[bytes, bytes] = {}
    for candidate in _candidates(pieces, heartbeat):
        if reply := reply_in(exchange, candidate.replace(exchange.request, b"", 1)):
            by_reply.setdefault(reply, candidate)
    if len(by_reply) > 1:
        return b"?"
    return next(iter(by_reply.values()), b"".join(pieces))


def _candidates(pieces: list[bytes], heartbeat: bytes) -> Iterator[bytes]:
    """Join the pieces with no heartbeat between them, and then with all but a few of them kept as data."""
    yield b"".join(pieces)
    places = range(1, len(pieces))
    for count in reversed(range(_MOST_HEARTBEATS_IN_A_REPLY + 1)):
        for gone in combinations(places, count):
            yield pieces[0] + b"".join((b"" if n in gone else heartbeat) + pieces[n] for n in places)
