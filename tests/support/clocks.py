"""Clocks for tests. With a `MovableClock` no test sleeps: waiting only moves the time on."""

import time
from datetime import datetime

from agent.clock import Clock

_TICK = 1e-6  # Like a real clock, it never shows the same monotonic time twice.


def instant(text):
    return int(datetime.fromisoformat(text).timestamp())


class MovableClock(Clock):
    """Its time passes only when somebody waits. All of them share that time, and each has its own calendar."""

    _elapsed = 0.0

    def __init__(self, start="2026-06-15T12:20:00Z", *, is_trusted=True):
        self.trusted = is_trusted
        self.set(start)

    @staticmethod
    def restart_time():
        """Comes before each test, so that none depends on those before it."""
        MovableClock._elapsed = 10_000.0

    def set(self, moment):
        """Step this clock's calendar alone, as NTP or a fitter would."""
        self._offset = (instant(moment) if isinstance(moment, str) else moment) - self.monotonic()

    def advance(self, seconds):
        """Step this clock's calendar alone. `sleep` lets time pass for all."""
        self._offset += seconds

    def now(self):
        return self.monotonic() + self._offset

    def is_trusted(self):
        return self.trusted

    def monotonic(self):
        MovableClock._elapsed += _TICK
        return MovableClock._elapsed

    def sleep(self, seconds):
        assert seconds >= 0, "time cannot run backwards"
        MovableClock._elapsed += seconds

    def wait(self, event, seconds):
        if not event.is_set():
            self.sleep(seconds)
        return event.is_set()


class RunningClock(MovableClock):
    """Runs in real time from any date, for an agent whose threads and ports are real."""

    def monotonic(self):
        return time.monotonic()

    def sleep(self, seconds):
        time.sleep(seconds)

    def wait(self, event, seconds):
        return event.wait(seconds)
