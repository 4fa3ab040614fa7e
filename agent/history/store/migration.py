"""Migrates a ledger from format 1, which held judged hours, to observations.

The new file is built beside the old one, and takes its name in one rename. Until then format 1 is untouched.
"""

import contextlib
import filecmp
import itertools
import json
import os
import re
import shutil
import sqlite3
from collections.abc import Callable, Iterator
from datetime import tzinfo
from pathlib import Path

from agent.history.store.format import PAGE_SLOTS, SCHEMA
from agent.history.store.ledger import Addition, Key, store
from agent.observation import Observation, Source, carried_over, wrapped
from agent.periods import HOUR, to_seconds, to_stamp

_BATCH = 16 * PAGE_SLOTS


def replace_file(old: sqlite3.Connection, path: Path, zone_of: Callable[[str], tzinfo]) -> Path:
    """Put a converted file in the old one's place. Return where the old file is kept."""
    draft = path.with_name(f"{path.name}.migrating")
    try:
        draft.unlink(missing_ok=True)
        with contextlib.closing(sqlite3.connect(draft)) as new:
            new.executescript("PRAGMA journal_mode = OFF; PRAGMA cache_size = -512")  # A broken draft is thrown away.
            _convert(old, new, zone_of, None)
        _sync(draft)
        kept = _keep(path)
        _sync(path.parent)
        draft.replace(path)
        _sync(path.parent)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
    return kept


def in_memory(old: sqlite3.Connection, meter: str, zone_of: Callable[[str], tzinfo]) -> sqlite3.Connection:
    """Convert one meter's part in memory, for a reader that may not change the file."""
    new = sqlite3.connect(":memory:", check_same_thread=False)
    _convert(old, new, zone_of, meter)
    return new


def _convert(
    old: sqlite3.Connection, new: sqlite3.Connection, zone_of: Callable[[str], tzinfo], only: str | None
) -> None:
    new.executescript(SCHEMA)
    query = "SELECT id, meter, channel, delivered, mark FROM series WHERE ?1 IS NULL OR meter = ?1"
    with new:
        for series, meter, channel, delivered, mark in old.execute(query, (only,)).fetchall():
            # For a US800, format 1 opened Home Assistant's statistic an hour before its first row.
            (earliest,) = old.execute("SELECT min(end) - ? FROM hours WHERE series = ?", (HOUR, series)).fetchone()
            new.execute(
                "INSERT INTO series (meter, channel, earliest, delivered) VALUES (?, ?, ?, ?)",
                (meter, channel, earliest, delivered),
            )
            _store_all(new.cursor(), (meter, channel), _observations(old, series, mark, zone_of(meter)))


def _store_all(db: sqlite3.Cursor, key: Key, observations: Iterator[tuple[Source, Observation]]) -> None:
    while batch := list(itertools.islice(observations, _BATCH)):
        for source in (Source.LIVE, Source.HOURLY):
            store(db, Addition(key, source, [observation for its_source, observation in batch if its_source is source]))


def _observations(
    old: sqlite3.Connection, series: int, mark: str | None, zone: tzinfo
) -> Iterator[tuple[Source, Observation]]:
    """Turn one channel's rows into the observations that give the same rows again."""
    marked_at, serial, uptime = _read_mark(mark)
    same_counter_from = _last_restart(old, series)
    previous: Observation | None = None
    for end, extra_seconds, by_agent, counts, exponent, step, is_whole, level, stored_volume in old.execute(
        "SELECT end, extra_seconds, by_agent, counts, weight_exponent, step, is_whole, level, stored_volume "
        "FROM hours WHERE series = ? ORDER BY end",
        (series,),
    ):
        source, ticks = Source.LIVE if by_agent else Source.HOURLY, uptime if end == marked_at else None
        observation = Observation(
            date=end if by_agent else to_seconds(to_stamp(end, zone)),
            serial=serial if end >= same_counter_from else None,
            counts=counts,
            run_time=ticks if by_agent else None,
            powered_time=None if by_agent else ticks,
            level=level,
            stored_volume=stored_volume,
            own_weight=None if exponent is None else 10 ** (exponent + 6),
        )
        if previous is None and is_whole and step is not None and not by_agent:
            # The first row implies the counter that its hour began with.
            start = to_seconds(to_stamp(end - HOUR - extra_seconds, zone))
            previous = observation._replace(date=start, counts=counts - step, powered_time=None)
            yield source, previous
        yield source, carried_over(observation, previous, step, bool(is_whole))
        previous = observation


def _read_mark(mark: str | None) -> tuple[int | None, str | None, int | None]:
    """The end of a channel's last row, its serial number and its count of time. Format 1 knew those of no other."""
    with contextlib.suppress(ValueError, LookupError, TypeError):
        known = json.loads(mark or "")
        serial = re.match(r"serial (?!None\b)([^,]+)", known["identity"])
        return known["at"], serial[1] if serial else None, known["uptime"] or None
    return None, None, None


def _last_restart(old: sqlite3.Connection, series: int) -> int:
    """The end of the last row in which the counter jumped, or 0. The rows before it may be another meter's."""
    rows = old.execute("SELECT end, counts, step FROM hours WHERE series = ? ORDER BY end DESC", (series,))
    for (end, counts, step), (_, before, _) in itertools.pairwise(rows):
        if None not in (counts, before) and step != wrapped(counts - before):
            return int(end)
    return 0


def _keep(path: Path) -> Path:
    """Give the old file a second name, and return that."""
    for number in itertools.count(1):
        kept = path.with_name(f"{path.name}.format-1{f'-{number}' if number > 1 else ''}")
        if not kept.exists():
            try:
                os.link(path, kept)
            except OSError:  # Some file systems have no links.
                copy = Path(shutil.copy(path, f"{path}.copying"))
                _sync(copy)
                copy.replace(kept)
            break
        if filecmp.cmp(path, kept):  # An attempt that was cut off has kept it already.
            break
    return kept


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
