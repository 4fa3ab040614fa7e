"""Looks a ledger over for damage, beyond what SQLite sees itself: checksums, positions and stored texts."""

import contextlib
import json
import sqlite3
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

from agent.history.store.format import FORMAT_1, LOGBOOK_TABLES, PAGE_SLOTS, SCHEMA, Damage, count_in, forget_books
from agent.history.store.logbook import Kind, Told
from agent.language import from_stored
from agent.periods import DAY

_EARLIEST, _LATEST = -1900 * 365 * DAY, 8000 * 365 * DAY  # of the times that a date can be made of
_TYPES: dict[str, tuple[type, ...]] = {"INTEGER": (int, float), "REAL": (int, float), "TEXT": (str,), "BLOB": (bytes,)}


class Column(NamedTuple):
    name: str
    type: str
    is_required: bool

    def admits(self, value: object) -> bool:
        return not self.is_required if value is None else isinstance(value, _TYPES[self.type])


@cache
def tables_of(schema: str) -> Mapping[str, Sequence[Column]]:
    """The columns of each table that a schema makes."""
    with contextlib.closing(sqlite3.connect(":memory:")) as db:
        db.executescript(schema)
        return _tables(db)


def check_schema(db: sqlite3.Connection, version: int) -> None:
    """Raise Damage unless the file has the tables of its format."""
    expected = {} if version == 0 else dict(tables_of(FORMAT_1 if version == 1 else SCHEMA))
    found = _tables(db)
    for table in LOGBOOK_TABLES if version == 2 else ():
        del expected[table]
    known = found.keys() & {*tables_of(FORMAT_1), *tables_of(SCHEMA)}
    if version < 0 or {table: found[table] for table in known} != expected:
        raise Damage(f"its tables are not those of format {version}")


def check(db: sqlite3.Connection, version: int) -> None:
    """Raise Damage, or SQLite's own error, if anything is unsound but the content of the books."""
    check_schema(db, version)
    if (verdict := db.execute("PRAGMA integrity_check(1)").fetchone()[0]) != "ok":
        raise Damage(" ".join(verdict.split()))
    if version >= 2:
        _check_observations(db)
        for table in ("series", "streams", "unsent"):
            _check_rows(table, db.execute(f"SELECT * FROM {table}"))
    if version >= 3:
        check_logbook(db)


def check_logbook(db: sqlite3.Connection, meter_id: str | None = None) -> None:
    """Raise Damage if a row of one meter's logbook is unreadable, or of any meter's."""
    for table in LOGBOOK_TABLES:
        query = f"SELECT * FROM {table} WHERE meter = ?" if meter_id else f"SELECT * FROM {table} WHERE ? IS NULL"
        _check_rows(table, db.execute(query, (meter_id,)))


def drop_damaged_books(db: sqlite3.Connection) -> bool:
    """Delete what is unreadable of the books, and have those channels booked again. Return whether there was any."""
    pages = db.execute("SELECT series, page, CAST(data AS BLOB) FROM bookings")
    bad_pages = [(series, page) for series, page, data in pages if count_in(data) is None]
    books = db.execute("SELECT series, CAST(terms AS BLOB), CAST(corrections AS BLOB), CAST(doubts AS BLOB) FROM books")
    affected = {series for series, *summary in books if not _is_summary(*summary)} | {page[0] for page in bad_pages}
    with db:
        for page in bad_pages:
            db.execute("DELETE FROM bookings WHERE series = ? AND page = ?", page)
        for series in affected:
            forget_books(db, series)
    return bool(affected)


def fits(values: Sequence[object], columns: Sequence[Column]) -> bool:
    return len(values) == len(columns) and all(map(Column.admits, columns, values))


def is_sound(table: str, row: Sequence[Any]) -> bool:
    """Whether the code that reads a table can make sense of this row of it."""
    if not fits(row, tables_of(SCHEMA)[table]):
        return False
    match table, row:
        case "incidents", (_, start, kind, _, end, message, told):
            return _are_times(start, end) and kind in list(Kind) and told in list(Told) and is_text(message)
        case "interruptions", (_, start, end, _, reason):
            return _are_times(start, end) and is_text(reason)
        case "meters", (_, _, watched_since, _, *log):
            return _are_times(watched_since, *log)
    return True


def is_text(stored: str) -> bool:
    """Whether a stored message can be put into words. An open incident's may come with when it was last seen."""
    try:
        content = json.loads(stored)
        message, last_seen = content if isinstance(content, list) else (content, None)
        return isinstance(from_stored(message), str | None) and _are_times(last_seen)
    except (ValueError, LookupError, TypeError, AttributeError):
        return False


def _tables(db: sqlite3.Connection) -> dict[str, list[Column]]:
    query = """SELECT t.name, c.name, c.type, c."notnull" FROM sqlite_master t, pragma_table_info(t.name, 'main') c"""
    tables: dict[str, list[Column]] = {}
    for table, name, kind, is_required in db.execute(f"{query} WHERE t.type = 'table'"):
        tables.setdefault(table, []).append(Column(name, kind, bool(is_required)))
    return tables


def _check_rows(table: str, rows: Iterable[Sequence[object]]) -> None:
    if not all(is_sound(table, row) for row in rows):
        raise Damage(f"a row of its {table} is unreadable")


def _check_observations(db: sqlite3.Connection) -> None:
    """Check that every page passes its checksum, and that the pages fill exactly the positions of their streams."""
    filled: dict[tuple[int, int], tuple[int, int]] = {}
    for series, source, page, first, data in db.execute("SELECT * FROM observations ORDER BY series, source, page"):
        if (count := count_in(data)) is None or not isinstance(first, int):
            raise Damage("a page of observations is unreadable")
        start, last = filled.get((series, source), (first, first - 1))
        if first != last + 1 or not first // PAGE_SLOTS == page == (last + count) // PAGE_SLOTS:
            raise Damage("a page of observations is out of place")
        filled[series, source] = start, last + count
    query = "SELECT series, source, first, last FROM streams JOIN series ON id = series"
    if filled != {(series, source): (first, last) for series, source, first, last in db.execute(query)}:
        raise Damage("observations are missing")


def _is_summary(terms: bytes, corrections: bytes, doubts: bytes) -> bool:
    try:
        terms.decode(), json.loads(corrections.decode()), json.loads(doubts.decode())
    except ValueError:
        return False
    return True


def _are_times(*times: float | None) -> bool:
    return all(_EARLIEST < time < _LATEST for time in times if time is not None)
