"""What a bad line does to replies."""

import random
from collections import Counter
from collections.abc import Mapping

from agent.protocols.crc import crc16


class Faults:
    """Spoils a share of a line's replies by seeded chance, or as a test's script says."""

    def __init__(self, rates: Mapping[str, float] | None = None, *, late_by: float = 0.8, seed: int = 0) -> None:
        """`rates` gives each kind's share of the replies."""
        self.rates = dict(rates or {})
        self.late_by = late_by
        self.script: list[str | None] = []  # kinds for the next replies, before chance takes over
        self.injected: Counter[str] = Counter()
        self._random = random.Random(seed)

    def apply(self, reply: bytes) -> list[tuple[float, bytes]]:
        """Return the pieces in which a reply is sent, each with the pause before it."""
        kind = self.script.pop(0) if self.script else self._draw()
        if kind is None:
            return [(0.0, reply)]
        self.injected[kind] += 1
        place = self._random.randrange(1, len(reply))
        match kind:
            case "lose":
                return []
            case "flip":
                flipped = int.from_bytes(reply) ^ 1 << self._random.randrange(8 * len(reply))
                reply = flipped.to_bytes(len(reply))
            case "cut":
                reply = reply[:place]
            case "pad":
                reply = self._noise() + reply + self._noise()
            case "split":
                return [(0.0, reply[:place]), (self.late_by / 8, reply[place:])]
            case "late":
                return [(self.late_by, reply)]
            case _:
                reply = _blank(reply, b"\0" if kind == "zeros" else b"\xff")
        return [(0.0, reply)]

    def _draw(self) -> str | None:
        chance = self._random.random()
        for kind, rate in self.rates.items():
            chance -= rate
            if chance < 0:
                return kind
        return None

    def _noise(self) -> bytes:
        return bytes(self._random.choices(b"\0\xff", k=self._random.randint(1, 3)))


def _blank(reply: bytes, filler: bytes) -> bytes:
    """Replace a reply's data with the filler, and keep its checksum right."""
    if crc16(reply[:-2]) in (reply[-2:], reply[:-3:-1]):
        header = reply[:3] if reply[2] == len(reply) - 5 else b""
        body = header.ljust(len(reply) - 2, filler)
        return body + crc16(body)
    if reply.startswith(b">"):
        return b">+00000.87\r"  # DCON is text, which cannot be all ones.
    head = reply[:5] + 4 * filler
    return head + bytes([(sum(head) + 13) & 0xFF, 13])
