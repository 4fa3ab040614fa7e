"""The ledger's evidence: each channel's observations, by source and in the order of writing."""

import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

from agent.clock import Clock
from agent.history.store.database import Database, LedgerUnavailable
from agent.history.store.format import PAGE_SLOTS, pack, unpack
from agent.observation import Observation, Source
from agent.settings import Settings

Key = tuple[str, int]  # a meter's id and a channel
Slot = tuple[int, Observation]  # with its position

SERIES = "(SELECT id FROM series WHERE meter = ? AND channel = ?)"


class Extent(NamedTuple):
    """The positions that one source of one channel fills."""

    first: int
    last: int
    changed_from: int | None  # the lowest position that the bookings do not know yet
    writes: int  # so far, which shows the bookkeeper whether there was one while it worked


class Addition(NamedTuple):
    """Observations to store in a row, for one source of one channel."""

    key: Key
    source: Source
    observations: Sequence[Observation]
    # The position of the first. They may replace others or come before them. None puts them after the last.
    position: int | None = None
    changes_nothing: bool = False  # that the reconciler looks at


class Ledger:
    """Stores and reads observations. Each method raises LedgerUnavailable if the file fails."""

    def __init__(self, settings: Settings, clock: Clock | None = None, *, only_reading: str | None = None) -> None:
        self.database = Database(settings, clock or Clock(), only_reading=only_reading)

    def add(self, additions: Iterable[Addition]) -> None:
        """Store all of the additions, or none."""
        with self.database.transaction(writing=True) as db:
            for addition in additions:
                store(db, addition)

    def keys(self) -> list[Key]:
        """Every meter and channel that has history, whether it is configured or not."""
        with self.database.transaction() as db:
            found = db.execute("SELECT meter, channel FROM series").fetchall()
        return sorted({(self.database.renames.get(meter, meter), channel) for meter, channel in found})

    def extents(self, key: Key) -> dict[Source, Extent]:
        with self.database.transaction() as db:
            return _extents(db, key)

    def read(self, key: Key, source: Source, first: int, last: int) -> Iterator[Slot]:
        """Yield the observations from one position to another inclusive. No lock is held between pages."""
        for page in range(first // PAGE_SLOTS, last // PAGE_SLOTS + 1):
            slots = self._page(key, source, page)
            is_inside = first <= page * PAGE_SLOTS and (page + 1) * PAGE_SLOTS <= last
            yield from slots if is_inside else (slot for slot in slots if first <= slot[0] <= last)

    def read_back(self, key: Key, source: Source, first: int, last: int) -> Iterator[Slot]:
        """Yield the same as `read`, newest first."""
        for page in reversed(range(first // PAGE_SLOTS, last // PAGE_SLOTS + 1)):
            yield from (slot for slot in reversed(self._page(key, source, page)) if first <= slot[0] <= last)

    def _page(self, key: Key, source: Source, page: int) -> list[Slot]:
        with self.database.transaction() as db:
            return _page(db, key, source, page)


def store(db: sqlite3.Cursor, addition: Addition) -> None:
    """Write one addition within the caller's transaction."""
    key, source, observations, position, changes_nothing = addition
    if not observations:
        return
    db.execute("INSERT OR IGNORE INTO series (meter, channel) VALUES (?, ?)", key)
    first, last, changed_from, writes = _extents(db, key).get(source, Extent(0, -1, None, 0))
    position = last + 1 if position is None else position
    if not first - len(observations) <= position <= last + 1:
        raise LedgerUnavailable("the ledger changed while its next entries were being read")
    if source is Source.LIVE and _page(db, key, source, last // PAGE_SLOTS)[-1:] == [(position - 1, Observation())]:
        # That blank stands for readings that were lost, so the counter was not followed from any that is still there.
        observations = [observations[0]._replace(continuity=None), *observations[1:]]
    for page, news in groupby(enumerate(observations, position), lambda slot: slot[0] // PAGE_SLOTS):
        slots = sorted((dict(_page(db, key, source, page)) | dict(news)).items())
        db.execute(
            f"INSERT INTO observations VALUES ({SERIES}, ?, ?, ?, ?) "
            "ON CONFLICT (series, source, page) DO UPDATE SET first = excluded.first, data = excluded.data",
            (*key, source, page, slots[0][0], pack([observation for _, observation in slots])),
        )
    if not changes_nothing:
        changed_from = position if changed_from is None else min(position, changed_from)
        writes += 1
    extent = Extent(min(first, position), max(last, position + len(observations) - 1), changed_from, writes)
    db.execute(f"REPLACE INTO streams VALUES ({SERIES}, ?, ?, ?, ?, ?)", (*key, source, *extent))


def _extents(db: sqlite3.Cursor, key: Key) -> dict[Source, Extent]:
    found = db.execute(f"SELECT source, first, last, changed_from, writes FROM streams WHERE series = {SERIES}", key)
    return {Source(source): Extent(*extent) for source, *extent in found}


def _page(db: sqlite3.Cursor, key: Key, source: Source, page: int) -> list[Slot]:
    query = f"SELECT first, data FROM observations WHERE series = {SERIES} AND source = ? AND page = ?"
    found = db.execute(query, (*key, source, page)).fetchone()
    return list(enumerate(unpack(found[1], Observation), found[0])) if found else []
