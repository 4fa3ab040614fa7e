"""Says whether the host's clock may date history.

Linux calls its clock unsynchronised after nine hours without NTP, when it has drifted by a second or so. For history,
that is still good enough.
"""

import contextlib
from pathlib import Path

from agent.clock import Clock
from agent.util.files import StateFile

_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")
_MOST_SLEW = 60  # seconds by which NTP may have moved the clock since it was known to be right


class HostTime:
    """Remembers that the clock was synchronised, until the host restarts or somebody sets it."""

    def __init__(self, clock: Clock, state_file: StateFile | None) -> None:
        """The state file carries the trust over a restart of the agent."""
        self._clock = clock
        self._state_file = state_file
        self._saved = state_file.read() if state_file else {}
        self._was_trusted = self._is_saved_for_this_boot()

    def is_trusted(self) -> bool:
        self._was_trusted = self._was_trusted or self._clock.is_trusted()
        return self._was_trusted

    def remember(self) -> None:
        """Save that the clock is trusted. That takes one write for each start of the host."""
        if self._state_file and self._was_trusted and not self._is_saved_for_this_boot() and self._clock.is_trusted():
            self._saved = {"boot": _boot_id(), "booted_at": self._booted_at()}
            self._state_file.write(self._saved)

    def _is_saved_for_this_boot(self) -> bool:
        """Whether the trust was saved since the host started, and nobody has set the clock since."""
        booted_at = self._saved.get("booted_at")
        is_this_boot = self._saved.get("boot") == _boot_id()
        return is_this_boot and isinstance(booted_at, int) and abs(booted_at - self._booted_at()) <= _MOST_SLEW

    def _booted_at(self) -> int:
        return int(self._clock.now() - self._clock.monotonic())


def _boot_id() -> str:
    with contextlib.suppress(OSError):
        return _BOOT_ID.read_text().strip()
    return ""
