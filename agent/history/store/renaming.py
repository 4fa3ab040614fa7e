"""Passes a meter's history from its `former_id` to its id, and joins the two if both have some."""

import heapq
import math
import sqlite3
from collections import defaultdict
from collections.abc import Iterator, Sequence

from agent.history.store.format import LOGBOOK_TABLES, forget_books, unpack
from agent.history.store.ledger import Addition, Key, store
from agent.observation import Observation, Source, may_be_one_meter


def has_rows(db: sqlite3.Connection, meter_id: str) -> bool:
    tables = ("series", *LOGBOOK_TABLES)
    return any(db.execute(f"SELECT 1 FROM {table} WHERE meter = ?", (meter_id,)).fetchone() for table in tables)


def rename(db: sqlite3.Connection, former: str, present: str) -> None:
    """Move all rows of one id to another, within the caller's transaction. Nothing is left under the former."""
    for series, channel in db.execute("SELECT id, channel FROM series WHERE meter = ?", (former,)).fetchall():
        if own := db.execute("SELECT id FROM series WHERE meter = ? AND channel = ?", (present, channel)).fetchone():
            _join_series(db, series, own[0], (present, channel))
    ids = {"former": former, "present": present}
    _end_abandoned_incidents(db, ids)
    db.execute(
        "UPDATE meters SET watched_since = coalesce(min(meters.watched_since, old.watched_since), "
        "meters.watched_since, old.watched_since), "
        "log_begins = iif(meters.log_serial IS old.log_serial, old.log_begins, meters.log_begins) "
        "FROM meters AS old WHERE meters.meter = :present AND old.meter = :former",
        ids,
    )
    for table in ("series", *LOGBOOK_TABLES):
        db.execute(f"UPDATE OR IGNORE {table} SET meter = :present WHERE meter = :former", ids)
        db.execute(f"DELETE FROM {table} WHERE meter = :former", ids)


def _end_abandoned_incidents(db: sqlite3.Connection, ids: dict[str, str]) -> None:
    """End an incident that was open under one id when the other took over, as nothing has followed it since."""
    db.execute(
        "UPDATE incidents SET end = (SELECT min(at) FROM ("
        "SELECT meter, watched_since AS at FROM meters UNION ALL SELECT meter, start FROM incidents AS later "
        "WHERE (later.kind, later.channel) = (incidents.kind, incidents.channel)"
        ") AS other WHERE other.meter IN (:former, :present) AND other.meter != incidents.meter "
        "AND at > incidents.start) WHERE meter IN (:former, :present) AND end IS NULL",
        ids,
    )


def _join_series(db: sqlite3.Connection, former: int, present: int, key: Key) -> None:
    ids = {"former": former, "present": present}
    for source in Source:
        join = join_readings if source is Source.LIVE else join_entries
        joined = list(join(_take(db, former, source), _take(db, present, source)))
        store(db.cursor(), Addition(key, source, joined))
    for table in ("bookings", "unsent"):  # With the old bookings to compare, only the hours that differ are sent.
        db.execute(f"UPDATE OR IGNORE {table} SET series = :present WHERE series = :former", ids)
        db.execute(f"DELETE FROM {table} WHERE series = :former", ids)
    db.execute(
        "UPDATE series SET delivered = NULL, "
        "earliest = (SELECT min(earliest) FROM series WHERE id IN (:former, :present)) WHERE id = :present",
        ids,
    )
    for series in ids.values():
        forget_books(db, series)


def _take(db: sqlite3.Connection, series: int, source: Source) -> list[Observation]:
    """Remove a stream from the ledger, and return its observations."""
    pages = db.execute("SELECT data FROM observations WHERE series = ? AND source = ? ORDER BY page", (series, source))
    observations = [observation for (data,) in pages for observation in unpack(data, Observation)]
    for table in ("observations", "streams"):
        db.execute(f"DELETE FROM {table} WHERE series = ? AND source = ?", (series, source))
    return [own._replace(after_reading=None) for own in observations]  # The readings get other positions.


def join_readings(former: Sequence[Observation], present: Sequence[Observation]) -> Iterator[Observation]:
    """Yield the live readings of two ids. The former's come first, unless trusted dates say otherwise."""

    def dated(readings: Sequence[Observation], unknown: float) -> Iterator[tuple[float, Observation]]:
        return ((unknown if own.is_host_untrusted or own.date is None else own.date, own) for own in readings)

    both = heapq.merge(dated(former, -math.inf), dated(present, math.inf), key=lambda pair: pair[0])
    return (reading for _, reading in both)


def join_entries(former: Sequence[Observation], present: Sequence[Observation]) -> Iterator[Observation]:
    """Yield the entries of two copies of one archive, in the order of writing and each once."""
    done = done_here = 0
    for index, index_here in _twins(former, present):
        only, only_here = former[done:index], present[done_here:index_here]
        # Equal stretches between two twins are the same places in the archive, of which one copy got bad answers.
        yield from map(_better, only, only_here) if done and len(only) == len(only_here) else _in_turn(only, only_here)
        yield _better(former[index], present[index_here])
        done, done_here = index + 1, index_here + 1
    yield from _in_turn(former[done:], present[done_here:])


def _twins(former: Sequence[Observation], present: Sequence[Observation]) -> Iterator[tuple[int, int]]:
    """Yield the indices of each entry that both copies hold, in rising order."""
    by_date = defaultdict(list)
    for index, entry in enumerate(present):
        by_date[entry.date].append(index)
    by_date.pop(None, None)
    last = -1
    for index, entry in enumerate(former):
        twins = (other for other in by_date.get(entry.date, ()) if other > last and _is_same(entry, present[other]))
        if (twin := next(twins, None)) is not None:
            yield index, (last := twin)


def _is_same(entry: Observation, other: Observation) -> bool:
    is_alike = entry.is_blank or other.is_blank or entry.counts == other.counts
    return is_alike and may_be_one_meter(entry.serial, other.serial)


def _better(entry: Observation, twin: Observation) -> Observation:
    """The copy of an entry that knows more."""
    best = max(entry, twin, key=lambda own: (not own.is_blank, own.written_by is not None))
    return best._replace(is_newest=entry.is_newest or twin.is_newest)


def _in_turn(former: Sequence[Observation], present: Sequence[Observation]) -> list[Observation]:
    """Put two stretches with no entry in common one after the other. Only one meter's dates can reverse them."""
    first = next((entry for entry in former if entry.date), Observation())
    last = next((entry for entry in reversed(present) if entry.date), Observation())
    if first.date and last.date and last.date < first.date and may_be_one_meter(last.serial, first.serial):
        return [*present, *former]
    return [*former, *present]
