"""The derived side of the ledger: the reconciler's bookings as last stored, and which of them are yet to be sent."""

import json
import sqlite3
from array import array
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from agent.history.rules.booking import Booking
from agent.history.rules.dating import FOREVER, Correction
from agent.history.rules.reconcile import Corrections
from agent.history.store.format import PAGE_SECONDS, unpack
from agent.history.store.ledger import SERIES, Extent, Key, Ledger
from agent.observation import Source


class Summary(NamedTuple):
    """What the last reconciliation of a channel left for the next."""

    terms: str
    corrections: Corrections
    doubts: Mapping[Source, Sequence[int]]


class Unsent(NamedTuple):
    batch: int
    end: int
    channel: int
    was_sent: bool


@dataclass
class Changes:
    """To one channel's books."""

    key: Key
    seen: Mapping[Source, Extent]
    summary: Summary | None = None
    since: int | None = None  # the first end that differs
    pages: dict[int, bytes | None] = field(default_factory=dict)
    # Ends for the history topic. Arrays, because ten years of them may wait here.
    new: "array[int]" = field(default_factory=lambda: array("q"))
    revised: "array[int]" = field(default_factory=lambda: array("q"))


class Books:
    def __init__(self, ledger: Ledger) -> None:
        self.ledger = ledger
        self._transaction = ledger.database.transaction

    def bookings(self, key: Key, after: int = -FOREVER) -> Iterator[Booking]:
        """Those that end later, oldest first. No lock is held between pages."""
        page = after // PAGE_SECONDS - 1
        while found := self._page(key, "page > ? ORDER BY page", page):
            page, bookings = found
            yield from (booking for booking in bookings if booking.end > after)

    def bookings_back(self, key: Key, through: int = FOREVER) -> Iterator[Booking]:
        """Those that end no later, newest first."""
        page = through // PAGE_SECONDS + 1
        while found := self._page(key, "page < ? ORDER BY page DESC", page):
            page, bookings = found
            yield from (booking for booking in reversed(bookings) if booking.end <= through)

    def bookings_at(self, key: Key, ends: Iterable[int]) -> dict[int, Booking]:
        """By their ends: these where they exist, and some around them."""
        pages = (self._page(key, "page = ?", page) for page in {end // PAGE_SECONDS for end in ends})
        return {booking.end: booking for found in pages if found for booking in found[1]}

    def summary(self, key: Key) -> Summary | None:
        with self._transaction() as db:
            found = db.execute(f"SELECT terms, corrections, doubts FROM books WHERE series = {SERIES}", key).fetchone()
        try:
            terms, corrections, doubts = found[0], json.loads(found[1]), json.loads(found[2])
            return Summary(
                terms,
                {Source(int(source)): [Correction(*own) for own in all_] for source, all_ in corrections.items()},
                {Source(int(source)): positions for source, positions in doubts.items()},
            )
        except (TypeError, ValueError):  # there is none, or it is unreadable. Either way it is made anew
            return None

    def earliest_ever(self, key: Key) -> int | None:
        return self._of_series(key, "earliest")

    def delivered_by_format_1(self, key: Key) -> int | None:
        return self._of_series(key, "delivered")

    def apply(self, all_changes: Sequence[Changes]) -> None:
        """All or nothing."""
        with self._transaction(writing=True) as db:
            for changes in all_changes:
                _apply(db, changes)

    def unsent(self, key: Key, most: int, batch: int | None) -> list[Unsent]:
        """Oldest first, from the batch that has waited longest. Naming it saves a search, while it lasts."""
        rows = f"SELECT batch, end, ?, was_sent FROM unsent WHERE series = {SERIES} AND batch = ? ORDER BY end LIMIT ?"
        with self._transaction() as db:
            if batch is None or not (found := db.execute(rows, (key[1], *key, batch, most)).fetchall()):
                (batch,) = db.execute(f"SELECT min(batch) FROM unsent WHERE series = {SERIES}", key).fetchone()
                found = db.execute(rows, (key[1], *key, batch, most)).fetchall()
        return list(map(Unsent._make, found))

    def mark_sent(self, meter: str, rows: Sequence[Unsent]) -> None:
        """A row that was revised on its way stays, as it is in a later batch by now."""
        with self._transaction(writing=True) as db:
            for row in rows:
                which = (meter, row.channel, row.end)
                db.execute(f"DELETE FROM unsent WHERE series = {SERIES} AND end = ? AND batch = ?", (*which, row.batch))
                db.execute(f"UPDATE unsent SET was_sent = 1 WHERE series = {SERIES} AND end = ?", which)

    def _page(self, key: Key, condition: str, page: int) -> tuple[int, list[Booking]] | None:
        with self._transaction() as db:
            query = f"SELECT page, data FROM bookings WHERE series = {SERIES} AND {condition} LIMIT 1"
            found = db.execute(query, (*key, page)).fetchone()
            return (found[0], unpack(found[1], Booking)) if found else None

    def _of_series(self, key: Key, column: str) -> int | None:
        with self._transaction() as db:
            found = db.execute(f"SELECT {column} FROM series WHERE id = {SERIES}", key).fetchone()
        return found[0] if found else None


def _apply(db: sqlite3.Cursor, changes: Changes) -> None:
    assert changes.summary is not None
    if (found := db.execute(f"SELECT {SERIES}", changes.key).fetchone()[0]) is None:
        return  # the file was damaged and replaced meanwhile
    series, (terms, corrections, doubts) = found, changes.summary
    db.execute("REPLACE INTO books VALUES (?, ?, ?, ?)", (series, terms, json.dumps(corrections), json.dumps(doubts)))
    for page, data in changes.pages.items():
        if data is None:
            db.execute("DELETE FROM bookings WHERE series = ? AND page = ?", (series, page))
        else:
            db.execute(
                "INSERT INTO bookings VALUES (?, ?, ?) ON CONFLICT (series, page) DO UPDATE SET data = excluded.data",
                (series, page, data),
            )
    batch = _batch_for(db, series, min(changes.new[:1] + changes.revised[:1], default=FOREVER))
    for was_sent, ends in enumerate((changes.new, changes.revised)):
        db.executemany(
            "INSERT INTO unsent VALUES (?, ?, ?, ?) ON CONFLICT (series, end) DO UPDATE SET batch = excluded.batch",
            ((series, end, batch, was_sent) for end in ends),
        )
    db.execute(
        "UPDATE series SET delivered = NULL, earliest = coalesce(min(earliest, ?1), earliest, ?1) WHERE id = ?2",
        (changes.since, series),
    )
    db.executemany(  # what was written meanwhile stays marked
        "UPDATE streams SET changed_from = NULL WHERE series = ? AND source = ? AND writes = ?",
        [(series, source, extent.writes) for source, extent in changes.seen.items()],
    )


def _batch_for(db: sqlite3.Cursor, series: int, first_end: int) -> int:
    """Later hours join those that wait. Earlier or revised ones come after them all."""
    query = "SELECT end, batch FROM unsent WHERE series = ? ORDER BY end DESC LIMIT 1"
    end, batch = db.execute(query, (series,)).fetchone() or (-FOREVER, 0)
    if first_end <= end:
        (batch,) = db.execute("SELECT max(batch) + 1 FROM unsent WHERE series = ?", (series,)).fetchone()
    return int(batch)
