"""The hourly ledger: what is stored, and how it is read back. `database` keeps the file sound."""

import heapq
import json
import sqlite3
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict
from decimal import Decimal
from typing import Any, NamedTuple

from agent.config.schema import Settings
from agent.history.database import Database, LedgerUnavailable
from agent.meters.mark import Mark
from agent.meters.rows import Row
from agent.naming import site_id
from agent.periods import HOUR
from agent.polling.meter import Meter

FOREVER = 2**62
_PAGE = 250


class Cursor(NamedTuple):
    """Where one channel's history stands."""

    until: int  # all that could be had up to here is stored
    delivered: int  # the broker has acknowledged the rows up to here
    mark: Mark | None


class Entry(NamedTuple):
    """Rows to add, and the cursors that they were made from."""

    meter: Meter
    expected: Mapping[int, int | None]  # each channel's `until`
    rows: Sequence[Row]
    until: int


class Ledger:
    def __init__(self, settings: Settings, *, read_only: bool = False) -> None:
        path = settings.state_dir / f"{site_id(settings.mqtt.base_topic)}.history.sqlite3"
        self.database = Database(path, read_only=read_only)
        self._watchers: list[threading.Event] = []

    def watch(self) -> threading.Event:
        """An event that is set now, and whenever rows are added."""
        event = threading.Event()
        event.set()
        self._watchers.append(event)
        return event

    def cursors(self, meter: Meter) -> dict[int, Cursor]:
        """Of the configured channels that have a history."""
        with self.database.transaction() as db:
            found = db.execute("SELECT channel, until, delivered, mark FROM series WHERE meter = ?", (meter.id,))
            return {
                channel: Cursor(until, delivered, _load_mark(mark))
                for channel, until, delivered, mark in found
                if channel in meter.driver.channels
            }

    def add(self, entries: Iterable[Entry]) -> None:
        """All or nothing."""
        with self.database.transaction(writing=True) as db:
            for entry in entries:
                for channel in entry.expected:
                    _add(db, entry, channel)
        for event in self._watchers:
            event.set()

    def mark_delivered(self, ends: Mapping[tuple[str, int], int]) -> None:
        with self.database.transaction(writing=True) as db:
            db.executemany(
                "UPDATE series SET delivered = ?1 WHERE meter = ?2 AND channel = ?3 AND until >= ?1",
                [(end, meter_id, channel) for (meter_id, channel), end in ends.items()],
            )

    def rows(self, meter: Meter, channel: int, after: int, through: int = FOREVER) -> Iterator[Row]:
        """Oldest first. No lock is held between rows."""
        while True:
            with self.database.transaction() as db:
                db.row_factory = sqlite3.Row
                page = db.execute(
                    "SELECT hours.* FROM series JOIN hours ON hours.series = series.id "
                    "WHERE meter = ? AND channel = ? AND end > ? AND end <= ? ORDER BY end LIMIT ?",
                    (meter.id, channel, after, through, _PAGE),
                ).fetchall()
            yield from (_load_row(meter, channel, record) for record in page)
            if len(page) < _PAGE:
                return
            after = page[-1]["end"]


def interleave(channels: Iterable[Iterable[Row]]) -> Iterator[Row]:
    return heapq.merge(*channels, key=lambda row: (row.end, row.channel))


def _add(db: sqlite3.Cursor, entry: Entry, channel: int) -> None:
    key = (entry.meter.id, channel)
    series, until = db.execute("SELECT id, until FROM series WHERE meter = ? AND channel = ?", key).fetchone() or (
        None,
        None,
    )
    if until != entry.expected[channel]:
        raise LedgerUnavailable("the ledger changed while its next rows were being read")
    if series is None:
        series = db.execute("INSERT INTO series (meter, channel, until) VALUES (?, ?, 0)", key).lastrowid
    rows = [row for row in entry.rows if row.channel == channel]
    # A configured weight is not stored, so that correcting it corrects the past too.
    has_own_weight = not entry.meter.driver.needs_volume_weight
    db.executemany(
        "INSERT INTO hours VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
        [
            (
                *(series, row.end, row.end - row.start - HOUR, row.source == "agent"),
                *(row.counts, row.weight.adjusted() if has_own_weight else None, row.step, row.is_whole),
                *(row.level, row.stored_volume),
            )
            for row in rows
        ],
    )
    mark = json.dumps(asdict(rows[-1].mark)) if rows and rows[-1].mark else None
    db.execute("UPDATE series SET until = ?, mark = coalesce(?, mark) WHERE id = ?", (entry.until, mark, series))


def _load_mark(text: str | None) -> Mark | None:
    try:
        return Mark(**json.loads(text)) if text else None
    except (TypeError, ValueError) as error:
        raise sqlite3.DatabaseError(f"a mark is unreadable: {error}") from error


def _load_row(meter: Meter, channel: int, record: Any) -> Row:
    exponent = record["weight_exponent"]
    row = Row(
        channel,
        start=record["end"] - HOUR - record["extra_seconds"],
        end=record["end"],
        source="agent" if record["by_agent"] else "meter",
        counts=record["counts"],
        weight=meter.driver.weights.get(channel, Decimal(1)) if exponent is None else Decimal(10) ** exponent,
        step=record["step"],
        is_whole=bool(record["is_whole"]),
        level=record["level"],
        stored_volume=record["stored_volume"],
    )
    # A meter that archives its run time defines the mean over that, and the ledger doesn't hold it.
    return row if row.source == "meter" and "run_time" in meter.driver.row_fields else row.with_mean_flow()
