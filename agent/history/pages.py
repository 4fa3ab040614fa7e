"""Packs named tuples into a few bytes each: compressed JSON, by column.

`same` holds the columns with one value, `steps` those of whole numbers as differences, and `plain` the rest. A
field that is left out is None, so a new field needs no migration.
"""

import json
import sqlite3
import zlib
from collections.abc import Iterable, Sequence
from itertools import accumulate, repeat
from operator import sub
from typing import Any, NamedTuple, TypeVar

Record = TypeVar("Record", bound=NamedTuple)


def pack(records: Sequence[NamedTuple]) -> bytes:
    page: dict[str, Any] = {"count": len(records), "same": {}, "steps": {}, "plain": {}}
    for name, column in zip(records[0]._fields, zip(*records, strict=True), strict=True):
        if column.count(column[0]) == len(column):
            if column[0] is not None:
                page["same"][name] = column[0]
        elif set(map(type, column)) == {int}:
            page["steps"][name] = [column[0], *map(sub, column[1:], column)]
        else:
            page["plain"][name] = column
    compressor = zlib.compressobj(wbits=12, memLevel=5)  # a page is small, and the default takes 256 kB in each thread
    return compressor.compress(json.dumps(page, separators=(",", ":")).encode()) + compressor.flush()


def unpack(data: bytes, kind: type[Record]) -> list[Record]:
    try:
        page = json.loads(zlib.decompress(data))
        columns: dict[str, Iterable[object]] = {name: accumulate(steps) for name, steps in page["steps"].items()}
        columns |= page["plain"]
        filled = (columns.get(name) or repeat(page["same"].get(name), page["count"]) for name in kind._fields)
        return list(map(kind._make, zip(*filled, strict=True)))
    except (zlib.error, ValueError, LookupError, TypeError) as error:
        raise sqlite3.DatabaseError(f"a page is unreadable: {error}") from error
