"""Finds a period's increase, which the meter may file under the period's start or under its end."""

import math
from datetime import datetime
from typing import NamedTuple

from agent.meters.us800_4_archive.firmware import Firmware
from agent.meters.us800_4_archive.records import Records
from agent.periods import Period

_ROUNDING = 1  # counts


class Increase(NamedTuple):
    counts: int | None
    # Where this period's values are filed. There are two while the namings cannot be told apart.
    stamps: tuple[datetime, ...] = ()

    def fits(self, step: int) -> bool:
        return _error(self.counts, step) <= _ROUNDING


def find_increase(
    records: Records,
    firmware: Firmware,
    counter: int,
    period: Period,
    start: datetime,
    step: int | None,
    step_before: int | None = None,
) -> Increase:
    """The steps are the counters' differences over this period and the one before, where they are known."""
    end, is_by_end = period.shift(start, 1), firmware.names_by_end(period)
    likelier = end if is_by_end else start
    found = Increase(records.increase(counter, period, likelier), (likelier,))
    if is_by_end is not None and (step is None or found.fits(step)):
        return found
    if is_by_end:
        by_start, by_end = records.increase(counter, period, start), found.counts
    elif step_before is not None and not found.fits(step_before):  # so it does not name the period before
        if step is not None and found.fits(step):
            firmware.note_naming(period, -abs(step - step_before))
        return found
    elif end < period.floor(records.now) or (step is not None and not found.fits(step)):
        by_start, by_end = found.counts, records.increase(counter, period, end)
    else:  # the end may name an unfinished period, and nothing speaks for it
        return Increase(None) if step is None else found

    if step is not None and min(errors := (_error(by_start, step), _error(by_end, step))) <= _ROUNDING:
        if errors[0] == errors[1]:
            return found if is_by_end is not None else Increase(by_start, (start, end))
        firmware.note_naming(period, int(max(-9, min(errors[0] - errors[1], 9))))
        return Increase(by_end, (end,)) if errors[1] < errors[0] else Increase(by_start, (start,))
    # The counters prove neither, as after a reset.
    if is_by_end is not None or (end == period.floor(records.now) and by_end in (0, -1, None)):
        return found
    return Increase(by_start, (start, end)) if by_end is not None and found.fits(by_end) else Increase(None)


def _error(increase: int | None, step: int) -> float:
    return math.inf if increase is None else abs(increase - step)
