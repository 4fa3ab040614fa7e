"""A few facts that should outlive a restart, in a JSON file. Losing them costs little."""

import json
import logging
from pathlib import Path
from typing import Any, Self

from agent.config.schema import Settings
from agent.files import replacing
from agent.naming import site_id
from agent.notices import Trouble

log = logging.getLogger(__name__)


class Notebook:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._trouble = Trouble(log)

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
