"""The ledger's format. A change here raises the version, and brings a migration.

Observations and bookings are kept in pages of compressed JSON, by column, which takes a few bytes for each. A field
that a page leaves out is None, so a new field needs no migration.

Format 4 has the tables of format 3. Its live readings remember what was configured when they were taken.
"""

import json
import sqlite3
import zlib
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import accumulate, repeat
from operator import sub
from typing import Any, NamedTuple, TypeVar

FORMAT_VERSION = 4
PAGE_SLOTS = 64
PAGE_SECONDS = 64 * 3600

FORMAT_1 = """
CREATE TABLE series (
    id INTEGER PRIMARY KEY, meter TEXT NOT NULL, channel INTEGER NOT NULL, until INTEGER NOT NULL,
    delivered INTEGER NOT NULL DEFAULT 0, mark TEXT, UNIQUE (meter, channel)
);
CREATE TABLE hours (
    series INTEGER NOT NULL, end INTEGER NOT NULL, extra_seconds INTEGER NOT NULL, by_agent INTEGER NOT NULL,
    counts INTEGER, weight_exponent INTEGER, step INTEGER, is_whole INTEGER NOT NULL, level REAL, stored_volume REAL,
    PRIMARY KEY (series, end)
) WITHOUT ROWID;
"""

# What format 3 added to format 2.
LOGBOOK_TABLES = ("incidents", "interruptions", "meters")
LOGBOOK = """
CREATE TABLE incidents (
    meter TEXT NOT NULL,
    start INTEGER NOT NULL,
    kind TEXT NOT NULL,
    channel INTEGER NOT NULL,
    end INTEGER,
    message TEXT NOT NULL,  -- JSON: a key of the catalogue with its values, or a driver's own words
    told INTEGER NOT NULL,
    PRIMARY KEY (meter, start, kind, channel)
) WITHOUT ROWID;
CREATE TABLE interruptions (
    meter TEXT NOT NULL,
    start INTEGER NOT NULL,  -- the meter's own stamps, with no zone applied
    end INTEGER NOT NULL,
    code INTEGER,
    reason TEXT NOT NULL,
    PRIMARY KEY (meter, start, end)
) WITHOUT ROWID;
CREATE TABLE meters (
    meter TEXT PRIMARY KEY,
    model TEXT,
    watched_since INTEGER,
    log_serial TEXT,
    log_begins INTEGER,
    log_complete_until INTEGER
) WITHOUT ROWID;
"""

SCHEMA = f"""
BEGIN;
CREATE TABLE series (
    id INTEGER PRIMARY KEY,
    meter TEXT NOT NULL,
    channel INTEGER NOT NULL,
    earliest INTEGER,   -- the earliest end ever booked: from there on, Home Assistant's hours are this ledger's
    delivered INTEGER,  -- up to where format 1 had sent its rows, until the first bookings are made
    UNIQUE (meter, channel)
);

-- The evidence. Each source's observations have consecutive positions, in the order of writing.
CREATE TABLE streams (
    series INTEGER NOT NULL,
    source INTEGER NOT NULL,
    first INTEGER NOT NULL,
    last INTEGER NOT NULL,
    changed_from INTEGER,  -- the lowest position that the bookings don't know yet
    writes INTEGER NOT NULL,
    PRIMARY KEY (series, source)
) WITHOUT ROWID;
CREATE TABLE observations (
    series INTEGER NOT NULL,
    source INTEGER NOT NULL,
    page INTEGER NOT NULL,  -- of {PAGE_SLOTS} positions
    first INTEGER NOT NULL,
    data BLOB NOT NULL,
    UNIQUE (series, source, page)
);

-- Derived from the evidence. Emptying these two loses nothing.
CREATE TABLE books (
    series INTEGER PRIMARY KEY,
    terms TEXT NOT NULL,  -- a fingerprint of the rules, the zone and the weight that they were made with
    corrections TEXT NOT NULL,
    doubts TEXT NOT NULL
);
CREATE TABLE bookings (
    series INTEGER NOT NULL,
    page INTEGER NOT NULL,  -- of {PAGE_SECONDS} seconds
    data BLOB NOT NULL,
    UNIQUE (series, page)
);

-- The hours that the history topic has yet to get.
CREATE TABLE unsent (
    series INTEGER NOT NULL,
    end INTEGER NOT NULL,
    batch INTEGER NOT NULL,
    was_sent INTEGER NOT NULL,  -- in an earlier form
    PRIMARY KEY (series, end)
) WITHOUT ROWID;
{LOGBOOK}
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""

Record = TypeVar("Record", bound=NamedTuple)


class Damage(sqlite3.DatabaseError):
    """Something in the file is not as it was written, although SQLite has read it."""


def forget_books(db: sqlite3.Connection, series: int) -> None:
    """Have a series booked anew, even if a revision is under way. Its bookings stay, to show what has changed."""
    db.execute("DELETE FROM books WHERE series = ?", (series,))
    db.execute("UPDATE streams SET changed_from = first, writes = writes + 1 WHERE series = ?", (series,))


def pack(records: Sequence[NamedTuple]) -> bytes:
    """Make a page of named tuples.

    `same` holds the columns with one value, `steps` those of whole numbers as differences, and `plain` the rest.
    """
    page: dict[str, Any] = {"count": len(records), "same": {}, "steps": {}, "plain": {}}
    for name, column in zip(records[0]._fields, zip(*records, strict=True), strict=True):
        if column.count(column[0]) == len(column):
            if column[0] is not None:
                page["same"][name] = column[0]
        elif set(map(type, column)) == {int}:
            page["steps"][name] = [column[0], *map(sub, column[1:], column)]
        else:
            page["plain"][name] = column
    compressor = zlib.compressobj(wbits=12, memLevel=5)  # A page is small, and the default takes 256 kB a thread.
    return compressor.compress(json.dumps(page, separators=(",", ":")).encode()) + compressor.flush()


def unpack(data: bytes, kind: type[Record]) -> list[Record]:
    """Read a page. One that is unreadable raises Damage."""
    return list(_unpack(data, kind))


def count_in(data: bytes) -> int | None:
    """Count a page's records without decoding them. Return None if it fails its checksum."""
    try:
        return int(zlib.decompress(data).partition(b",")[0].removeprefix(b'{"count":'))
    except (zlib.error, ValueError, TypeError):
        return None


@lru_cache(maxsize=4)  # Each new hour has a channel's last few pages read many times over.
def _unpack(data: bytes, kind: type[Any]) -> list[Any]:
    try:
        page = json.loads(zlib.decompress(data))
        columns: dict[str, Iterable[object]] = {name: accumulate(steps) for name, steps in page["steps"].items()}
        columns |= page["plain"]
        filled = (columns.get(name) or repeat(page["same"].get(name), page["count"]) for name in kind._fields)
        return list(map(tuple.__new__, repeat(kind), zip(*filled, strict=True)))  # This is quicker than `_make`.
    except (zlib.error, ValueError, LookupError, TypeError) as error:
        raise Damage(f"a page is unreadable: {error}") from error
