"""Requests to an ЭХО-Р or ЭХО-АС, point to point or over Modbus.

Command 9 overwrites the calibration table and undocumented ones may erase memory. Every request to an
ЭХО is built here, and only from a member of `Read`.
"""

from collections.abc import Callable
from dataclasses import replace
from enum import IntEnum
from typing import NamedTuple

from agent.protocols import modbus
from agent.protocols.crc import crc16
from agent.protocols.exchange import Exchange, Frame, T

MARKER = 0xAA
_MODBUS_FUNCTION_BASE = 100


class Read(IntEnum):
    """The only commands that may be sent, by their numbers on a point-to-point line."""

    IDENTITY = 1
    LIVE = 2
    MAXIMA = 3
    HOURLY = 4
    DAILY = 5
    STARTS = 6
    STOPS = 7
    STOP_REASONS = 8


class Table(NamedTuple):
    """The bytes in a table's row, the most rows in a reply, and the rows that it holds."""

    row_size: int
    page_rows: int
    depth: int


TABLES = {
    Read.HOURLY: Table(8, 31, 2500),
    Read.DAILY: Table(7, 36, 2200),
    Read.STARTS: Table(5, 50, 100),
    Read.STOPS: Table(5, 50, 100),
    Read.STOP_REASONS: Table(1, 50, 100),
}
_RECORD_SIZES = {Read.IDENTITY: 6, Read.LIVE: 18, Read.MAXIMA: 9}


def read_record(address: int | None, command: Read, decode: Callable[[bytes], T]) -> Exchange[T]:
    """Make the exchange that reads one record. `address` is None on a point-to-point line."""
    exchange = _exchange(address, command, b"", _RECORD_SIZES[command], decode)
    return replace(exchange, rest_key=(address, command), is_unmistakable=True)


def page_rows(address: int | None, command: Read) -> int:
    """The most rows to ask for at once. The maker's 36 daily rows are a byte more than a Modbus frame may hold."""
    size, rows, _ = TABLES[command]
    return rows if address is None else min(rows, modbus.MOST_DATA // size)


def read_page(
    address: int | None, command: Read, first: int, count: int, *, rest: bool = False
) -> Exchange[list[bytes]]:
    """Make the exchange that reads `count` rows from row `first`, where row 1 is the newest."""
    size, most_rows, depth = TABLES[command]
    if not (1 <= count <= most_rows and 1 <= first <= depth - count + 1):
        raise ValueError(f"no {count} rows from row {first} in {command.name}")
    if address is None:
        arguments = bytes.fromhex(f"{first:04}{count:02}")  # BCD, which never holds the marker
    else:
        arguments = first.to_bytes(2 if depth > 255 else 1, "big") + bytes([count])

    def split(data: bytes) -> list[bytes]:
        return [data[i : i + size] for i in range(0, len(data), size)]

    exchange = _exchange(address, command, arguments, size * count, split)
    return replace(exchange, rest_key=(address, command) if rest else None)


def is_harmless(request: bytes) -> bool:
    """Whether a point-to-point ЭХО that overhears `request` can find only a plain read in it."""
    return all(tail and tail[0] in _RECORD_SIZES for tail in request.split(bytes([MARKER]))[1:])


def _exchange(
    address: int | None, command: Read, arguments: bytes, size: int, decode: Callable[[bytes], T]
) -> Exchange[T]:
    code = Read(command).value  # This raises for any number but the eight reads.
    if address is not None:
        return modbus.call(address, _MODBUS_FUNCTION_BASE + code, arguments, size, decode)

    def find(heard: bytes) -> Frame | None:
        # With no header, only the CRC tells where a reply starts.
        for offset in range(len(heard) - size - 1):
            data = heard[offset : offset + size]
            if crc16(data) == heard[offset + size : offset + size + 2]:
                return Frame(offset, data)
        return None

    return Exchange(bytes([MARKER, code]) + arguments, size + 2, find, decode, shape="echo")
