"""Writing a file in one step.

A few facts that should outlive a restart, in a JSON file. Losing them costs little.
"""

import contextlib
import json
import logging
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, Self

from agent.naming import site_id
from agent.settings import Settings
from agent.util.log_once import LogOnce

log = logging.getLogger(__name__)


@contextlib.contextmanager
def replacing(path: Path, mode: int = 0o666) -> Iterator[BinaryIO]:
    """What is written takes the file's place at the end. After any failure the file is as it was."""
    if path.exists() and not path.is_file():  # such as /dev/stdout, which must not be replaced
        with path.open("wb") as stream:
            yield stream
        return
    path = path.resolve()
    draft = path.with_name(f".{path.name}.new")
    try:
        with open(draft, "wb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


class StateFile:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._trouble = LogOnce(log)

    @classmethod
    def of(cls, settings: Settings, subject: str) -> Self:
        return cls(settings.state_dir / f"{site_id(settings.mqtt.base_topic)}.{subject}.json")

    def read(self) -> dict[str, Any]:
        try:
            notes = json.loads(self._path.read_bytes())
        except (OSError, ValueError):
            return {}
        return notes if isinstance(notes, dict) else {}

    def write(self, notes: dict[str, Any]) -> None:
        if notes == self.read():
            return
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with replacing(self._path) as file:
                file.write(json.dumps(notes).encode())
        except OSError as error:
            self._trouble.report(f"cannot write {self._path}: {error.strerror}. Check state_dir and its disk")
