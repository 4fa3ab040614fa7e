"""Lets the running agent follow the notes in its configuration file, with no restart."""

import logging
from collections.abc import Sequence

from agent.config.load import reload
from agent.config.mistakes import ConfigError
from agent.language import Text
from agent.meters.info import MeterInfo, notes_of
from agent.settings import Settings, SourceFile
from agent.util.signal import Signal
from agent.util.troubles import Troubles

log = logging.getLogger(__name__)

_LOOK_EVERY = 2.0
_SETTLE = 0.5  # seconds for which a changed file must rest, as its first half may be valid too
_LOOKS_BETWEEN_RETRIES = 30  # A mistake can pass with no change to the file, as when the host's clock is set.
_SUBJECT = "notes"


class NoteWatcher:
    """A job that replaces the meters' notes when those in the file have changed. It takes no other key."""

    def __init__(self, settings: Settings, meters: Sequence[MeterInfo], troubles: Troubles) -> None:
        self.changed: Signal[[str]] = Signal()  # with the id of a meter whose notes were replaced
        self._meters = meters
        self._troubles = troubles
        self._seen = self._loaded = settings.source
        self._looks_until_retry: int | None = None  # while the file has mistakes

    def run(self) -> float | None:
        if self._seen is None:
            return None
        file = SourceFile.at(self._seen.path)
        if not file.is_unchanged_since(self._seen):
            self._seen = file
            return _SETTLE
        if self._looks_until_retry:
            self._looks_until_retry -= 1
        if self._looks_until_retry == 0 or not file.is_unchanged_since(self._loaded):
            self._load(file)
        return _LOOK_EVERY

    def _load(self, file: SourceFile) -> None:
        try:
            settings = reload(file.path)
        except ConfigError as error:
            key, problem = error.mistakes[0]
            self._troubles.set(_SUBJECT, Text("notes.broken_file", file=file.path, key=key, problem=problem))
            self._looks_until_retry = _LOOKS_BETWEEN_RETRIES
        else:
            if not SourceFile.at(file.path).is_unchanged_since(file):  # It was being written again while it was read.
                return
            self._take_notes(settings)
            self._troubles.set(_SUBJECT, None)
            self._looks_until_retry = None
        self._loaded = file

    def _take_notes(self, settings: Settings) -> None:
        """Replace the notes that differ. A meter that has left the file keeps its own until the restart."""
        for meter in self._meters:
            own = settings.meters.get(meter.id)
            if own is not None and (notes := notes_of(own, meter.zone)) != meter.notes:
                meter.notes[:] = notes
                log.info("%s: its notes have changed, and there are %d now", meter.id, len(notes))
                self.changed.emit(meter.id)
