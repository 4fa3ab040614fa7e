"""Looks into a configuration that has mistakes, so that all of them are named in one run."""

from collections.abc import Iterator
from typing import Any, TypeVar, get_args, get_origin

from pydantic import BaseModel, TypeAdapter, ValidationError

from agent.config.misplaced import SECTIONS
from agent.config.mistakes import Mistake
from agent.config.schema import Settings

Model = TypeVar("Model", bound=BaseModel)


def keys_at(location: tuple[int | str, ...]) -> Iterator[str]:
    kind: Any = Settings
    for part in location:
        if get_origin(kind) is dict:
            kind = get_args(kind)[1]
        elif part in getattr(kind, "model_fields", ()):
            kind = SECTIONS.get(str(part)) or kind.model_fields[part].annotation
    yield from getattr(kind, "model_fields", ())


def draft(model: type[Model], table: object) -> Model:
    """All that is valid in `table`, with None for the rest, so that conflicts are found in the same run."""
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
    """Channels whose meter has no table are what a half-done rename leaves."""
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
    try:
        return TypeAdapter(kind, config={"coerce_numbers_to_str": True}).validate_python(value)
    except ValidationError:
        return None
