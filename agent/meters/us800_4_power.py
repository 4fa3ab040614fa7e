"""Which of a US800-4's archive entries are real.

For a moment when it had no power the meter may return zeros, all ones or old data. Its powered time
gives those away, since it can neither fall nor outrun the clock.
"""

from collections.abc import Callable
from datetime import datetime, tzinfo
from functools import cached_property
from typing import NamedTuple

from agent.periods import HOUR, Period, to_instant

_TICKS_IN_AN_HOUR = 10_000
_ROUNDING = 0.1 * _TICKS_IN_AN_HOUR
_CLOCK_CORRECTION = 0.6 * _TICKS_IN_AN_HOUR  # more than set_clock steps without `force`
_ZONE_CORRECTION = 13 * _TICKS_IN_AN_HOUR


class Entry(NamedTuple):
    stamp: datetime
    powered: int


class PowerScreen:
    """Takes entries oldest first."""

    def __init__(self, live: Entry, last: Entry | None, zone: tzinfo, read_monthly: Callable[[datetime], int]) -> None:
        self.last = last
        self._live = live
        self._zone = zone
        self._read_monthly = read_monthly
        self._stray: Entry | None = None

    def admit(self, entry: Entry) -> list[Entry]:
        """The entries that this one proves real: none, itself, or the one before it too."""
        if self.is_real(entry):
            admitted = [entry]
        elif self._stray and self._follows(self._stray, entry) and self._is_explicable(self._stray):
            admitted = [self._stray, entry]
        else:
            self._stray = entry
            return []
        self.last, self._stray = entry, None
        return admitted

    def is_real(self, entry: Entry) -> bool:
        if entry.powered <= 0 or (self.last and entry.powered == self.last.powered):
            return False
        if abs(self._excess(entry, self._live)) <= _ROUNDING:  # it has had power ever since
            return True
        if self.last:
            return self._follows(self.last, entry)
        return entry.powered <= self._live.powered and not self._is_stale(entry)

    def _follows(self, earlier: Entry, later: Entry) -> bool:
        return 0 < earlier.powered < later.powered and self._excess(earlier, later) <= _CLOCK_CORRECTION

    def _is_explicable(self, stray: Entry) -> bool:
        """Whether a clock that was set back, or a reset of the powered time, accounts for the break."""
        if self._is_stale(stray):
            return False
        if self.last is None or self.last.powered > self._live.powered:
            return True
        return 0 < self._excess(self.last, stray) <= _ZONE_CORRECTION

    def _is_stale(self, entry: Entry) -> bool:
        """Whether it is too low to have grown into today's powered time."""
        return self._excess(entry, self._live) > _ZONE_CORRECTION and self._live_is_comparable

    @cached_property
    def _live_is_comparable(self) -> bool:
        """The monthly archive holds no old data. If even that looks stale, the clock was set far back."""
        month = Period.MONTH.floor(self._live.stamp)
        stamps = [stamp for stamp in (month, Period.MONTH.shift(month, -1)) if stamp.year >= 2000]
        entries = (Entry(stamp, self._read_monthly(stamp)) for stamp in stamps)
        return any(e.powered <= 0 or self._excess(e, self._live) <= _ZONE_CORRECTION for e in entries)

    def _excess(self, earlier: Entry, later: Entry) -> float:
        """By how much the powered time grew faster than the clock, whether or not that follows daylight saving."""
        by_stamps = (later.stamp - earlier.stamp).total_seconds()
        by_zone = to_instant(later.stamp, self._zone) - to_instant(earlier.stamp, self._zone)
        return later.powered - earlier.powered - max(by_stamps, by_zone) * _TICKS_IN_AN_HOUR / HOUR
