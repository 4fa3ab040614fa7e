"""Says whether the host's clock may date history, and notices when it is stepped.

Linux calls its clock unsynchronised after nine hours without NTP, when it has drifted by a second or so. For history,
that is still good enough.
"""

import contextlib
import threading
from collections import deque
from pathlib import Path
from typing import NamedTuple

from agent.clock import Clock
from agent.periods import DAY
from agent.util.files import StateFile

_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")
_MOST_SLEW = 60  # seconds by which NTP may have moved the clock since it was known to be right
_LEAST_STEP = 2.0  # seconds
_MOST_STEPS = 100


class Step(NamedTuple):
    """A setting of the host's clock, which was trusted both before and after."""

    at: float  # monotonic
    seconds: float  # forward
    skipped: float  # an instant midway between the last that the clock was seen to show before, and the first after


class Calendar(NamedTuple):
    """How monotonic times are dated now. Nothing but a step of the clock changes it."""

    booted_at: float  # the instant of monotonic zero
    is_trusted: bool

    def instant(self, monotonic: float) -> int:
        return round(self.booted_at + monotonic)


class HostTime:
    """Remembers that the clock was synchronised, until the host restarts or somebody sets it."""

    def __init__(self, clock: Clock, state_file: StateFile | None) -> None:
        """The state file carries the trust over a restart of the agent."""
        self._clock = clock
        self._state_file = state_file
        self._saved = state_file.read() if state_file else {}
        self._lock = threading.Lock()
        self._shown = clock.now()  # at the last look
        self._booted_at = self._shown - clock.monotonic()
        self._is_trusted = self._is_saved_for_this_boot()
        self._calendar = Calendar(self._booted_at, False)
        self._steps: deque[Step] = deque(maxlen=_MOST_STEPS)

    def is_trusted(self) -> bool:
        with self._lock:
            self._look()
            return self._is_trusted

    def calendar(self) -> Calendar:
        """The clock as it was last trusted, or as it is now if it never was."""
        with self._lock:
            self._look()
            return self._calendar

    def recent_steps(self) -> list[Step]:
        """The steps of the last day, oldest first."""
        with self._lock:
            self._look()
            return [step for step in self._steps if self._clock.monotonic() - step.at < DAY]

    def remember(self) -> None:
        """Save that the clock is trusted. That takes one write for each start of the host."""
        if self._state_file and self.is_trusted() and not self._is_saved_for_this_boot() and self._clock.is_trusted():
            self._saved = {"boot": _boot_id(), "booted_at": int(self._booted_at)}
            self._state_file.write(self._saved)

    def _look(self) -> None:
        """Compare the clock with monotonic time. A thread that is held up between the two sees no step."""
        before, shown, after = self._clock.monotonic(), self._clock.now(), self._clock.monotonic()
        step, was_trusted = shown - after - self._booted_at, self._is_trusted
        if abs(step) < _LEAST_STEP + after - before:
            step = 0.0
        self._is_trusted = (was_trusted and abs(step) <= _MOST_SLEW) or self._clock.is_trusted()
        if step and was_trusted and self._is_trusted:
            self._steps.append(Step(after, step, (self._shown + shown) / 2))
        self._shown, self._booted_at = shown, self._booted_at + step
        if self._is_trusted or not self._calendar.is_trusted:
            self._calendar = Calendar(self._booted_at, self._is_trusted)

    def _is_saved_for_this_boot(self) -> bool:
        """Whether the trust was saved since the host started, and nobody has set the clock since."""
        booted_at = self._saved.get("booted_at")
        is_this_boot = self._saved.get("boot") == _boot_id()
        return is_this_boot and isinstance(booted_at, int) and abs(booted_at - self._booted_at) <= _MOST_SLEW


def _boot_id() -> str:
    with contextlib.suppress(OSError):
        return _BOOT_ID.read_text().strip()
    return ""
