"""Migrates a ledger from an earlier format, in one step that a kill cannot spoil.

Format 1 held judged hours, which become observations in a new file. Formats 2 and 3 need one transaction.
"""

import contextlib
import itertools
import json
import re
import sqlite3
from collections.abc import Container, Iterator
from datetime import tzinfo
from pathlib import Path

from agent.history.spec import channel_spec
from agent.history.store import drafts
from agent.history.store.database import renames_in
from agent.history.store.format import FORMAT_VERSION, LOGBOOK, PAGE_SLOTS, SCHEMA
from agent.history.store.ledger import Addition, Key, store
from agent.meters.info import MeterInfo
from agent.observation import Observation, Source, carried_over, wrapped
from agent.periods import HOUR, to_seconds, to_stamp
from agent.settings import Settings

_BATCH = 16 * PAGE_SLOTS


def in_place(db: sqlite3.Connection, version: int, settings: Settings) -> None:
    """Bring a file in format 2 or 3 up to date."""
    with db:
        db.executescript(f"BEGIN; {LOGBOOK if version == 2 else ''}")
        _remember_configuration(db, settings)
        db.execute(f"PRAGMA user_version = {FORMAT_VERSION}")


def replace_file(old: sqlite3.Connection, path: Path, settings: Settings) -> Path:
    """Put a converted file in the place of one in format 1. Return where the old file is kept."""
    with drafts.replacing(path) as new:
        convert(old, new, settings)
        return drafts.keep(path, (Path(f"{path}.format-1{f'-{n}' if n > 1 else ''}") for n in itertools.count(1)))


def in_memory(old: sqlite3.Connection, settings: Settings, meter_ids: Container[str | None]) -> sqlite3.Connection:
    """Convert some meters' part of format 1 in memory, for a reader that may not change the file."""
    new = sqlite3.connect(":memory:", check_same_thread=False)
    convert(old, new, settings, meter_ids)
    return new


def convert(
    old: sqlite3.Connection, new: sqlite3.Connection, settings: Settings, only: Container[str | None] | None = None
) -> None:
    """Fill an empty database from one in format 1. With `only`, other meters get no more than their names."""
    new.executescript(SCHEMA)
    query = "SELECT id, meter, channel, delivered, mark FROM series"
    with new:
        for series, meter, channel, delivered, mark in old.execute(query).fetchall():
            # For a US800, format 1 opened Home Assistant's statistic an hour before its first row.
            (earliest,) = old.execute("SELECT min(end) - ? FROM hours WHERE series = ?", (HOUR, series)).fetchone()
            new.execute(
                "INSERT INTO series (meter, channel, earliest, delivered) VALUES (?, ?, ?, ?)",
                (meter, channel, earliest, delivered),
            )
            if only is None or meter in only:
                zone = settings.zone_of(_present_id(settings, meter))
                _store_all(new.cursor(), (meter, channel), _observations(old, series, mark, zone))
        _remember_configuration(new, settings)


def _remember_configuration(db: sqlite3.Connection, settings: Settings) -> None:
    """End each channel's readings with a blank one that says what is configured, which holds for all before it."""
    for meter_id, channel in db.execute("SELECT meter, channel FROM series").fetchall():
        if (present := _present_id(settings, meter_id)) in settings.meters:
            meter = MeterInfo.of(settings, present)
            if channel in meter.channels:
                blank = channel_spec(meter, channel).with_configuration(Observation())
                store(db.cursor(), Addition((meter_id, channel), Source.LIVE, [blank]))


def _present_id(settings: Settings, meter_id: str) -> str:
    return renames_in(settings).get(meter_id, meter_id)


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
