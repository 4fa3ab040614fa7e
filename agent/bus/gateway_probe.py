"""Finds out whether a gateway through which no meter answers is transparent at all.

If it is, every meter hears the probes. To them these are Modbus reads with a wrong CRC, and hold no ЭХО command.
"""

import re
import time
from collections.abc import Iterator, Sequence

from agent.bus.diagnosis import explain_hanging_up, explain_modbus_tcp, explain_telnet
from agent.bus.ports import TELNET_OFFER, Port
from agent.errors import PortUnavailable
from agent.protocols import echo

_HEADER = b"\xf7\x03\x00\x00\x00"  # a transaction, Modbus, and the high byte of the length
_READS = (b"\x03\x02\x00\x00\x02", b"\x65")  # a US800's flow, and an ЭХО's identity
# A refusal, or the reply to either read. Their lengths differ from those of a probe that is echoed.
_MODBUS_TCP_REPLY = re.compile(re.escape(_HEADER) + rb"(\x03.[\x83\xe5]|\x07.\x03|\x09.\x65)", re.DOTALL)
# Seconds.
_FIRST_WORD, _BETWEEN_PROBES, _LAST_REPLY = 0.25, 0.4, 1.7


def judge_first_word(port: Port, name: str) -> str | None:
    """Listens to a new connection, on which a transparent gateway has nothing to say."""
    try:
        return explain_telnet(name) if TELNET_OFFER.match(b"".join(_listen(port, _FIRST_WORD))) else None
    except PortUnavailable:
        return explain_hanging_up(name)


def try_modbus_tcp(port: Port, name: str, addresses: Sequence[int]) -> str | None:
    requests, heard = probes(addresses), b""
    for number, request in enumerate(requests, start=1):
        port.write(request)
        for chunk in _listen(port, _BETWEEN_PROBES if number < len(requests) else _LAST_REPLY):
            heard = heard[-len(_HEADER) - 3 :] + chunk
            if _MODBUS_TCP_REPLY.search(heard):
                return explain_modbus_tcp(name)
    return None


def probes(addresses: Sequence[int]) -> list[bytes]:
    requests = (_HEADER + bytes([1 + len(read), address]) + read for address in addresses for read in _READS)
    return [request for request in requests if echo.is_harmless(request)]


def _listen(port: Port, seconds: float) -> Iterator[bytes]:
    deadline = time.monotonic() + seconds
    while (left := deadline - time.monotonic()) > 0:
        yield port.read(left)
