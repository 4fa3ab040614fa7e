"""Whether the host's clock may date history.

Linux calls its clock unsynchronised after nine hours without NTP, when it has drifted by a second or so. For
history, a clock that was synchronised stays trusted until the host restarts.
"""

import contextlib
import time
from pathlib import Path

from agent.clock import Clock
from agent.notebook import Notebook

_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")
_UNTOUCHED = 60  # seconds by which NTP may have moved the clock since


class HostTime:
    def __init__(self, clock: Clock, notebook: Notebook | None) -> None:
        """The notebook carries the trust over a restart of the agent."""
        self._clock = clock
        self._notebook = notebook
        self._noted = notebook.read() if notebook else {}
        self._was_trusted = self._fits(self._noted)

    def is_trusted(self) -> bool:
        self._was_trusted = self._was_trusted or self._clock.is_trusted()
        return self._was_trusted

    def remember(self) -> None:
        """Writes once for each start of the host."""
        if self._notebook and self._was_trusted and not self._fits(self._noted) and self._clock.is_trusted():
            self._noted = {"boot": _boot_id(), "booted_at": self._booted_at()}
            self._notebook.write(self._noted)

    def _fits(self, notes: dict[str, object]) -> bool:
        booted_at = notes.get("booted_at")
        is_this_boot = notes.get("boot") == _boot_id()
        return is_this_boot and isinstance(booted_at, int) and abs(booted_at - self._booted_at()) <= _UNTOUCHED

    def _booted_at(self) -> int:
        return int(self._clock.now() - time.monotonic())


def _boot_id() -> str:
    with contextlib.suppress(OSError):
        return _BOOT_ID.read_text().strip()
    return ""
