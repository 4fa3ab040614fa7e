"""The derived side of the ledger: the reconciler's bookings as last stored, and which of them are yet to be sent."""

import json
import sqlite3
import zlib
from array import array
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import NamedTuple

from agent.history.rules.booking import Booking
from agent.history.rules.dating import FOREVER, Correction
from agent.history.rules.installations import Installation
from agent.history.rules.reconcile import Survey
from agent.history.rules.steps import Cause, Caveat
from agent.history.store.format import PAGE_SECONDS, unpack
from agent.history.store.ledger import SERIES, Extent, Key, Ledger
from agent.note import Note, VolumeRule
from agent.observation import Source

_ENDS_AT_ONCE = 1000  # A statement for each unsent hour would take a tenth of a rebuild's time.


class Summary(NamedTuple):
    """What the last reconciliation of a channel left for the next."""

    fingerprint: str  # of the rules and the channel's spec
    survey: Survey
    notes: tuple[Note, ...]
    doubts: Mapping[Source, Sequence[int]]


class Unsent(NamedTuple):
    """An hour that the history topic has yet to get."""

    batch: int
    end: int
    channel: int
    was_sent: bool  # in an earlier form


@dataclass
class Changes:
    """What one reconciliation changes in one channel's books."""

    key: Key
    seen: Mapping[Source, Extent]  # the observations that it took into account
    summary: Summary | None = None
    since: int | None = None  # the first end that differs
    counted_since: int | None = None  # the first end that differs and has a counter
    pages: dict[int, bytes | None] = field(default_factory=dict)
    # The ends of the hours for the history topic. They are arrays, because ten years of them may wait here.
    new: "array[int]" = field(default_factory=lambda: array("q"))
    revised: "array[int]" = field(default_factory=lambda: array("q"))


class Books:
    """Stores and reads bookings. Each method raises LedgerUnavailable if the ledger fails."""

    def __init__(self, ledger: Ledger) -> None:
        self.ledger = ledger
        self._transaction = ledger.database.transaction

    def bookings(self, key: Key, after: int = -FOREVER) -> Iterator[Booking]:
        """Yield the bookings that end after that instant, oldest first. No lock is held between pages."""
        page = after // PAGE_SECONDS - 1
        while found := self._page(key, "page > ? ORDER BY page", page):
            page, bookings = found
            yield from (booking for booking in bookings if booking.end > after)

    def bookings_back(self, key: Key, through: int = FOREVER) -> Iterator[Booking]:
        """Yield the bookings that end by that instant, newest first."""
        page = through // PAGE_SECONDS + 1
        while found := self._page(key, "page < ? ORDER BY page DESC", page):
            page, bookings = found
            yield from (booking for booking in reversed(bookings) if booking.end <= through)

    def bookings_at(self, key: Key, ends: Iterable[int]) -> dict[int, Booking]:
        """The bookings with these ends where they exist, and some around them, by their ends."""
        pages = (self._page(key, "page = ?", page) for page in {end // PAGE_SECONDS for end in ends})
        return {booking.end: booking for found in pages if found for booking in found[1]}

    def summary(self, key: Key) -> Summary | None:
        with self._transaction() as db:
            found = db.execute(f"SELECT terms, corrections, doubts FROM books WHERE series = {SERIES}", key).fetchone()
        try:
            return _from_row(*found)
        except (TypeError, ValueError, LookupError, AttributeError):  # It is missing or unreadable, so it is made anew.
            return None

    def earliest_ever(self, key: Key) -> int | None:
        """The earliest end that ever had a counter. From there on, Home Assistant's hours are this ledger's."""
        return self._of_series(key, "earliest")

    def delivered_by_format_1(self, key: Key) -> int | None:
        """The end up to which format 1 had sent its rows. It is None once the first bookings are made."""
        return self._of_series(key, "delivered")

    def apply(self, all_changes: Sequence[Changes]) -> None:
        """Store all of the changes, or none."""
        with self._transaction(writing=True) as db:
            for changes in all_changes:
                _apply(db, changes)

    def unsent(self, key: Key, most: int, batch: int | None) -> list[Unsent]:
        """The oldest unsent hours of the batch that has waited longest. Naming that `batch` saves a search."""
        rows = f"SELECT batch, end, ?, was_sent FROM unsent WHERE series = {SERIES} AND batch = ? ORDER BY end LIMIT ?"
        with self._transaction() as db:
            if batch is None or not (found := db.execute(rows, (key[1], *key, batch, most)).fetchall()):
                (batch,) = db.execute(f"SELECT min(batch) FROM unsent WHERE series = {SERIES}", key).fetchone()
                found = db.execute(rows, (key[1], *key, batch, most)).fetchall()
        return list(map(Unsent._make, found))

    def mark_sent(self, meter: str, rows: Sequence[Unsent]) -> None:
        """Take rows off the unsent. One that was revised on its way stays, as it is in a later batch by now."""
        with self._transaction(writing=True) as db:
            for row in rows:
                which = (meter, row.channel, row.end)
                db.execute(f"DELETE FROM unsent WHERE series = {SERIES} AND end = ? AND batch = ?", (*which, row.batch))
                if not db.rowcount:
                    db.execute(f"UPDATE unsent SET was_sent = 1 WHERE series = {SERIES} AND end = ?", which)

    def _page(self, key: Key, condition: str, page: int) -> tuple[int, list[Booking]] | None:
        with self._transaction() as db:
            query = f"SELECT page, data FROM bookings WHERE series = {SERIES} AND {condition} LIMIT 1"
            found = db.execute(query, (*key, page)).fetchone()
            return (
                (found[0], [with_caveats(own) if own.caveats else own for own in unpack(found[1], Booking)])
                if found
                else None
            )

    def _of_series(self, key: Key, column: str) -> int | None:
        with self._transaction() as db:
            found = db.execute(f"SELECT {column} FROM series WHERE id = {SERIES}", key).fetchone()
        return found[0] if found else None


def with_caveats(stored: Booking) -> Booking:
    """The booking with its caveats, of which JSON has made plain lists."""
    return stored._replace(caveats=tuple(Caveat(Cause(own[0]), *own[1:]) for own in stored.caveats or ()) or None)


def _to_row(summary: Summary) -> tuple[str, str, str]:
    installations, corrections, _ = summary.survey
    findings = {"installations": list(map(asdict, installations)), "corrections": corrections, "notes": summary.notes}
    texts = json.dumps(findings), json.dumps(summary.doubts)
    return f"{summary.fingerprint} {_checksum(*texts)}", *texts


def _from_row(terms: str, findings: str, doubts: str) -> Summary:
    fingerprint, checksum = terms.split()
    if checksum != _checksum(findings, doubts):
        raise ValueError("the summary is damaged")
    found = json.loads(findings)
    corrections = {Source(int(n)): [Correction(*own) for own in all_] for n, all_ in found["corrections"].items()}
    notes = (Note(*own) for own in found["notes"])
    return Summary(
        fingerprint,
        Survey([Installation(**own) for own in found["installations"]], corrections),
        tuple(
            note._replace(volume=VolumeRule(note.volume)) if isinstance(note.volume, str) else note for note in notes
        ),
        {Source(int(source)): positions for source, positions in json.loads(doubts).items()},
    )


def _checksum(*texts: str) -> str:
    return f"{zlib.crc32(''.join(texts).encode()):08x}"


def _apply(db: sqlite3.Cursor, changes: Changes) -> None:
    assert changes.summary is not None
    (series,) = db.execute(f"SELECT {SERIES}", changes.key).fetchone()
    if series is None:
        return  # The file was damaged and replaced meanwhile.
    db.execute("REPLACE INTO books VALUES (?, ?, ?, ?)", (series, *_to_row(changes.summary)))
    for page, data in changes.pages.items():
        if data is None:
            db.execute("DELETE FROM bookings WHERE series = ? AND page = ?", (series, page))
        else:
            db.execute(
                "INSERT INTO bookings VALUES (?, ?, ?) ON CONFLICT (series, page) DO UPDATE SET data = excluded.data",
                (series, page, data),
            )
    batch = _batch_for(db, series, min(changes.new[:1] + changes.revised[:1], default=FOREVER))
    for was_sent, ends in ((False, changes.new), (True, changes.revised)):
        for first in range(0, len(ends), _ENDS_AT_ONCE):
            db.execute(  # The grammar needs a WHERE between a SELECT and ON CONFLICT.
                "INSERT INTO unsent SELECT ?, value, ?, ? FROM json_each(?) WHERE true "
                "ON CONFLICT (series, end) DO UPDATE SET batch = excluded.batch",
                (series, batch, was_sent, json.dumps(ends[first : first + _ENDS_AT_ONCE].tolist())),
            )
    db.execute(
        "UPDATE series SET delivered = NULL, earliest = coalesce(min(earliest, ?1), earliest, ?1) WHERE id = ?2",
        (changes.counted_since, series),
    )
    db.executemany(  # What was written meanwhile stays marked.
        "UPDATE streams SET changed_from = NULL WHERE series = ? AND source = ? AND writes = ?",
        [(series, source, extent.writes) for source, extent in changes.seen.items()],
    )


def _batch_for(db: sqlite3.Cursor, series: int, first_end: int) -> int:
    """The batch for new unsent hours. Later hours join those that wait, and earlier or revised ones follow them all."""
    query = "SELECT end, batch FROM unsent WHERE series = ? ORDER BY end DESC LIMIT 1"
    end, batch = db.execute(query, (series,)).fetchone() or (-FOREVER, 0)
    if first_end <= end:
        (batch,) = db.execute("SELECT max(batch) + 1 FROM unsent WHERE series = ?", (series,)).fetchone()
    return int(batch)
