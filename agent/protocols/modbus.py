"""Modbus RTU reads. A reply names its meter, function and length, but not what was asked."""

import struct
from collections.abc import Callable

from agent.errors import BadReply
from agent.protocols.crc import crc16
from agent.protocols.exchange import Exchange, Frame, T

MOST_DATA = 256 - 5  # bytes in a reply, without its address, function, count and CRC
READ_HOLDING_REGISTERS = 3

_REFUSAL_FLAG = 0x80
_REFUSALS = {1: "unknown function", 2: "unknown register", 3: "bad value", 4: "device failure", 6: "busy"}


def frame_gap(baud: int, bits_per_character: int) -> float:
    """The seconds of silence between frames. The standard counts 11 bits, even where a line sends 10."""
    return max(3.5 * max(11, bits_per_character) / baud, 0.00175)


def call(
    address: int,
    function: int,
    arguments: bytes,
    data_size: int,
    decode: Callable[[bytes], T],
    *,
    either_crc_order: bool = False,
) -> Exchange[T]:
    """Make the exchange for a function whose reply is a byte count and that many bytes."""
    body = bytes([address, function]) + arguments
    header = bytes([address, function, data_size])
    refusal_header = bytes([address, function | _REFUSAL_FLAG])

    def first_frame(heard: bytes, start: bytes, size: int) -> Frame | None:
        offset = heard.find(start)
        while 0 <= offset <= len(heard) - size:
            content, crc = heard[offset : offset + size - 2], heard[offset + size - 2 : offset + size]
            expected = crc16(content)
            if crc == expected or (either_crc_order and crc == expected[::-1]):
                return Frame(offset, content[len(start) :])
            offset = heard.find(start, offset + 1)
        return None

    def find(heard: bytes) -> Frame | None:
        if header in heard:  # Then the look-alike of a refusal may be data in a reply that is still arriving.
            return first_frame(heard, header, data_size + 5)
        if refusal := first_frame(heard, refusal_header, 5):
            code = refusal.data[0]
            raise BadReply(f"Modbus exception {code} ({_REFUSALS.get(code, 'no known meaning')})")
        return None

    return Exchange(body + crc16(body), data_size + 5, find, decode, shape=header)


def read_registers(
    address: int, first: int, count: int, decode: Callable[[bytes], T], *, either_crc_order: bool = False
) -> Exchange[T]:
    """Make the exchange that reads `count` holding registers from `first`."""
    arguments = struct.pack(">HH", first, count)
    return call(address, READ_HOLDING_REGISTERS, arguments, 2 * count, decode, either_crc_order=either_crc_order)
