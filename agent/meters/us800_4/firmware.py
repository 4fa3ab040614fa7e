"""Measures how one US800-4's firmware files its archives, which the maker's text leaves open.

Powered time shows which moment an archived counter belongs to, and in what unit archived times count, because it is a
clock that nobody can set. Only running water shows how increases are named, and `increases` collects that evidence.
"""

from collections import Counter
from collections.abc import Iterator
from datetime import datetime
from itertools import islice, product
from typing import NamedTuple

from agent.errors import Undecided
from agent.meters.driver import Findings
from agent.meters.us800_4.records import Records
from agent.observation import ARCHIVES, TICKS_IN_AN_HOUR, to_hours
from agent.periods import HOUR, Period

# The units in which an archive may count time, by how many of them make an hour.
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
# These are counts by which one naming fits better than the other. A single period cannot decide.
_MOST_FOR_A_PERIOD, _DECISIVE = 3, 6


class Filing(NamedTuple):
    """How one archive dates its counters, and in what unit it counts time."""

    is_closing: bool  # whether a stamp names the start of the period that the counters close, and not their moment
    per_hour: int  # one of UNITS

    def to_ticks(self, time: int) -> int:
        return time * TICKS_IN_AN_HOUR // self.per_hour


class Firmware:
    """What is known of one meter's way with its archives. It is kept in the driver's findings."""

    def __init__(self, findings: Findings) -> None:
        self._findings = findings
        self._lead_of_the_end: Counter[Period] = Counter()

    def filing(self, records: Records, period: Period) -> Filing:
        """Return an archive's filing, which is measured unless it is known and still fits. It may raise Undecided."""
        known = self._known_filing(period)
        if known is None or not _still_fits(known, records, period):
            for measured, filing in _measure(records, period, known).items():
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

    def note_naming(self, period: Period, counts_for_the_end: float) -> None:
        """Count by how much one increase fits its counters better if it is named by the end. Enough settles it."""
        vote = int(max(-_MOST_FOR_A_PERIOD, min(counts_for_the_end, _MOST_FOR_A_PERIOD)))
        lead = self._lead_of_the_end[period] + vote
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


def _still_fits(filing: Filing, records: Records, period: Period) -> bool:
    """Whether the newest record fits. A power cut or a set clock spoils that too, so a misfit proves nothing."""
    moment = period.floor(records.now)
    return _fits_the_present(filing, records, period, period.shift(moment, -1) if filing.is_closing else moment)


def _measure(records: Records, period: Period, known: Filing | None) -> dict[Period, Filing]:
    """Measure the filing of this archive, and perhaps of another. Return none while the records cannot decide."""
    if found := _by_landmark(records, Period.MONTH if period is Period.MONTH else Period.DAY):
        return found
    found = _by_age(records, period)
    # After a power cut of just one period, the newest record's age looks like that of closing counters.
    return {} if known and found == {period: known._replace(is_closing=True)} else found


def _by_landmark(records: Records, coarse: Period) -> dict[Period, Filing]:
    """Find a daily or monthly record's powered time in the hourly archive. Later events cannot disturb that."""
    for stamp, time in islice(_held(records, coarse), _MOST_LANDMARKS):
        found = [
            {coarse: Filing(is_closing, per_hour), Period.HOUR: hourly}
            for is_closing in (False, True)
            for hourly, hours in _hourly_readings(records, _moment(coarse, stamp, is_closing))
            for per_hour in UNITS
            if abs(time / per_hour - hours) < max(1 / min(per_hour, hourly.per_hour), _SAME_MOMENT)
        ]
        if len(found) != 1:
            continue
        if not _is_a_repeat(found[0][coarse], records, coarse, stamp, time):
            return found[0]
    return {}


def _is_a_repeat(filing: Filing, records: Records, period: Period, stamp: datetime, time: int) -> bool:
    """Whether a record is the one before it, which a meter may give in place of one that it lacks."""
    is_first = time <= filing.per_hour * ARCHIVES[period].longest_period / HOUR
    return not is_first and records.powered(period, period.shift(stamp, -1)) == time


def _hourly_readings(records: Records, moment: datetime) -> Iterator[tuple[Filing, float]]:
    """Yield the powered hours at that moment, by each way in which the hourly archive may be filed."""
    hour_before = Period.HOUR.shift(moment, -1)
    is_in_reach = records.oldest(Period.HOUR) <= hour_before and moment < Period.HOUR.floor(records.now)
    if not (is_in_reach and _may_have_run(records, hour_before)):
        return
    if (later := records.held_time(Period.HOUR, moment)) is None:
        return
    if (earlier := records.held_time(Period.HOUR, hour_before)) is None:
        return
    for per_hour in UNITS:
        is_an_hour = abs(later - earlier - per_hour) <= _SLACK * per_hour
        if is_an_hour and later / per_hour <= to_hours(records.powered_time) + _SAME_MOMENT:
            yield Filing(False, per_hour), later / per_hour
            yield Filing(True, per_hour), earlier / per_hour


def _by_age(records: Records, period: Period) -> dict[Period, Filing]:
    """Set the newest record's powered time against the live one."""
    for stamp, time in islice(_held(records, period, most_back=1), 1):
        filings = (Filing(*kind) for kind in product((False, True), UNITS))
        found = [filing for filing in filings if _fits_the_present(filing, records, period, stamp)]
        if len(found) == 1 and not _is_a_repeat(found[0], records, period, stamp, time):
            return {period: found[0]}
    return {}


def _fits_the_present(filing: Filing, records: Records, period: Period, stamp: datetime) -> bool:
    """Whether, by this filing, the meter has been powered since a record for as long as its clock has run."""
    if (time := records.held_time(period, stamp)) is None:
        return False
    elapsed = (records.now - _moment(period, stamp, filing.is_closing)).total_seconds() / HOUR
    ran = to_hours(records.powered_time) - time / filing.per_hour
    slack = _SLACK * ARCHIVES[period].longest_period / HOUR
    return elapsed >= 0 and -slack <= ran - elapsed <= slack + 1 / filing.per_hour


def _moment(period: Period, stamp: datetime, is_closing: bool) -> datetime:
    """The time at which the counters had the values that are filed under a stamp."""
    return period.shift(stamp, 1) if is_closing else stamp


def _held(records: Records, period: Period, most_back: int = 64) -> Iterator[tuple[datetime, int]]:
    """Yield the stamps and powered times of recent records, ever further back."""
    latest, has_found = period.floor(records.now), False
    for back in (1, 0, *(2**power for power in range(1, most_back.bit_length()))):
        if back == 0 and has_found:  # The latest stamp may name an unfinished period, so it serves only in need.
            continue
        stamp = period.shift(latest, -back)
        is_in_reach = stamp >= records.oldest(period) and _may_have_run(records, period.shift(stamp, min(back, 1)))
        if is_in_reach and (time := records.held_time(period, stamp)) is not None:
            has_found = True
            yield stamp, time


def _may_have_run(records: Records, moment: datetime) -> bool:
    """Whether the powered time reaches back that far. A new meter is not asked about times before its first start."""
    return (records.now - moment).total_seconds() / HOUR <= to_hours(records.powered_time)
