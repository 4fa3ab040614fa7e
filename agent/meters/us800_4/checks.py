"""What is assumed of a US800-4, for `verify`: of its archives, or in DCON mode of its live values."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import pairwise

from agent.errors import Undecided
from agent.meters.checks import Check, CheckLink, Outcome, Verdict, as_assumed, negative_counter
from agent.meters.us800_4.archive import Us8004Entries
from agent.meters.us800_4.dcon import Us8004Dcon
from agent.meters.us800_4.firmware import ARCHIVE_NAMES, UNITS, Filing, Firmware, describe, describe_naming
from agent.meters.us800_4.increases import Increase
from agent.meters.values import TICK, Reading
from agent.observation import ARCHIVES, TICKS_IN_AN_HOUR, to_hours, wrapped
from agent.periods import HOUR, Period

_PERIODS_BACK = {Period.HOUR: 24, Period.DAY: 8, Period.MONTH: 6}
_ENOUGH_PERIODS = 3  # to show what can be shown
_LEAST_SECONDS, _MOST_SECONDS = 10, 65  # of watching a time, which the meter may bring up to date once a minute
_TOLERANCE = 0.25

Opener = Callable[[], Us8004Entries]


def archive_checks(firmware: Firmware, entries: Opener, readings: Mapping[int, Reading]) -> Iterator[Check]:
    """List the checks of the archives. The quickest come first, for a meter that is slow."""
    for period, name in ARCHIVE_NAMES.items():
        yield Check(f"Its {name} archive {describe(Filing(False, 1))}", partial(_filing, entries, period))
        yield Check(f"Its {name} archive counts time in {UNITS[TICKS_IN_AN_HOUR]}", partial(_unit, entries, period))
    yield Check("It answers for a record that it lacks", partial(_lacking, entries))
    yield Check("It keeps the hours of this month and the three before", partial(_depth, entries))
    channels = [channel for channel, reading in readings.items() if reading.counts]
    for period, name in ARCHIVE_NAMES.items():
        yield Check(
            f"Its {name} archive {describe_naming(False)}", partial(_naming, firmware, entries, period, channels)
        )


def _filing(opener: Opener, period: Period) -> Outcome:
    entries = opener()
    try:
        filing = entries.filing(period)
    except Undecided:
        latest = entries.latest(period)
        # It takes a day's record to date the hours whatever the power and the clock have done.
        seconds = _ENOUGH_PERIODS * max(ARCHIVES[period].longest_period, ARCHIVES[Period.DAY].longest_period)
        newest = (entries.records.held_time(period, period.shift(latest, -back)) for back in (1, 2))
        if _powered_seconds(entries) < seconds or None in list(newest):
            raise
        return Verdict.DIFFERS, "its powered times fit no known way of dating and no known unit, so it is not read"
    return as_assumed(
        not filing.is_closing, f"it {describe(filing)}" if filing.is_closing else "its powered time shows it"
    )


def _unit(opener: Opener, period: Period) -> Outcome:
    per_hour = opener().filing(period).per_hour
    return as_assumed(per_hour == TICKS_IN_AN_HOUR, f"it counts {per_hour} to the hour")


def _lacking(opener: Opener) -> Outcome:
    """See what the meter gives for a record that it lacks. Ask within the depth, for a time before it ran."""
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


def _naming(firmware: Firmware, opener: Opener, period: Period, channels: list[int]) -> Outcome:
    entries = opener()
    last = entries.latest(period)
    first = entries.begins(period, max(entries.earliest(period), period.shift(last, -_PERIODS_BACK[period])), last)
    fits = []
    for channel in channels:
        found = (entry[channel] for entry in entries.between(period, first, last, [channel], ("volume",)))
        for before, after in pairwise(found):
            if (is_by_end := firmware.names_by_end(period)) is not None:
                return as_assumed(not is_by_end, f"it {describe_naming(True)}" if is_by_end else "its counters show it")
            if after.counts is not None and before.counts is not None and after.counts != before.counts:
                fits.append(Increase(after.increase).fits(wrapped(after.counts - before.counts)))
    if len(fits) >= _ENOUGH_PERIODS and not any(fits):
        return Verdict.DIFFERS, "its increases fit its counters by neither the start nor the end"
    return Verdict.OPEN, f"that awaits a few {period}s with different amounts of water"


def _powered_seconds(entries: Us8004Entries) -> float:
    return to_hours(entries.records.powered_time) * HOUR


def dcon_checks(driver: Us8004Dcon, link: CheckLink, readings: Mapping[int, Reading]) -> Iterator[Check]:
    yield Check("Its times count in 0.0001 h", partial(_dcon_time_unit, driver, link))
    yield Check("A negative counter signs both of its halves", partial(negative_counter, readings, -100_000))


def _dcon_time_unit(driver: Us8004Dcon, link: CheckLink) -> Outcome:
    """Watch the powered time until it has risen as the host's clock has, or has had time enough to."""
    before, started = driver.read_powered_time(link), link.clock.monotonic()
    while True:
        link.pause(_LEAST_SECONDS)
        hours, seconds = driver.read_powered_time(link) - before, link.clock.monotonic() - started
        detail = f"its powered time rose by {hours / TICK:.0f} in {seconds:.0f} s"
        if abs(float(hours) * HOUR / seconds - 1) <= _TOLERANCE:
            return Verdict.CONFIRMED, detail
        if seconds >= _MOST_SECONDS:
            return (Verdict.DIFFERS, f"{detail}, so its run times are wrong") if hours else (Verdict.OPEN, detail)
