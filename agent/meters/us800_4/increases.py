"""Finds a period's increase, which a US800-4 may file under the period's start or under its end.

The counters' step over the same period shows which of the two namings fits. Each increase costs an exchange, so the
other name is asked for only where it can tell something.
"""

import math
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from agent.meters.us800_4.firmware import Firmware
from agent.meters.us800_4.records import Records
from agent.periods import Period

_ROUNDING = 1  # counts
_LACKING = (0, -1, None)  # what the meter may give for a record that it has yet to write


class Increase(NamedTuple):
    """The counts that the meter has filed for one period. They are None where they cannot be told."""

    counts: int | None
    # Where this period's values are filed. There are two while the namings cannot be told apart.
    stamps: tuple[datetime, ...] = ()

    def misses(self, step: int) -> float:
        """By how many counts this increase differs from the counters' step."""
        return math.inf if self.counts is None else abs(self.counts - step)

    def fits(self, step: int | None) -> bool:
        return step is not None and self.misses(step) <= _ROUNDING


def find_increase(
    records: Records,
    firmware: Firmware,
    counter: int,
    period: Period,
    start: datetime,
    step: int | None,
    step_before: int | None = None,
) -> Increase:
    """Find the increase of the period that begins at `start`, and tell the firmware what it shows of the naming.

    The steps are the counters' differences over this period and the one before, where they are known.
    """
    search = _Search(records, firmware, counter, period, start, period.shift(start, 1), step, step_before)
    is_by_end = firmware.names_by_end(period)
    if is_by_end is None:
        return search.while_naming_is_open()
    return search.named_by_end() if is_by_end else search.named_by_start()


@dataclass(frozen=True)
class _Search:
    """The search for one increase, with a way for each thing that may be known of the naming."""

    records: Records
    firmware: Firmware
    counter: int
    period: Period
    start: datetime
    end: datetime
    step: int | None
    step_before: int | None

    def named_by_end(self) -> Increase:
        by_end = self._read(self.end)
        if not self._is_contradicted(by_end):
            return by_end
        return self._proved_by_counters(self._read(self.start), by_end) or by_end

    def named_by_start(self) -> Increase:
        by_start = self._read(self.start)
        if not self._is_contradicted(by_start) or self._cannot_be_the_period_before(by_start):
            return by_start
        return self._proved_by_counters(by_start, self._read(self.end)) or by_start

    def while_naming_is_open(self) -> Increase:
        by_start = self._read(self.start)
        if self._cannot_be_the_period_before(by_start):
            if self.step is not None and self.step_before is not None and by_start.fits(self.step):
                self.firmware.note_naming(self.period, -abs(self.step - self.step_before))
            return by_start

        # The end of the newest period may name an unfinished one, so it is asked for only if something speaks for it.
        running_since = self.period.floor(self.records.now)
        if self.end >= running_since and not self._is_contradicted(by_start):
            return Increase(None) if self.step is None else by_start

        by_end = self._read(self.end)
        if proved := self._proved_by_counters(by_start, by_end):
            return proved
        # The counters prove neither, as after a reset.
        if self.end == running_since and by_end.counts in _LACKING:
            return by_start
        return self._under_both_names(by_start) if by_start.fits(by_end.counts) else Increase(None)

    def _read(self, stamp: datetime) -> Increase:
        return Increase(self.records.increase(self.counter, self.period, stamp), (stamp,))

    def _is_contradicted(self, increase: Increase) -> bool:
        return self.step is not None and not increase.fits(self.step)

    def _cannot_be_the_period_before(self, by_start: Increase) -> bool:
        """Whether the naming by the end is ruled out, as by that one the start would name the period before."""
        return self.step_before is not None and not by_start.fits(self.step_before)

    def _proved_by_counters(self, by_start: Increase, by_end: Increase) -> Increase | None:
        """Choose the one that fits the step better, and count that for its naming. Return None if neither fits."""
        if self.step is None or not (by_start.fits(self.step) or by_end.fits(self.step)):
            return None
        lead_of_the_end = by_start.misses(self.step) - by_end.misses(self.step)
        if lead_of_the_end == 0:
            return self._under_both_names(by_start)
        self.firmware.note_naming(self.period, lead_of_the_end)
        return by_end if lead_of_the_end > 0 else by_start

    def _under_both_names(self, increase: Increase) -> Increase:
        return Increase(increase.counts, (self.start, self.end))
