"""Knows which table each key belongs under, and moves general keys that stand under the wrong one.

That happens when a line is added at the file's end, as TOML gives it to the last table.
"""

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel

from agent.settings import BusSettings, ChannelSettings, MeterSettings, NoteSettings, Section, Settings

log = logging.getLogger(__name__)

Table = dict[str, Any]


def keys_of(kind: type[BaseModel]) -> list[str]:
    """List a table's keys as the file spells them."""
    return [field.alias or name for name, field in kind.model_fields.items()]


SECTIONS: dict[str, type[Section]] = {
    name: kind
    for name, field in Settings.model_fields.items()
    for kind in (field.annotation, *get_args(field.annotation)[:1])
    if isinstance(kind, type) and issubclass(kind, Section)
}
_HOMES: dict[str, type[BaseModel]] = {
    "at the top of the file, above the first [table]": Settings,
    **{f"under [{name}]": kind for name, kind in SECTIONS.items()},
    "under a bus's [buses.NAME]": BusSettings,
    "under a meter's [meters.ID]": MeterSettings,
    "under a channel's [meters.ID.channels.N]": ChannelSettings,
    "under a note's [[meters.ID.notes]]": NoteSettings,
}
ALL_KEYS = [key for kind in _HOMES.values() for key in keys_of(kind)]
# The keys that name a file with a secret or a certificate, each after its section.
FILE_KEYS = [
    (name, key)
    for name, kind in SECTIONS.items()
    for key, field in kind.model_fields.items()
    if Path in get_args(field.annotation)
]


def named_files(data: Table) -> dict[tuple[str, str], str]:
    """Give the paths that a parsed file names, as they are typed, by their sections and keys."""
    values = {(name, key): data[name].get(key) for name, key in FILE_KEYS if isinstance(data.get(name), dict)}
    return {key: value for key, value in values.items() if isinstance(value, str)}


def homes_of(key: str) -> list[str]:
    """List, in words, the places where a key may stand."""
    return [home for home, kind in _HOMES.items() if key in keys_of(kind)]


def lift_general_keys(data: Table) -> None:
    """Move general keys to the top where that is certain. One of several meters may have its own zone or interval."""
    is_alone = len(tables_under(data, "meters")) == 1
    for name, table, kind in list(_tables(data)):
        for key in [key for key in table if key in Settings.model_fields and key not in kind.model_fields]:
            is_certain = (
                is_alone or kind not in (ChannelSettings, NoteSettings) or key not in MeterSettings.model_fields
            )
            if is_certain and _fits(data, key, table[key]):
                _put(data, key, table.pop(key))
                log.warning(
                    "%s stands under [%s], and is taken as a general key. Move it above the first [table]", key, name
                )


def _tables(data: Table) -> Iterator[tuple[str, Table, type[Section]]]:
    """Yield each table below the top, with its dotted name and its kind."""
    yield from ((name, data[name], kind) for name, kind in SECTIONS.items() if isinstance(data.get(name), dict))
    yield from ((f"buses.{name}", bus, BusSettings) for name, bus in tables_under(data, "buses").items())
    for meter_id, meter in tables_under(data, "meters").items():
        yield f"meters.{meter_id}", meter, MeterSettings
        for number, channel in tables_under(meter, "channels").items():
            yield f"meters.{meter_id}.channels.{number}", channel, ChannelSettings
        for note in meter["notes"] if isinstance(meter.get("notes"), list) else ():
            if isinstance(note, dict):
                yield f"[meters.{meter_id}.notes]", note, NoteSettings


def tables_under(table: Table, key: str) -> dict[str, Table]:
    """Give the tables under a key, by name. Whatever else stands there is left out."""
    entries = table.get(key)
    return {name: own for name, own in entries.items() if isinstance(own, dict)} if isinstance(entries, dict) else {}


def _fits(table: Table, key: str, value: object) -> bool:
    """Whether a key can be put into a table without replacing anything."""
    if isinstance(value, dict) and isinstance(table.get(key), dict):
        return all(_fits(table[key], *own) for own in value.items())
    return key not in table


def _put(table: Table, key: str, value: object) -> None:
    if isinstance(value, dict) and key in table:
        for own in value.items():
            _put(table[key], *own)
    else:
        table[key] = value
