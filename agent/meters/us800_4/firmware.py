"""What is known of one meter's way with its archives.

Finds a period's increase, which the meter may file under the period's start or under its end.

Measures which moment an archived counter belongs to, and in what unit archived times count.

Powered time shows both, because it is a clock that nobody can set.
"""

import math
from collections import Counter
from collections.abc import Iterator
from datetime import datetime
from itertools import islice, product
from typing import NamedTuple

from agent.errors import Undecided
from agent.meters.driver import Findings
from agent.meters.us800_4.records import Records
from agent.observation import ARCHIVES, TICKS_IN_AN_HOUR
from agent.periods import HOUR, Period

# By how many of them make an hour.
UNITS = {
    TICKS_IN_AN_HOUR: "0.0001 h",
    3600: "seconds",
    1000: "0.001 h",
    600: "0.1 min",
    100: "0.01 h",
    60: "minutes",
    10: "0.1 h",
    1: "hours",
}
_SLACK = 1 / 20  # of a period, for a clock that shows no seconds and drifts
_SAME_MOMENT = 1 / 60  # hours
_MOST_LANDMARKS = 3

ARCHIVE_NAMES = {Period.HOUR: "hourly", Period.DAY: "daily", Period.MONTH: "monthly"}
# In counts by which one naming fits better than the other. A single period cannot decide.
_MOST_FOR_A_PERIOD, _DECISIVE = 3, 6

_ROUNDING = 1  # counts


class Filing(NamedTuple):
    is_closing: bool  # whether a stamp names the start of the period that the counters close, and not their moment
    per_hour: int

    def to_ticks(self, time: int) -> int:
        return time * TICKS_IN_AN_HOUR // self.per_hour


def still_fits(filing: Filing, records: Records, period: Period) -> bool:
    """It does not after a loss of power or a setting of the clock either, so this is only a reason to measure."""
    return _fits_the_present(filing, records, period, period.shift(period.floor(records.now), -filing.is_closing))


def measure(records: Records, period: Period) -> dict[Period, Filing]:
    """Of this archive and perhaps another. Empty while the records cannot decide."""
    return _by_landmark(records, Period.MONTH if period is Period.MONTH else Period.DAY) or _by_age(records, period)


def _by_landmark(records: Records, coarse: Period) -> dict[Period, Filing]:
    """Finds a daily or monthly record's powered time in the hourly archive. What happened since cannot disturb that."""
    for stamp, time in islice(_held(records, coarse), _MOST_LANDMARKS):
        found = [
            {coarse: Filing(is_closing, per_hour), Period.HOUR: hourly}
            for is_closing in (False, True)
            for hourly, hours in _hourly_readings(records, coarse.shift(stamp, is_closing))
            for per_hour in UNITS
            if abs(time / per_hour - hours) < max(1 / min(per_hour, hourly.per_hour), _SAME_MOMENT)
        ]
        # In place of a record that it lacks, a meter may repeat the one before.
        is_first = time <= found[0][coarse].per_hour * ARCHIVES[coarse].longest_period / HOUR if found else True
        if len(found) == 1 and (is_first or records.powered(coarse, coarse.shift(stamp, -1)) != time):
            return found[0]
    return {}


def _hourly_readings(records: Records, moment: datetime) -> Iterator[tuple[Filing, float]]:
    """The powered hours at that moment, by each way in which the hourly archive may be filed."""
    hour_before = Period.HOUR.shift(moment, -1)
    is_in_reach = records.oldest(Period.HOUR) <= hour_before and moment < Period.HOUR.floor(records.now)
    if not (is_in_reach and _may_have_run(records, hour_before)):
        return
    if (later := records.powered(Period.HOUR, moment) or 0) <= 0:
        return
    if (earlier := records.powered(Period.HOUR, hour_before) or 0) <= 0:
        return
    for per_hour in UNITS:
        is_an_hour = abs(later - earlier - per_hour) <= _SLACK * per_hour
        if is_an_hour and later / per_hour <= records.powered_time / TICKS_IN_AN_HOUR + _SAME_MOMENT:
            yield Filing(False, per_hour), later / per_hour
            yield Filing(True, per_hour), earlier / per_hour


def _by_age(records: Records, period: Period) -> dict[Period, Filing]:
    """Sets the newest record's powered time against the live one."""
    for stamp, _ in islice(_held(records, period, most_back=1), 1):
        filings = (Filing(*kind) for kind in product((False, True), UNITS))
        if len(found := [filing for filing in filings if _fits_the_present(filing, records, period, stamp)]) == 1:
            return {period: found[0]}
    return {}


def _fits_the_present(filing: Filing, records: Records, period: Period, stamp: datetime) -> bool:
    if (time := records.powered(period, stamp) or 0) <= 0:
        return False
    elapsed = (records.now - period.shift(stamp, filing.is_closing)).total_seconds() / HOUR
    ran, slack = (
        records.powered_time / TICKS_IN_AN_HOUR - time / filing.per_hour,
        _SLACK * ARCHIVES[period].longest_period / HOUR,
    )
    return elapsed >= 0 and -slack <= ran - elapsed <= slack + 1 / filing.per_hour


def _held(records: Records, period: Period, most_back: int = 64) -> Iterator[tuple[datetime, int]]:
    """Recent records, ever further back. The latest stamp may name an unfinished period, so it comes only in need."""
    latest, has_found = period.floor(records.now), False
    for back in (1, 0, *(2**power for power in range(1, most_back.bit_length()))):
        stamp = period.shift(latest, -back)
        is_in_reach = stamp >= records.oldest(period) and _may_have_run(records, period.shift(stamp, min(back, 1)))
        if is_in_reach and (back or not has_found) and (time := records.powered(period, stamp) or 0) > 0:
            has_found = True
            yield stamp, time


def _may_have_run(records: Records, moment: datetime) -> bool:
    """A new meter is not asked about times before its first start."""
    return (records.now - moment).total_seconds() / HOUR <= records.powered_time / TICKS_IN_AN_HOUR


class Firmware:
    def __init__(self, findings: Findings) -> None:
        self._findings = findings
        self._lead_of_the_end: Counter[Period] = Counter()

    def filing(self, records: Records, period: Period) -> Filing:
        """It is measured unless it is known and still fits."""
        known = self._known_filing(period)
        if known is None or not still_fits(known, records, period):
            for measured, filing in measure(records, period).items():
                values = {f"{measured} closing": int(filing.is_closing), f"{measured} unit": filing.per_hour}
                name, unit = ARCHIVE_NAMES[measured], UNITS[filing.per_hour]
                self._findings.note(values, f"its {name} archive {describe(filing)}, and counts time in {unit}")
        if (known := self._known_filing(period)) is None:
            raise Undecided(
                f"its {ARCHIVE_NAMES[period]} archive has no record yet that shows how it is dated. "
                f"That awaits a full {period} with power"
            )
        return known

    def names_by_end(self, period: Period) -> bool | None:
        """Whether an increase and a mean are filed under the end of their period. None until the water has shown it."""
        known = self._findings.number(f"{period} by end")
        return None if known is None else bool(known)

    def note_naming(self, period: Period, counts_for_the_end: int) -> None:
        """By how much one period's increase fits its counters better if it is named by the end."""
        lead = self._lead_of_the_end[period] + max(-_MOST_FOR_A_PERIOD, min(counts_for_the_end, _MOST_FOR_A_PERIOD))
        self._lead_of_the_end[period] = 0 if abs(lead) >= _DECISIVE else lead
        if abs(lead) >= _DECISIVE:
            news = f"its {ARCHIVE_NAMES[period]} archive {describe_naming(lead > 0)}"
            self._findings.note({f"{period} by end": int(lead > 0)}, news)

    def _known_filing(self, period: Period) -> Filing | None:
        is_closing, per_hour = self._findings.number(f"{period} closing"), self._findings.number(f"{period} unit")
        return Filing(bool(is_closing), per_hour) if is_closing is not None and per_hour in UNITS else None


def describe(filing: Filing) -> str:
    if filing.is_closing:
        return "files a period's closing counters under its start"
    return "gives the counters at the time that is asked for"


def describe_naming(is_by_end: bool) -> str:
    return f"names an increase and a mean by the period's {'end' if is_by_end else 'start'}"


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
