"""Finds frames with a good checksum in bytes that nobody asked for, whichever meter and master they belong to."""

import re
from collections.abc import Iterator

from agent.protocols.crc import crc16

_DCON = re.compile(rb"(#[0-9A-F]{3}|>[+-][0-9.]{6})([0-9A-F]{2})\r")
_BINARY = re.compile(rb"#.{9}\r", re.DOTALL)
# The sizes of Modbus requests, by function: the standard reads, and the ЭХО's.
_REQUEST_SIZES = {3: 8, 4: 8, 101: 4, 102: 4, 103: 4, 104: 7, 105: 7, 106: 6, 107: 6, 108: 6}


def frames_in(heard: bytes) -> Iterator[tuple[int, bytes]]:
    """Yield each frame with its offset. A point-to-point ЭХО's replies have no header, and are not found."""
    offset = 0
    while offset < len(heard) - 3:
        if frame := _modbus(heard, offset) or _binary(heard, offset) or _dcon(heard, offset):
            yield offset, frame
        offset += len(frame) or 1


def _modbus(heard: bytes, offset: int) -> bytes:
    if (request_size := _REQUEST_SIZES.get(heard[offset + 1])) is not None:
        for size in (heard[offset + 2] + 5, request_size):
            frame = heard[offset : offset + size]
            # A US800 may swap the bytes of its CRC.
            if len(frame) == size and crc16(frame[:-2]) in (frame[-2:], frame[-2:][::-1]):
                return frame
    return b""


def _binary(heard: bytes, offset: int) -> bytes:
    match = _BINARY.match(heard, offset)
    return match[0] if match and (sum(match[0]) - 2 * match[0][9]) % 256 == 0 else b""


def _dcon(heard: bytes, offset: int) -> bytes:
    match = _DCON.match(heard, offset)
    return match[0] if match and sum(match[1]) % 256 == int(match[2], 16) else b""
