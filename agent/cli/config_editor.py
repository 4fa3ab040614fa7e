"""Changes a configuration file, and keeps its writer's own keys, comments and order."""

import contextlib
import json
import os
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError

from agent.cli.systemd import service_group
from agent.config.file import read_file
from agent.config.keys import tables_under
from agent.config.load import SERVICE_CONFIG, interpret, latest_known_time, validate, with_environment
from agent.config.mistakes import ConfigError, Mistake
from agent.errors import Failure
from agent.settings import Settings
from agent.util.files import replacing

_NOTHING_TO_READ = ("buses", "meters")  # the keys of the two mistakes that a file with no meters has


class ConfigEditor:
    """A draft of a configuration file, which need not exist yet. Nothing is written before `save`."""

    def __init__(self, path: Path) -> None:
        self.path, real = path, Path(os.path.realpath(path))
        self.previous = real.with_name(f"{real.name}.previous")
        folder = next(parent for parent in real.parents if os.path.exists(parent))
        if os.path.exists(real) and not os.path.isfile(real):
            raise Failure(f"{path} is not a file. Name the configuration file itself")
        if not all(os.access(own, os.W_OK) for own in (real, folder) if os.path.exists(own)):
            raise Failure(f"cannot write {path}: permission denied. Use sudo, or name another file")
        self._as_read = "\n".join(read_file(path).lines).rstrip("\n") + "\n" if real.exists() else ""
        self._text = self._as_read
        self._original = real.read_bytes() if real.exists() else None
        self._real = real
        self.earlier_mistakes = self.mistakes()

    @property
    def is_changed(self) -> bool:
        return self._text != self._as_read

    def get(self, *keys: str) -> Any:
        """The draft's value under these nested keys, or None. With no keys, that is the whole table."""
        value: Any = tomllib.loads(self._text)
        for key in keys:
            value = value.get(key) if isinstance(value, dict) else None
        return value

    def tables(self, key: str) -> dict[str, dict[str, Any]]:
        return tables_under(self.get(), key)

    def set(self, *keys: str, to: object) -> None:
        """Set the value under these nested keys. None removes it."""
        if self.get(*keys) == to:
            return
        if (text := with_value(self._text, keys, to)) is None:
            raise self._cannot_add(".".join(keys))
        self._text = text

    def append(self, tables: str) -> None:
        """Add TOML text at the end of the draft."""
        text = f"{self._text.rstrip()}\n\n{tables.strip()}\n".lstrip("\n")
        try:
            tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            raise self._cannot_add("a meter") from None
        self._text = text

    def add_note(self, meter_id: str, note: Mapping[str, object]) -> None:
        """Add a note at the end of the draft, or else to the list in which its meter's notes are written."""
        keys = ("meters", meter_id, "notes")
        assignments = "\n".join(f"{key} = {_as_toml(value)}" for key, value in note.items())
        try:
            self.append(f"[[{'.'.join(keys)}]]\n{assignments}")
        except Failure:
            self.set(*keys, to=[*(self.get(*keys) or []), tomllib.loads(assignments)])

    def settings(self) -> Settings:
        """Validate the whole draft. Raise ConfigError if it has mistakes."""
        return interpret(self.get(), self.path, self._text.split("\n"), as_visitor=True)

    def section(self, name: str, **changes: object) -> Any:
        """Validate one section with these changes, whatever the rest of the file lacks.

        Raise ConfigError if it is bad.
        """
        table = with_environment(tomllib.loads(self._text)).get(name, {}) | changes
        stand_ins = {"buses": {"any": {"port": "/dev/null"}}, "meters": {"any": {"model": "echo"}}}
        return getattr(validate({name: table} | stand_ins, self.path), name)

    def mistakes(self) -> list[Mistake]:
        try:
            self.settings()
        except ConfigError as error:
            return error.mistakes
        return []

    def new_mistakes(self) -> list[Mistake]:
        """The mistakes that the draft has, and the file did not."""
        known = (*_NOTHING_TO_READ, *(mistake.key for mistake in self.earlier_mistakes))
        return [mistake for mistake in self.mistakes() if mistake.key not in known]

    def save(self) -> None:
        """Write the draft in one step. The file as it was is kept beside it."""
        try:
            if (self._real.read_bytes() if self._real.exists() else None) != self._original:
                raise Failure(f"{self.path} was changed meanwhile, so nothing is written. Run this again")
            self._real.parent.mkdir(parents=True, exist_ok=True)
            if self._original is not None:
                self._write(self.previous, self._original)
            self._write(self._real, self._text.encode())
        except OSError as error:
            raise Failure(f"cannot write {self.path}: {error.strerror}. It is as it was") from error

    def restore(self) -> None:
        """Undo `save`."""
        if self._original is None:
            self._real.unlink(missing_ok=True)
        else:
            self._write(self._real, self._original)

    def _write(self, path: Path, content: bytes) -> None:
        """Write with the owner and mode of the configuration, but never for all to read once it has a secret."""
        group = service_group() if self.path == SERVICE_CONFIG else None
        owner, mode = -1, 0o640 if group else 0o600
        if self._real.exists():
            status = self._real.stat()
            owner, mode, group = status.st_uid, status.st_mode & 0o777, group or status.st_gid
        if any(self.get(table, key) for table in ("mqtt", "homeassistant", "web") for key in ("password", "token")):
            mode &= 0o770
        with replacing(path, 0o600) as file:
            with contextlib.suppress(PermissionError):  # This user may write the file, but does not own it.
                os.fchown(file.fileno(), owner, -1 if group is None else group)
            os.fchmod(file.fileno(), mode)
            file.write(content)
            file.flush()
            changed_at = latest_known_time(self._real)  # A clock that is behind must not put the notes in the future.
            os.utime(file.fileno(), (changed_at, changed_at))

    def _cannot_add(self, what: str) -> Failure:
        return Failure(f"cannot add {what} to {self.path}, which is as it was. Write its tables with [headers]")


def with_value(text: str, keys: Sequence[str], value: object) -> str | None:
    """Give a TOML text with a value set under these nested keys and nothing else changed, if that can be done."""
    wanted = table = tomllib.loads(text)
    with contextlib.suppress(AttributeError, TypeError):  # A value stands where a table should.
        for key in keys[:-1]:
            table = table.setdefault(key, {})
        table.pop(keys[-1], None)
        if value is not None:
            table[keys[-1]] = value
        for changed in _ways_to_set(text, keys, value):
            with contextlib.suppress(tomllib.TOMLDecodeError):
                if _without_empty_tables(tomllib.loads(changed)) == _without_empty_tables(wanted):
                    return changed
    return None


def _ways_to_set(text: str, keys: Sequence[str], value: object) -> Iterator[str]:
    """Yield texts that may have the value set, for the caller to check.

    Among dotted keys, tomlkit can put a new table where it swallows its neighbours.
    """
    with contextlib.suppress(TOMLKitError):
        table: Any = (document := tomlkit.parse(text))
        for key in keys[:-1]:
            is_inline = isinstance(table, tomlkit.items.InlineTable)
            table = table.setdefault(key, tomlkit.inline_table() if is_inline else tomlkit.table())
        if value is None:
            del table[keys[-1]]
        elif isinstance(value, list) and isinstance(array := table.get(keys[-1]), tomlkit.items.Array):
            array.extend(value[len(array) :])  # A list that is set anew would lose its comments.
        else:
            table[keys[-1]] = value
        yield tomlkit.dumps(document)
    if value is not None:
        *tables, last = (tomlkit.key(key).as_string() for key in keys)
        assignment = f"{last} = {json.dumps(value, ensure_ascii=False)}\n"
        yield f"{'.'.join([*tables, assignment])}{text}"
        yield f"{text}\n[{'.'.join(tables)}]\n{assignment}"


def _as_toml(value: object) -> str:
    """Write a number or a text on one line. Three quotes in a row would pass for the start of a text of many."""
    if isinstance(value, Decimal):
        return f"{value:f}"
    return json.dumps(value, ensure_ascii=False).replace("'''", "''\\u0027")


def _without_empty_tables(data: dict[str, Any]) -> dict[str, Any]:
    values = {key: _without_empty_tables(own) if isinstance(own, dict) else own for key, own in data.items()}
    return {key: own for key, own in values.items() if own != {}}
