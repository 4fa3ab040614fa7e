"""Words a configuration's mistakes for the user, and looks past each one so that all are named in one run.

A message quotes no value, since any may be a misplaced secret.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar, get_args, get_origin

from pydantic import BaseModel, TypeAdapter, ValidationError
from pydantic_core import ErrorDetails

from agent.config.keys import SECTIONS, homes_of, keys_of
from agent.errors import BadRequest
from agent.settings import NoteSettings, Settings

_TYPE_CURES = {
    "bool": "must be true or false",
    "dict": "must be a table, written as a [section]",
    "float": "must be a number",
    "int": "must be a whole number",
    "list": "must be a list of tables, each under a header in [[double brackets]]",
    "model": "must be a table, written as a [section]",
    "path": "must be a path in quotes",
    "string": "must be text in quotes",
}
_EXAMPLES = {"port": '"/dev/serial0"', "model": '"us800-4"', "from": '"2026-10-05 08:00"', "to": '"2026-10-19 17:30"'}

Model = TypeVar("Model", bound=BaseModel)


class Mistake(NamedTuple):
    """A dotted key, and what is wrong with it, with the cure."""

    key: str
    message: str


class ConfigError(BadRequest):
    """All the mistakes of one source, each with the line that `place_of` quotes for its key."""

    def __init__(
        self, source: object, mistakes: Iterable[Mistake], place_of: Callable[[str], str] = lambda key: ""
    ) -> None:
        self.mistakes = list(mistakes)
        lines = [f"  {key}: {message}\n      {place_of(key)}".rstrip() for key, message in self.mistakes]
        count = "1 mistake" if len(lines) == 1 else f"{len(lines)} mistakes"
        super().__init__("\n".join([f"{source} has {count}:", *lines]))


def unknown(word: str, known: Iterable[str]) -> str:
    """Word the cure for a name that is not among `known`."""
    known = list(known)
    close = _similar(word, known)
    return f'Did you mean "{close[0]}"?' if close else f"Choose from: {', '.join(known)}"


def _similar(word: str, known: list[str]) -> list[str]:
    from difflib import get_close_matches  # Only a mistake needs it.

    return get_close_matches(word.lower(), known, n=1, cutoff=0.7) or [k for k in known if word in k.split("_")]


def unknown_key(key: str, known_keys: Iterable[str]) -> str:
    """Word the cure for a key that its table does not have. It may belong under another."""
    known_keys = list(known_keys)
    # A note's `channel` and `volume` are also the usual slips for `channels` and `volume_weight`.
    is_a_slip = key in keys_of(NoteSettings) and _similar(key, known_keys)
    if (homes := homes_of(key)) and not is_a_slip:
        return (
            f"stands under the wrong table, as each line belongs to the [table] above it. Put it {' or '.join(homes)}"
        )
    return f"unknown key. {unknown(key, known_keys)}"


def dotted(location: tuple[int | str, ...]) -> str:
    """Write a location, as pydantic gives it, as a dotted key. Notes count from 1."""
    parts = [
        part + 1 if isinstance(part, int) and parent == "notes" else part for parent, part in pairwise(("", *location))
    ]
    return ".".join(str(part) for part in parts if part != "[key]")


def describe(error: ErrorDetails, known_keys: Iterable[str]) -> str:
    """Word one of pydantic's errors, with its cure."""
    kind, key = error["type"], str(error["loc"][-1])
    if kind == "extra_forbidden":
        return unknown_key(key, known_keys)
    if kind == "missing":
        return f"is missing. Add it, as in {key} = {_EXAMPLES.get(key, '...')}"
    if key == "[key]":
        return "a channel goes by its number, as in [meters.well.channels.1]"
    return _TYPE_CURES.get(kind.split("_")[0], reworded(error))


def reworded(error: ErrorDetails) -> str:
    """Reword pydantic's message so that it can follow a key's name."""
    return error["msg"].removeprefix("Value error, ").replace("Input should", "must")


def keys_at(location: tuple[int | str, ...]) -> Iterator[str]:
    """Yield the keys that are allowed in the table at a location, as pydantic gives it."""
    kind: Any = Settings
    for part in location:
        if get_origin(kind) in (dict, list):
            kind = get_args(kind)[-1]
        elif part in getattr(kind, "model_fields", ()):
            kind = SECTIONS.get(str(part)) or kind.model_fields[part].annotation
    if hasattr(kind, "model_fields"):
        yield from keys_of(kind)


def draft(model: type[Model], table: object) -> Model:
    """Make a model of all that is valid in `table`, with None for the rest, so that conflicts can be sought too."""
    table = table if isinstance(table, dict) else {}
    values: dict[str, Any] = {}
    for name, field in model.model_fields.items():
        kind: Any = field.annotation
        value = table.get(field.alias or name)
        if get_origin(kind) is dict:
            key_kind, entry_kind = get_args(kind)
            entries = value.items() if isinstance(value, dict) else ()
            drafts = ((_valid(key_kind, key), draft(entry_kind, entry)) for key, entry in entries)
            values[name] = {key: own for key, own in drafts if key is not None}
        elif get_origin(kind) is list:
            values[name] = [draft(get_args(kind)[0], entry) for entry in value] if isinstance(value, list) else []
        elif (section := SECTIONS.get(name)) and (name in table or section is kind):
            values[name] = draft(section, value)
        elif name in table or field.is_required():
            values[name] = _valid(field.rebuild_annotation(), value)
    return model.model_construct(**values)


def without_orphans(data: dict[str, Any]) -> tuple[dict[str, Any], list[Mistake]]:
    """Take out the channels and notes whose meter has no table, as a half-done rename leaves them, and name each."""
    meters = data["meters"] if isinstance(data.get("meters"), dict) else {}
    tables = {name: own for name, own in meters.items() if isinstance(own, dict)}
    orphans = [name for name, own in tables.items() if own and set(own) <= {"channels", "notes"}]
    bare = [name for name, own in tables.items() if "channels" not in own and "address" in own]
    new = bare[0] if len(bare) == 1 else "NEW"
    headers = {"channels": f"[meters.{new}.channels.1]", "notes": f"[[meters.{new}.notes]]"}
    mistakes = []
    for name in orphans:
        left, examples = " and ".join(tables[name]), " and ".join(headers[key] for key in tables[name])
        cure = f"If the meter was renamed, rename its {left}' headers too, as in {examples}"
        mistakes.append(Mistake(f"meters.{name}", f"has {left}, but no [meters.{name}] of its own. {cure}"))
    rest = {name: own for name, own in meters.items() if name not in orphans}
    return (data | {"meters": rest}, mistakes) if orphans and rest else (data, [])


def _valid(kind: Any, value: object) -> Any:
    """Convert a value to its type, or give None if it does not fit."""
    try:
        return TypeAdapter(kind, config={"coerce_numbers_to_str": True}).validate_python(value)
    except ValidationError:
        return None
