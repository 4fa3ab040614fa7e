"""Words a configuration's mistakes for the user, and looks past each one so that all are named in one run.

A message quotes no value, since any may be a misplaced secret.
"""

from collections.abc import Callable, Iterable, Iterator
from difflib import get_close_matches
from typing import Any, NamedTuple, TypeVar, get_args, get_origin

from pydantic import BaseModel, TypeAdapter, ValidationError
from pydantic_core import ErrorDetails

from agent.config.keys import SECTIONS, homes_of
from agent.errors import BadRequest
from agent.settings import Settings

_TYPE_CURES = {
    "bool": "must be true or false",
    "dict": "must be a table, written as a [section]",
    "float": "must be a number",
    "int": "must be a whole number",
    "model": "must be a table, written as a [section]",
    "path": "must be a path in quotes",
    "string": "must be text in quotes",
}
_EXAMPLES = {"port": '"/dev/serial0"', "model": '"us800-4"'}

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
    close = get_close_matches(word.lower(), known, n=1, cutoff=0.7) or [k for k in known if word in k.split("_")]
    return f'Did you mean "{close[0]}"?' if close else f"Choose from: {', '.join(known)}"


def unknown_key(key: str, known_keys: Iterable[str]) -> str:
    """Word the cure for a key that its table does not have. It may belong under another."""
    if homes := homes_of(key):
        return (
            f"stands under the wrong table, as each line belongs to the [table] above it. Put it {' or '.join(homes)}"
        )
    return f"unknown key. {unknown(key, known_keys)}"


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
        if get_origin(kind) is dict:
            kind = get_args(kind)[1]
        elif part in getattr(kind, "model_fields", ()):
            kind = SECTIONS.get(str(part)) or kind.model_fields[part].annotation
    yield from getattr(kind, "model_fields", ())


def draft(model: type[Model], table: object) -> Model:
    """Make a model of all that is valid in `table`, with None for the rest, so that conflicts can be sought too."""
    table = table if isinstance(table, dict) else {}
    values: dict[str, Any] = {}
    for name, field in model.model_fields.items():
        kind: Any = field.annotation
        value = table.get(name)
        if get_origin(kind) is dict:
            key_kind, entry_kind = get_args(kind)
            entries = value.items() if isinstance(value, dict) else ()
            drafts = ((_valid(key_kind, key), draft(entry_kind, entry)) for key, entry in entries)
            values[name] = {key: own for key, own in drafts if key is not None}
        elif (section := SECTIONS.get(name)) and (name in table or section is kind):
            values[name] = draft(section, value)
        elif name in table or field.is_required():
            values[name] = _valid(field.rebuild_annotation(), value)
    return model.model_construct(**values)


def without_orphans(data: dict[str, Any]) -> tuple[dict[str, Any], list[Mistake]]:
    """Take out the channels whose meter has no table, as a half-done rename leaves them, and name each mistake."""
    meters = data["meters"] if isinstance(data.get("meters"), dict) else {}
    tables = {name: own for name, own in meters.items() if isinstance(own, dict)}
    orphans = [name for name, own in tables.items() if list(own) == ["channels"]]
    bare = [name for name, own in tables.items() if "channels" not in own and "address" in own]
    new = bare[0] if len(bare) == 1 else "NEW"
    cure = f"If the meter was renamed, rename its channels' headers too, as in [meters.{new}.channels.1]"
    mistakes = [
        Mistake(f"meters.{name}", f"has channels, but no [meters.{name}] of its own. {cure}") for name in orphans
    ]
    rest = {name: own for name, own in meters.items() if name not in orphans}
    return (data | {"meters": rest}, mistakes) if orphans and rest else (data, [])


def _valid(kind: Any, value: object) -> Any:
    """Convert a value to its type, or give None if it does not fit."""
    try:
        return TypeAdapter(kind, config={"coerce_numbers_to_str": True}).validate_python(value)
    except ValidationError:
        return None
