"""DCON, the US800-4's text protocol. A reply names neither its meter nor its value."""

import re
from decimal import Decimal

from agent.errors import BadReply
from agent.protocols.exchange import Exchange, Frame

_REPLY = re.compile(rb"(>[+-][0-9.]{6})([0-9A-F]{2})\r")
_HALF = 100_000


def read(address: int, item: int) -> Exchange[Decimal]:
    """Make the exchange that reads one number. `item` is its group and its index as two hex digits, such as 0xB2."""
    body = b"#%X%02X" % (address, item)
    return Exchange(body + _checksum(body) + b"\r", 11, _find, _decode, shape="dcon", rank=float)


def join_halves(high: Decimal, low: Decimal) -> int:
    """Join the high and the low five digits of a counter."""
    if high % 1 or low % 1 or high * low < 0:
        raise BadReply(f"{high} and {low} are not the halves of a counter")
    return int(high) * _HALF + int(low)


def _checksum(body: bytes) -> bytes:
    return b"%02X" % (sum(body) % 256)


def _find(heard: bytes) -> Frame | None:
    for match in _REPLY.finditer(heard):
        body, checksum = match.groups()
        if checksum == _checksum(body) and body.count(b".") == 1:
            return Frame(match.start(), body[1:])
    return None


def _decode(data: bytes) -> Decimal:
    return Decimal(data.decode())
