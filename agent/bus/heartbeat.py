"""The bytes that a modem or a gateway mixes into the stream, also in the middle of a reply."""

from collections.abc import Iterator
from itertools import combinations
from typing import Any

from agent.bus.unasked import reply_in
from agent.protocols.exchange import Exchange

_MOST_IN_A_REPLY = 2


def without_heartbeats(heard: bytes, heartbeat: bytes, exchange: Exchange[Any]) -> bytes:
    """The same bytes may be data, so the reply's checksum decides which of them go.

    Where it allows two replies, as a plain sum can, the result holds none.
    """
    pieces = heard.split(heartbeat)
    if len(pieces) == 1:
        return heard
    by_reply: dict[bytes, bytes] = {}
    for reading in _readings(pieces, heartbeat):
        if reply := reply_in(exchange, reading.replace(exchange.request, b"", 1)):
            by_reply.setdefault(reply, reading)
    if len(by_reply) > 1:
        return b"?"
    return next(iter(by_reply.values()), b"".join(pieces))


def _readings(pieces: list[bytes], heartbeat: bytes) -> Iterator[bytes]:
    """With none of the occurrences, and then with all but a few."""
    yield b"".join(pieces)
    places = range(1, len(pieces))
    for count in reversed(range(_MOST_IN_A_REPLY + 1)):
        for gone in combinations(places, count):
            yield pieces[0] + b"".join((b"" if n in gone else heartbeat) + pieces[n] for n in places)
