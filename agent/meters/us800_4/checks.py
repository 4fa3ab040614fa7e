"""What is assumed of a US800-4's archives."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import pairwise

from agent.errors import Undecided
from agent.meters.checks import Check, Outcome, Verdict, as_assumed
from agent.meters.us800_4.archive import Us8004Entries
from agent.meters.us800_4.driver import Us8004
from agent.meters.us800_4.firmware import ARCHIVE_NAMES, UNITS, Filing, Increase, describe, describe_naming
from agent.meters.values import Reading
from agent.observation import ARCHIVES, TICKS_IN_AN_HOUR, wrapped
from agent.periods import HOUR, Period

_PERIODS_BACK = {Period.HOUR: 24, Period.DAY: 8, Period.MONTH: 6}
_ENOUGH_PERIODS = 3  # to show what can be shown

Opener = Callable[[], Us8004Entries]


def archive_checks(driver: Us8004, entries: Opener, readings: Mapping[int, Reading]) -> Iterator[Check]:
    """The quickest come first, for a meter that is slow."""
    for period, name in ARCHIVE_NAMES.items():
        yield Check(f"Its {name} archive {describe(Filing(False, 1))}", partial(_filing, entries, period))
        yield Check(f"Its {name} archive counts time in {UNITS[TICKS_IN_AN_HOUR]}", partial(_unit, entries, period))
    yield Check("It answers for a record that it lacks", partial(_lacking, entries))
    yield Check("It keeps the hours of this month and the three before", partial(_depth, entries))
    channels = [channel for channel, reading in readings.items() if reading.counts]
    for period, name in ARCHIVE_NAMES.items():
        yield Check(f"Its {name} archive {describe_naming(False)}", partial(_naming, driver, entries, period, channels))


def _filing(opener: Opener, period: Period) -> Outcome:
    entries = opener()
    try:
        filing = entries.filing(period)
    except Undecided:
        latest = entries.latest(period)
        # It takes a day's record to date the hours whatever the power and the clock have done.
        seconds = _ENOUGH_PERIODS * max(ARCHIVES[period].longest_period, ARCHIVES[Period.DAY].longest_period)
        newest = (entries.records.powered(period, period.shift(latest, -back)) or 0 for back in (1, 2))
        if _powered_seconds(entries) < seconds or min(newest) <= 0:
            raise
        return Verdict.DIFFERS, "its powered times fit no known way of dating and no known unit, so it is not read"
    return as_assumed(
        not filing.is_closing, f"it {describe(filing)}" if filing.is_closing else "its powered time shows it"
    )


def _unit(opener: Opener, period: Period) -> Outcome:
    per_hour = opener().filing(period).per_hour
    return as_assumed(per_hour == TICKS_IN_AN_HOUR, f"it counts {per_hour} to the hour")


def _lacking(opener: Opener) -> Outcome:
    """Asks within the archive's depth, for a time before the meter can have run."""
    entries = opener()
    for period in (Period.HOUR, Period.MONTH):
        oldest = entries.earliest(period)
        if (entries.now - period.shift(oldest, 1)).total_seconds() > 2 * _powered_seconds(entries):
            value = entries.records.powered(period, oldest)
            form = {None: "no reply", 0: "zeros", -1: "all ones"}.get(value, "old data")
            return as_assumed(value is not None, f"for {oldest:%Y-%m-%d %H:%M} it gives {form}")
    return Verdict.OPEN, "it has run for too long to be sure of a record that it lacks"


def _depth(opener: Opener) -> Outcome:
    entries = opener()
    stamp = Period.DAY.shift(entries.earliest(Period.HOUR), 1)
    if (entries.now - stamp).total_seconds() > _powered_seconds(entries):
        return Verdict.OPEN, "it has not run for that long"
    is_held = entries.holds(Period.HOUR, stamp)
    return as_assumed(is_held, f"it {'holds' if is_held else 'lacks'} the first hour of {stamp:%Y-%m-%d}")


def _naming(driver: Us8004, opener: Opener, period: Period, channels: list[int]) -> Outcome:
    entries = opener()
    last = entries.latest(period)
    first = entries.begins(period, max(entries.earliest(period), period.shift(last, -_PERIODS_BACK[period])), last)
    fits = []
    for channel in channels:
        found = (entry[channel] for entry in entries.between(period, first, last, [channel], ("volume",)))
        for before, observation in pairwise(found):
            if (is_by_end := driver.firmware.names_by_end(period)) is not None:
                return as_assumed(not is_by_end, f"it {describe_naming(True)}" if is_by_end else "its counters show it")
            if observation.counts is not None and before.counts is not None and observation.counts != before.counts:
                fits.append(Increase(observation.increase).fits(wrapped(observation.counts - before.counts)))
    if len(fits) >= _ENOUGH_PERIODS and not any(fits):
        return Verdict.DIFFERS, "its increases fit its counters by neither the start nor the end"
    return Verdict.OPEN, f"that awaits a few {period}s with different amounts of water"


def _powered_seconds(entries: Us8004Entries) -> float:
    return entries.records.powered_time / TICKS_IN_AN_HOUR * HOUR
