"""Carries all that can still be read of a damaged ledger into a new one, and finds out what could not.

Rows are taken from every page of the file, and told apart by their shape. So no header, schema or interior page is
needed to find them: the b-trees only show whether anything is missing.
"""

import contextlib
import difflib
import glob
import json
import sqlite3
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, count
from pathlib import Path
from typing import Any, NamedTuple

from agent.history.store import drafts, losses, migration
from agent.history.store.checkup import Column, check, fits, is_sound, is_text, tables_of
from agent.history.store.format import (
    FORMAT_1,
    FORMAT_VERSION,
    LOGBOOK_TABLES,
    PAGE_SLOTS,
    SCHEMA,
    Damage,
    count_in,
    pack,
    unpack,
)
from agent.history.store.ledger import Key, Slot
from agent.history.store.logbook import Kind, Told
from agent.history.store.losses import Loss
from agent.history.store.raw_file import RawFile, Row
from agent.language import Text, to_stored
from agent.observation import Continuity, Observation, Source
from agent.periods import HOUR, from_seconds, to_seconds, to_stamp
from agent.settings import Settings

Place = tuple[int, int, int]  # of a page of observations: its series, its source and its number

_NUMBER, _NAME = Column("", "INTEGER", is_required=True), Column("", "TEXT", is_required=True)
_SERIES_INDEX, _OBSERVATIONS_INDEX = "sqlite_autoindex_series_1", "sqlite_autoindex_observations_1"
_BOOKINGS_INDEX = "sqlite_autoindex_bookings_1"
_SOURCES = frozenset(Source)
_TABLES, _OLD_TABLES = tables_of(SCHEMA), tables_of(FORMAT_1)
# An index has its columns, and then the rowid.
_WITHOUT_ROWID: Mapping[str, Sequence[Column]] = {
    **{table: _TABLES[table] for table in ("streams", "unsent", *LOGBOOK_TABLES)},
    _SERIES_INDEX: (_NAME, _NUMBER, _NUMBER),
    _BOOKINGS_INDEX: (_NUMBER,) * 3,
    "hours": _OLD_TABLES["hours"],
}
_WITH_ROWID = {table: _TABLES[table] for table in ("observations", "bookings", "series")}
_WITH_ROWID["old series"] = _OLD_TABLES["series"]


class _Ending(NamedTuple):
    """All that a salvage reads of a booking."""

    end: int


def replace_file(path: Path, settings: Settings, now: float) -> tuple[Path, list[Loss]]:
    """Put what can be read of the damaged file in its place. Return where that file is kept, and what was lost."""
    with drafts.replacing(path) as new:
        lost = _salvage(path, new, settings)
        check(new, FORMAT_VERSION)  # A result that is unsound itself would be salvaged again and again.
        earlier = sorted(path.parent.glob(f"{glob.escape(path.name)}.damaged-*[0-9]"))
        kept = drafts.keep(path, chain(earlier, (Path(f"{path}.damaged-{n}") for n in count(round(now * 1e9)))))
        losses.record(settings, kept, lost)
        with contextlib.suppress(FileNotFoundError):  # SQLite would play a journal into the new file.
            Path(f"{path}-journal").rename(f"{kept}-journal")
    return kept, lost


def _salvage(path: Path, new: sqlite3.Connection, settings: Settings) -> list[Loss]:
    """Fill an empty database from the damaged file, and return what was lost."""
    with path.open("rb") as file:
        wreck = _Wreck(RawFile(file))
        if len(wreck.rows["hours"]) > len(wreck.rows["streams"]) + len(wreck.rows[_OBSERVATIONS_INDEX]):
            return _salvage_format_1(wreck, new, settings)
        new.executescript(SCHEMA)
        with new:
            return _Salvage(wreck, new, settings).run()


class _Wreck:
    """The rows of a damaged file by their tables, and which tables are whole. Pages of data stay on the disk."""

    def __init__(self, file: RawFile) -> None:
        self._file = file
        self._roots = self._find_roots()
        self._broken: set[str] = set()
        self._reached: dict[int, None] = {}
        for table, root in self._roots.items():
            for number, node in file.tree(root):
                self._reached[number] = None
                if not node.is_whole or any(_table_of(row) not in (table, f"old {table}") for row in node.rows):
                    self._broken.add(table)
        self.rows: defaultdict[str | None, list[Row]] = defaultdict(list)
        for its_table, row in self.scan():
            if its_table not in ("observations", "bookings"):
                self.rows[its_table].append(row)

    def scan(self) -> Iterator[tuple[str | None, Row]]:
        """Yield every row with its table. Those that no tree leads to come last, as they may be out of date."""
        for number in chain(self._reached, (number for number in self._file.pages if number not in self._reached)):
            for row in self._file.node(number).rows:
                if (table := _table_of(row)) != "unsent" or number in self._reached:
                    yield table, row

    def is_whole(self, table: str) -> bool:
        """Whether all of a table's rows were found. Format 2 had no logbook to lose."""
        return table not in self._broken and (table in self._roots or table in LOGBOOK_TABLES)

    def _find_roots(self) -> dict[str, int]:
        """Each tree's first page by the file's schema, or else where a new ledger has it."""
        nodes = [node for _, node in self._file.tree(1)]
        with contextlib.closing(sqlite3.connect(":memory:")) as fresh:
            fresh.executescript(SCHEMA)
            usual = fresh.execute("SELECT name, rootpage FROM sqlite_master").fetchall()
        roots = {} if all(node.is_whole for node in nodes) else dict(usual)
        for row in chain.from_iterable(node.rows for node in nodes):
            match row.values:
                case (_, str(name), _, int(root), _):
                    roots[name] = root
        return roots


def _table_of(row: Row) -> str | None:
    shapes = _WITHOUT_ROWID if row.rowid is None else _WITH_ROWID
    table = next((table for table, columns in shapes.items() if fits(row.values, columns)), None)
    return _OBSERVATIONS_INDEX if table == "unsent" and row.values[1] in _SOURCES else table  # They have one shape.


class _Salvage:
    """One salvage of a ledger in format 2 or later."""

    def __init__(self, wreck: _Wreck, new: sqlite3.Connection, settings: Settings) -> None:
        self._wreck = wreck
        self._new = new
        self._settings = settings
        self._losses: list[Loss] = []
        self._streams = {row.values[:2]: row.values[2:] for row in wreck.rows["streams"]}
        self._indexed: dict[int | None, Place] = {r.values[3]: r.values[:3] for r in wreck.rows[_OBSERVATIONS_INDEX]}
        self._left_out: list[Place] = []  # of the pages that were found, and could not be used
        self._remembers_configuration = False

    def run(self) -> list[Loss]:
        self._carry_pages()
        keys = self._carry_series()
        for (series, source), pages in sorted(self._expected_pages().items()):
            if series in keys and source in _SOURCES:
                self._mend_stream(series, keys[series], Source(source), pages)
        if not any(map(self._wreck.is_whole, ("observations", _OBSERVATIONS_INDEX, "streams"))):
            self._losses.append(Loss("readings"))
        self._carry_unsent()
        self._carry_logbook()
        # The header is not trusted for the format. What sets format 4 apart shows in the readings.
        self._new.execute(f"PRAGMA user_version = {FORMAT_VERSION if self._remembers_configuration else 3}")
        return self._losses

    def _carry_pages(self) -> None:
        """Copy the pages of observations and bookings that pass their checksums."""
        booked = {row.values[2]: row.values[:2] for row in self._wreck.rows[_BOOKINGS_INDEX]}
        disputed = []
        for table, (rowid, values) in self._wreck.scan():
            if table == "bookings" and booked.get(rowid, values[:2]) == values[:2] and count_in(values[2]):
                self._new.execute("INSERT OR IGNORE INTO bookings VALUES (?, ?, ?)", values)
            elif table == "observations" and self._indexed.get(rowid, values[:3]) != values[:3]:
                disputed.append((rowid, values))
            elif table == "observations" and not self._put(values[:3], *values[3:]):
                self._left_out.append(values[:3])
        for rowid, values in disputed:  # Of the row and its index entry, the one that fills a hole is right.
            places = (self._indexed.pop(rowid, values[:3]), values[:3])
            likely = [place for place in places if self._is_in_a_stream(place)]
            if not any(self._put(place, *values[3:]) for place in likely):
                self._left_out += likely

    def _put(self, place: Place, first: int, data: bytes) -> bool:
        """Store a page of observations, unless it is unreadable or its place is taken. Return whether it was stored."""
        try:
            observations = unpack(data, Observation)
        except Damage:
            return False
        if place[1] not in _SOURCES:
            return False
        self._remembers_configuration |= any(observation.model for observation in observations)
        query = "INSERT OR IGNORE INTO observations VALUES (?, ?, ?, ?, ?)"
        return self._new.execute(query, (*place, first, data)).rowcount > 0

    def _is_in_a_stream(self, place: Place) -> bool:
        first, last, *_ = self._streams.get(place[:2], (0, -1))
        return bool(first // PAGE_SLOTS <= place[2] <= last // PAGE_SLOTS)

    def _carry_series(self) -> dict[int, Key]:
        """Name each series by its row or its index entry. One with neither gets an id that `former_id` can take."""
        new, rows, entries = self._new, self._wreck.rows["series"], self._wreck.rows[_SERIES_INDEX]
        used = {series for (series,) in new.execute("SELECT DISTINCT series FROM observations")}
        used |= {series for series, _ in self._streams}
        dates = {row.rowid: row.values[3:] for row in rows}
        names: list[tuple[Any, ...]] = [(row.rowid, *row.values[1:3]) for row in rows]
        names += [(entry.values[2], *entry.values[:2]) for entry in entries]
        names.sort(key=lambda name: (name[0] not in used, not self._is_configured(*name[1:])))
        for name in names:
            new.execute(
                "INSERT OR IGNORE INTO series VALUES (?, ?, ?, ?, ?)", (*name, *dates.get(name[0], (None,) * 2))
            )
        nameless = "SELECT DISTINCT series FROM observations WHERE series NOT IN (SELECT id FROM series)"
        for (series,) in new.execute(nameless).fetchall():
            new.execute("INSERT INTO series (id, meter, channel) VALUES (?, ?, 1)", (series, f"lost_{series}"))
            self._losses.append(Loss("name", f"lost_{series}"))
        new.execute("DELETE FROM bookings WHERE series NOT IN (SELECT id FROM series)")
        for series, data, _ in new.execute("SELECT series, data, min(page) FROM bookings GROUP BY series").fetchall():
            earliest = unpack(data, _Ending)[0].end
            new.execute("UPDATE series SET earliest = ? WHERE id = ? AND earliest IS NULL", (earliest, series))
        return {series: (meter, channel) for series, meter, channel, *_ in new.execute("SELECT * FROM series")}

    def _is_configured(self, meter_id: str, channel: int) -> bool:
        return meter_id in self._settings.meters and channel in self._settings.meters[meter_id].channel_numbers

    def _expected_pages(self) -> dict[tuple[int, int], range]:
        """The pages that each stream had, by the first of three witnesses that is whole, or else by all of them."""
        places: list[Place] = self._new.execute("SELECT series, source, page FROM observations").fetchall()
        by_index = list(self._indexed.values())
        by_extent = [(*stream, end // PAGE_SLOTS) for stream, extent in self._streams.items() for end in extent[:2]]
        if self._wreck.is_whole("observations"):
            places += self._left_out
        else:
            places += by_index if self._wreck.is_whole(_OBSERVATIONS_INDEX) else by_index + by_extent
        pages = defaultdict(list)
        for series, source, page in places:
            pages[series, source].append(page)
        return {stream: range(min(own), max(own) + 1) for stream, own in pages.items()}

    def _mend_stream(self, series: int, key: Key, source: Source, expected: range) -> None:
        """Make a stream's positions consecutive again, and note each stretch that is lost.

        A hole is filled with blanks. What is lost at an end is left off, since a download goes on from the entry there.
        """
        stream = (series, source)
        query = "SELECT page, first, data FROM observations WHERE series = ? AND source = ? ORDER BY page"
        start, before = 0, None
        for page, stored_first, data in self._new.execute(query, stream).fetchall():
            observations = unpack(data, Observation)
            first = _first_position(page, stored_first, len(observations))
            slots = list(enumerate(observations, first))
            if before is None:
                start = first
            has_hole = first > before[0] + 1 if before else page > expected.start
            if has_hole:
                self._note_loss(key, source, before and before[1], observations[0])
                if observations[0].continuity == Continuity.WATCHED:  # That was since an observation that is gone.
                    slots[0] = first, observations[0]._replace(continuity=None)
            if slots[0] != (stored_first, observations[0]):
                self._write(stream, slots, replacing=True)
            if before:
                self._write(stream, list(_blanks(source, before, slots[0])))
            before = slots[-1]
        if before is None or before[0] // PAGE_SLOTS < expected[-1]:
            self._note_loss(key, source, before and before[1], None)
            if before and source is Source.LIVE:  # The blank keeps the next reading from following on this one.
                self._write(stream, [before := (before[0] + 1, Observation())])
        if before:
            # A count of writes that differs keeps a revision that is under way from passing for up to date.
            writes = self._streams[stream][3] % 2**32 + 1 if stream in self._streams else 0
            self._new.execute(
                "INSERT INTO streams VALUES (?, ?, ?, ?, ?, ?)", (*stream, start, before[0], start, writes)
            )

    def _write(self, stream: tuple[int, int], slots: Sequence[Slot], *, replacing: bool = False) -> None:
        """Store slots in their pages, beside what those hold or in its place."""
        pages: defaultdict[int, dict[int, Observation]] = defaultdict(dict)
        for position, observation in slots:
            pages[position // PAGE_SLOTS][position] = observation
        for page, own in pages.items():
            query = "SELECT first, data FROM observations WHERE series = ? AND source = ? AND page = ?"
            if not replacing and (found := self._new.execute(query, (*stream, page)).fetchone()):
                own |= dict(enumerate(unpack(found[1], Observation), found[0]))
            data = pack([own[position] for position in sorted(own)])
            self._new.execute("REPLACE INTO observations VALUES (?, ?, ?, ?, ?)", (*stream, page, min(own), data))

    def _note_loss(self, key: Key, source: Source, before: Observation | None, after: Observation | None) -> None:
        dates = [side.date if side else None for side in (before, after)]
        if source is Source.LIVE:
            dates = [date and self._stamp(key[0], date) for date in dates]
        self._losses.append(Loss(source.name.lower(), *key, *dates))

    def _stamp(self, meter_id: str, instant: int) -> int:
        return to_seconds(to_stamp(instant, self._settings.zone_of(meter_id)))

    def _carry_unsent(self) -> None:
        rows = [row.values for row in self._wreck.rows["unsent"]]
        self._new.executemany("INSERT OR IGNORE INTO unsent VALUES (?, ?, ?, ?)", rows)
        if not self._wreck.is_whole("unsent"):  # Any hour may have been waiting, so all are booked and sent again.
            self._new.execute("DELETE FROM bookings")

    def _carry_logbook(self) -> None:
        for table in LOGBOOK_TABLES:
            is_whole = self._wreck.is_whole(table)
            for _, row in self._wreck.rows[table]:
                mended = _mended(table, row)
                if not is_sound(table, mended):
                    is_whole = False
                    continue
                is_new = self._new.execute(f"INSERT OR IGNORE INTO {table} VALUES ({_marks(row)})", mended).rowcount
                if is_new and table == "incidents" and not is_text(row[5]):
                    start, end = (time and self._stamp(row[0], time) for time in (row[1], row[4] or row[1]))
                    self._losses.append(Loss("wording", row[0], row[3] or None, start, end))
                elif is_new and table == "interruptions" and not is_text(row[4]):
                    self._losses.append(Loss("wording", row[0], None, row[1], max(row[1:3])))
            if not is_whole:
                self._losses.append(Loss(table))
        if Loss("interruptions") in self._losses:  # The meters' logs are read again, and what they lack is marked.
            self._new.execute("UPDATE meters SET log_complete_until = NULL")


def _first_position(page: int, stored: int, length: int) -> int:
    """Where a page's observations begin. They reach to one of its ends, as a stream grows both ways from position 0."""
    from_start, to_end = page * PAGE_SLOTS, (page + 1) * PAGE_SLOTS - length
    if stored in (from_start, to_end):
        return stored
    return from_start if page >= 0 else to_end


def _blanks(source: Source, before: Slot, after: Slot) -> Iterator[Slot]:
    """Yield the blanks between two slots. Those of an archive get the dates by which they can be asked for again."""
    date, until = (None, 0) if source is Source.LIVE else (before[1].date, after[1].date or 0)
    for position in range(before[0] + 1, after[0]):
        date = date and to_seconds(source.period.shift(from_seconds(date), 1))
        yield position, Observation(date, after[1].serial) if date and date < until else Observation()


def _mended(table: str, row: tuple[Any, ...]) -> tuple[Any, ...]:
    """Put right what a flipped bit can do to a row of the logbook."""

    def legible(stored: str) -> str:
        return stored if is_text(stored) else json.dumps(to_stored(Text("ledger.unreadable")))

    match table, row:
        case "incidents", (meter, start, kind, channel, end, message, told):
            kind = next(iter(difflib.get_close_matches(kind, list(Kind), 1)), kind)
            told = told if told in list(Told) else Told.ALL if end else Told.START
            return meter, start, kind, channel, end, legible(message), told
        case "interruptions", (*others, reason):
            return *others, legible(reason)
    return row


def _marks(row: Sequence[object]) -> str:
    return ", ".join("?" * len(row))


def _salvage_format_1(wreck: _Wreck, new: sqlite3.Connection, settings: Settings) -> list[Loss]:
    """Put the rows of format 1 together again, and migrate them."""
    with contextlib.closing(sqlite3.connect(":memory:")) as old:
        old.executescript(FORMAT_1)
        series = [(row.rowid, *row.values[1:]) for row in wreck.rows["old series"]]
        series += [(row.values[2], *row.values[:2], 0, 0, None) for row in wreck.rows[_SERIES_INDEX]]
        old.executemany("INSERT OR IGNORE INTO series VALUES (?, ?, ?, ?, ?, ?)", series)
        for _, row in wreck.rows["hours"]:
            old.execute(f"INSERT OR IGNORE INTO hours VALUES ({_marks(row)})", row)
        is_named = not old.execute("SELECT 1 FROM hours WHERE series NOT IN (SELECT id FROM series)").fetchone()
        is_whole = wreck.is_whole("hours")
        if not is_whole:  # After a hole, a row's own step is not all that the counter moved.
            old.execute(
                "UPDATE hours SET is_whole = 0, step = counts - counts_before FROM (SELECT series AS own, end AS at, "
                "lag(end) OVER past AS end_before, lag(counts) OVER past AS counts_before FROM hours "
                "WINDOW past AS (PARTITION BY series ORDER BY end)) WHERE (series, end) = (own, at) "
                "AND is_whole AND end - extra_seconds - ? > end_before AND counts >= counts_before",
                (HOUR,),
            )
        migration.convert(old, new, settings)
    return [] if is_whole and is_named else [Loss("readings")]
