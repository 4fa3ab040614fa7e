"""Measures which moment an archived counter belongs to, and in what unit archived times count.

Powered time shows both, because it is a clock that nobody can set.
"""

from collections.abc import Iterator
from datetime import datetime
from itertools import islice, product
from typing import NamedTuple

from agent.meters.us800_4_archive.records import Records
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
