"""Files that are written in one step, so that a power cut leaves the old content or the new."""

import contextlib
import json
import logging
import os
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from agent.util.log_once import LogOnce

log = logging.getLogger(__name__)


@contextlib.contextmanager
def replacing(path: Path, mode: int = 0o666) -> Iterator[BinaryIO]:
    """Open a draft that takes the file's place at the end. After any failure the file is as it was."""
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
    """A JSON object with a few facts that should outlive a restart. Losing them costs little, so nothing raises."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._lock = threading.RLock()
        self._failures = LogOnce(log)

    def read(self) -> dict[str, Any]:
        try:
            content = json.loads(self._path.read_bytes())
        except (OSError, ValueError):
            return {}
        return content if isinstance(content, dict) else {}

    def write(self, content: dict[str, Any]) -> None:
        """Replace the whole object. The card is spared if that changes nothing."""
        with self._lock:
            if content == self.read():
                return
            try:
                self._path.parent.mkdir(parents=True, exist_ok=True)
                with replacing(self._path) as file:
                    file.write(json.dumps(content).encode())
            except OSError as error:
                self._failures.report(f"cannot write {self._path}: {error.strerror}. Check state_dir and its disk")

    def set(self, key: str, value: object) -> None:
        """Change one key, and keep the others."""
        with self._lock:
            self.write(self.read() | {key: value})
