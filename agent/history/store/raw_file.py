"""Reads rows straight from the pages of an SQLite file, as https://sqlite.org/fileformat2.html describes them.

SQLite itself gives nothing of a file with a bad header, and nothing that lies below a bad interior page.
"""

import errno
import math
import os
import struct
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple

_HEADER = 100  # bytes, at the start of the first page
_SMALLEST_PAGE_SIZE, _USUAL_PAGE_SIZE = 512, 4096
_INDEX_INTERIOR, _TABLE_INTERIOR, _INDEX_LEAF, _TABLE_LEAF = 2, 5, 10, 13
_NULL, _FLOAT, _ZERO, _ONE, _FIRST_BLOB = 0, 7, 8, 9, 12  # serial types
_INTEGER_SIZES = {1: 1, 2: 2, 3: 3, 4: 4, 5: 6, 6: 8}
_UNREADABLE = (ValueError, LookupError, struct.error)


class Row(NamedTuple):
    rowid: int | None  # None in an index, or in a table WITHOUT ROWID
    values: tuple[Any, ...]


class Node(NamedTuple):
    """What can be read of one page of a b-tree."""

    rows: list[Row]
    children: list[int]
    is_whole: bool


class RawFile:
    """A damaged SQLite file. Nothing in it is trusted, and whatever cannot be read is passed over."""

    def __init__(self, file: BinaryIO) -> None:
        self._descriptor = file.fileno()
        self._length = os.fstat(self._descriptor).st_size
        self._size = max(int.from_bytes(self._read(16, 2)), _SMALLEST_PAGE_SIZE)
        if not self.node(1).is_whole:  # Only the right size makes sense of the first page.
            self._size = _USUAL_PAGE_SIZE

    @property
    def pages(self) -> range:
        return range(1, math.ceil(self._length / self._size) + 1)

    def tree(self, root: int) -> Iterator[tuple[int, Node]]:
        """Yield each page that can be reached from a root, with its number. One that is reached twice is not whole."""
        waiting, seen = [root], set()
        while waiting:
            number = waiting.pop()
            node = Node([], [], False) if number in seen else self.node(number)
            seen.add(number)
            waiting += node.children
            yield number, node

    def node(self, number: int) -> Node:
        page, start = self._page(number), _HEADER if number == 1 else 0
        kind, free, count, content, fragments = struct.unpack_from(">BHHHB", page, start)
        if kind not in (_INDEX_INTERIOR, _TABLE_INTERIOR, _INDEX_LEAF, _TABLE_LEAF):
            return Node([], [], False)
        is_interior = kind in (_INDEX_INTERIOR, _TABLE_INTERIOR)
        rows, children = [], [int.from_bytes(page[start + 8 : start + 12])] if is_interior else []
        pointers = start + (12 if is_interior else 8)
        unexplained = self._size - content - fragments - _free_bytes(page, free)
        for at in range(pointers, min(pointers + 2 * count, self._size), 2):
            cell = int.from_bytes(page[at : at + 2])
            if is_interior:
                children.append(int.from_bytes(page[cell : cell + 4]))
            try:
                row, end = self._cell(page, kind, cell + 4 * is_interior)
            except _UNREADABLE:
                continue
            rows += [row] if row else []
            unexplained -= max(4, end - cell)
        return Node(rows, children, unexplained == 0)

    def _cell(self, page: bytes, kind: int, at: int) -> tuple[Row | None, int]:
        """Read a cell's row if it has one, and find where the cell ends."""
        length, at = _varint(page, at)
        if kind == _TABLE_INTERIOR:
            return None, at
        rowid, at = _varint(page, at) if kind == _TABLE_LEAF else (None, at)
        most = self._size - 35 if kind == _TABLE_LEAF else (self._size - 12) * 64 // 255 - 23
        if length <= most:
            return Row(rowid, _record(page[at : at + length])), at + length
        least = (self._size - 12) * 32 // 255 - 23
        local = least + (length - least) % (self._size - 4)
        end = at + (local if local <= most else least)
        overflow = self._overflow(int.from_bytes(page[end : end + 4]))
        return Row(rowid, _record((page[at:end] + overflow)[:length])), end + 4

    def _overflow(self, number: int) -> bytes:
        parts: dict[int, bytes] = {}
        while number in self.pages and number not in parts:
            page = self._page(number)
            parts[number], number = page[4:], int.from_bytes(page[:4])
        return b"".join(parts.values())

    def _page(self, number: int) -> bytes:
        content = self._read((number - 1) * self._size, self._size) if number in self.pages else b""
        return content.ljust(self._size, b"\0")

    def _read(self, offset: int, count: int) -> bytes:
        try:
            return os.pread(self._descriptor, count, offset)
        except OSError as error:
            if error.errno != errno.EIO:  # That one is a bad sector.
                raise
            return b""


def _free_bytes(page: bytes, block: int) -> int:
    """Add up a page's chain of free blocks."""
    total, previous = 0, 0
    while previous < block <= len(page) - 4:
        previous, (block, size) = block, struct.unpack_from(">HH", page, block)
        total += size
    return total


def _varint(data: bytes, at: int) -> tuple[int, int]:
    """Read a variable-length integer, and find where it ends. No ledger has one of nine bytes."""
    value = 0
    for end in range(at, at + 8):
        value = value << 7 | data[end] & 0x7F
        if data[end] < 0x80:
            return value, end + 1
    raise ValueError("a number is too long")


def _record(payload: bytes) -> tuple[Any, ...]:
    body, at = _varint(payload, 0)
    values, header_end = [], body
    while at < header_end:
        serial_type, at = _varint(payload, at)
        value, body = _value(payload, body, serial_type)
        values.append(value)
    if not values or body != len(payload):
        raise ValueError("a record does not fill its cell")
    return tuple(values)


def _value(payload: bytes, at: int, serial_type: int) -> tuple[object, int]:
    if serial_type >= _FIRST_BLOB:
        end = at + (serial_type - _FIRST_BLOB) // 2
        return payload[at:end].decode(errors="replace") if serial_type % 2 else payload[at:end], end
    if serial_type in (_NULL, _ZERO, _ONE):
        return None if serial_type == _NULL else serial_type - _ZERO, at
    if serial_type == _FLOAT:
        return struct.unpack_from(">d", payload, at)[0], at + 8
    end = at + _INTEGER_SIZES[serial_type]
    return int.from_bytes(payload[at:end], signed=True), end
