"""Finds out whether a gateway through which no meter answers is transparent at all.

If it is, every meter hears the probes. To them these are Modbus reads with a wrong CRC, and none holds bytes that a
meter without addresses could take for a command.
"""

import re
from collections.abc import Iterator, Sequence

from agent.bus.ports.diagnosis import explain_hanging_up, explain_modbus_tcp, explain_telnet
from agent.bus.ports.port import TELNET_OFFER, Port
from agent.clock import Clock
from agent.errors import PortUnavailable
from agent.protocols import echo

_HEADER = b"\xf7\x03\x00\x00\x00"  # a transaction, the protocol, and the high byte of the length
_REST_OF_HEADER = 3  # bytes: the length, the address and the function
_REFUSAL_FLAG = 0x80
# The seconds for which it listens.
_FIRST_WORD, _BETWEEN_PROBES, _LAST_REPLY = 0.25, 0.4, 1.7


def judge_first_word(port: Port, name: str, clock: Clock) -> str | None:
    """Listen to a new connection, on which a transparent gateway has nothing to say. Explain any other."""
    try:
        return explain_telnet(name) if TELNET_OFFER.match(b"".join(_listen(port, _FIRST_WORD, clock))) else None
    except PortUnavailable:
        return explain_hanging_up(name)


def try_modbus_tcp(port: Port, name: str, requests: Sequence[bytes], clock: Clock) -> str | None:
    """Send the requests from `probes`, and explain the gateway's mode if it answers any."""
    heard = b""
    for number, request in enumerate(requests, start=1):
        port.write(request)
        for chunk in _listen(port, _BETWEEN_PROBES if number < len(requests) else _LAST_REPLY, clock):
            heard = heard[-len(_HEADER) - _REST_OF_HEADER :] + chunk
            if any(_holds_reply_to(sent, heard) for sent in requests[:number]):
                return explain_modbus_tcp(name)
    return None


def probes(addresses: Sequence[int], reads: Sequence[bytes]) -> list[bytes]:
    """Frame each read, which is a function and its arguments, as a Modbus TCP request to each address."""
    requests = (_HEADER + bytes([1 + len(read), address]) + read for address in addresses for read in reads)
    return [request for request in requests if echo.is_harmless(request)]


def _holds_reply_to(request: bytes, heard: bytes) -> bool:
    """Whether the bytes begin a reply or a refusal. Its length tells it from an echo of the request."""
    length, _, function = request[len(_HEADER) :][:_REST_OF_HEADER]
    starts = re.findall(re.escape(_HEADER) + b"(...)", heard, re.DOTALL)
    return any(own[0] != length and own[2] in (function, function | _REFUSAL_FLAG) for own in starts)


def _listen(port: Port, seconds: float, clock: Clock) -> Iterator[bytes]:
    deadline = clock.monotonic() + seconds
    while (left := deadline - clock.monotonic()) > 0:
        yield port.read(left)
