import time
from datetime import datetime

from agent.clock import Clock


def instant(text):
    return int(datetime.fromisoformat(text).timestamp())


class MovableClock(Clock):
    """Runs like the host's, from any moment."""

    def __init__(self, start="2026-06-15T12:20:00Z", *, is_trusted=True):
        self.trusted = is_trusted
        self.set(start)

    def set(self, moment):
        self._offset = (instant(moment) if isinstance(moment, str) else moment) - time.time()

    def advance(self, seconds):
        self._offset += seconds

    def now(self):
        return time.time() + self._offset

    def is_trusted(self):
        return self.trusted
