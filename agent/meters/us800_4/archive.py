"""Reads a US800-4's archives as entries, each dated by its moment.

Each value costs an exchange. An entry is the powered time and each channel's counter. The meter's own increase is
fetched too where it can tell something: for a user's request, and wherever a counter nears zero or changes its pace.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import datetime, tzinfo
from itertools import pairwise
from typing import NamedTuple

from agent.meters.driver import Driver
from agent.meters.entries import Entries, Entry, Known
from agent.meters.us800_4.firmware import Filing, Firmware
from agent.meters.us800_4.increases import Increase, find_increase
from agent.meters.us800_4.records import Records
from agent.observation import BEFORE_FIRST_START, TICKS_IN_AN_HOUR, Observation, hours_gained, to_hours, wrapped
from agent.periods import HOUR, Period, from_seconds, to_seconds
from agent.protocols.us800_frames import FIRST_RUN_TIME, POWERED_TIME

_WRITING_TIME = 120  # seconds in which the newest entry may still be missing
_HOURS_IN = {Period.HOUR: 1, Period.DAY: 24, Period.MONTH: 30.4 * 24}
_MOST_NOTES = 10
_CHANGE_OF_PACE = 10  # the factor by which a step must outgrow the one before to be worth a check
_PERIODS_TO_TELL_THE_NAMING = 3
_SPARE_UNITS = 2  # of archived time, for its rounding
_SAME_MEAN = 0.001  # relative
_MOST_SOUNDINGS = 8  # blind tries for records in a stretch that seems to lack them


class Us8004Entries(Entries):
    """One download. It finds the records that are held, and leaves their channels to a `_ChannelReader`."""

    def __init__(self, records: Records, firmware: Firmware, driver: Driver, serial: str | None) -> None:
        super().__init__(records.now, driver.zone, serial, driver.row_fields)
        self.powered_time = records.powered_time
        self.records = records
        self._firmware = firmware
        self._filings: dict[Period, Filing] = {}
        self._first_records: dict[Period, datetime] = {}  # that the meter ever wrote, once they are found
        self._channels = _ChannelReader(records, firmware, self.zone, self.notes)

    def filing(self, period: Period) -> Filing:
        if period not in self._filings:
            self._filings[period] = self._firmware.filing(self.records, period)
        return self._filings[period]

    def earliest(self, period: Period) -> datetime:
        return self.records.oldest(period)

    def begins(self, period: Period, first: datetime, last: datetime) -> datetime:
        held = self._next_held(period, first, last, 0)
        before = period.shift(held, -1)
        return before if first < held <= last and self._can_derive(period, before) else held

    def holds(self, period: Period, moment: datetime) -> bool:
        """Whether the archive has a true record for that moment."""
        return self._ran(period, moment) is not None

    def after(self, period: Period, tails: Mapping[int, Known]) -> Iterator[Entry]:
        self._channels.go_on_from(period, tails)
        return super().after(period, tails)

    def again(self, period: Period, around: Known, position: int, channels: Sequence[int]) -> Entry | None:
        """The good entries before it may show under which name its increase is filed."""
        before = [slot for slot in around if position - 2 <= slot[0] < position and not slot[1].is_blank]
        self._channels.go_on_from(period, {channels[0]: before} if len(before) == 2 else {}, is_next_doubted=True)
        return super().again(period, around, position, channels)

    def between(
        self, period: Period, first: datetime, last: datetime, channels: Sequence[int], fields: Sequence[str] = ()
    ) -> Iterator[Entry]:
        filing, resumes_at = self.filing(period), first
        last_was_lacking, last_powered = False, 0
        for moment in period.boundaries(first, last, self.zone):
            if moment < resumes_at:
                common = Observation(to_seconds(moment), self.serial)
            else:
                common = self._common_part(period, moment, is_blank_likely=last_was_lacking)
            if common.powered_time is None and self._may_be_unwritten(moment):
                return
            common = common._replace(is_newest=self._may_be_unwritten(period.shift(moment, 1)) or None)
            if common.powered_time is not None:
                stamp, last_powered = self._stamp(period, moment), common.powered_time
                yield {n: self._channels.read(common, n, period, stamp, filing, fields) for n in channels}
            elif moment == first and self._can_derive(period, moment):
                end = period.shift(moment, 1)
                closing = self._common_part(period, end)
                yield self._channels.derive_opening(closing, channels, period, self._stamp(period, end), filing)
            else:
                yield dict.fromkeys(channels, common)
                if self.records.has_kept_silent and moment >= resumes_at:  # Each such answer takes seconds.
                    resumes_at = self._next_held(period, moment, last, last_powered)
            last_was_lacking = common.powered_time is None
            self.on_progress((moment - first) / (last - first) if last > first else 1.0)

    def _may_be_unwritten(self, moment: datetime) -> bool:
        """Whether the moment is still to come, or so recent that the meter may not have written its record."""
        return (self.now - moment).total_seconds() < _WRITING_TIME

    def _stamp(self, period: Period, moment: datetime) -> datetime:
        """The stamp under which a moment's counters are filed."""
        return period.previous(moment, self.zone) if self.filing(period).is_closing else moment

    def _common_part(self, period: Period, moment: datetime, *, is_blank_likely: bool = False) -> Observation:
        """Read what all channels' parts of an entry share. It has no powered time if the record is lacking."""
        observation, stamp = Observation(to_seconds(moment), self.serial), self._stamp(period, moment)
        if stamp < self.earliest(period) or self._is_before_its_first_start(period, moment):
            return observation
        if (time := self.records.held_time(period, stamp, is_blank_likely=is_blank_likely)) is None:
            return observation
        powered = self.filing(period).to_ticks(time)
        gained = hours_gained(self.records.powered_time - powered, (self.now - moment).total_seconds())
        return observation._replace(powered_time=powered, hours_gained=int(gained) if gained >= 1 else None)

    def _is_before_its_first_start(self, period: Period, moment: datetime) -> bool:
        """Whether a record that has been read shows the moment to be too early to be worth asking for."""
        return moment < self._first_records.get(period, moment)

    def _can_derive(self, period: Period, moment: datetime) -> bool:
        """Whether the moment opens the meter's very first period or the oldest one, whose record is held."""
        if (end := period.shift(moment, 1)) > self.now:
            return False
        is_out_of_reach = self._stamp(period, moment) < self.earliest(period) <= moment
        return self._first_records.get(period) == end or (is_out_of_reach and self.holds(period, end))

    def _ran(self, period: Period, moment: datetime) -> int | None:
        """The powered time at a moment. It is None if the record is lacking, or is old data."""
        common = self._common_part(period, moment)
        is_old_data = common._replace(counts=1).is_blank  # With a counter, only its times can make it blank.
        return None if is_old_data else common.powered_time

    def _next_held(self, period: Period, first: datetime, last: datetime, powered_before: int) -> datetime:
        """Find the first moment of a range that has a record. It is the one after `last` if none has."""
        moments = list(period.boundaries(first, last, self.zone))
        length = _HOURS_IN[period] * TICKS_IN_AN_HOUR

        def ran_until(place: int) -> float | None:
            powered = self._ran(period, moments[place])
            return None if powered is None else (powered - powered_before) / length

        now = (self.now - first).total_seconds() / HOUR / _HOURS_IN[period]
        place = _first_held(len(moments), ran_until, now, (self.records.powered_time - powered_before) / length)
        if place == len(moments):
            return period.shift(last, 1)
        held = moments[place]
        seconds = (held - period.shift(held, -1)).total_seconds()
        if to_hours(self._ran(period, held) or 0) <= seconds / HOUR:
            self._first_records[period] = held
        return held


class _Trend(NamedTuple):
    """A counter at a moment, and its step there."""

    date: int | None
    counts: int
    step: int | None
    is_next_doubted: bool = False

    def step_to(self, counts: int) -> int:
        return wrapped(counts - self.counts)


class _ChannelReader:
    """Reads each channel's part of an entry, and follows each counter's trend to know what is worth a check."""

    def __init__(self, records: Records, firmware: Firmware, zone: tzinfo, notes: list[str]) -> None:
        self._records = records
        self._firmware = firmware
        self._zone = zone
        self._notes = notes
        self._trends: dict[tuple[Period, int], _Trend] = {}

    def go_on_from(self, period: Period, tails: Mapping[int, Known], *, is_next_doubted: bool = False) -> None:
        """Take up each counter's trend from the entries that an earlier download ended with."""
        for channel, tail in tails.items():
            observations = [observation for _, observation in tail]
            if observations and (last := observations[-1]).counts is not None:
                counts_before = observations[-2].counts if len(observations) > 1 else None
                step = None if counts_before is None else wrapped(last.counts - counts_before)
                self._trends[period, channel] = _Trend(last.date, last.counts, step, is_next_doubted)

    def read(
        self, common: Observation, channel: int, period: Period, stamp: datetime, filing: Filing, fields: Sequence[str]
    ) -> Observation:
        """Add one channel's values to an entry's common part. `stamp` is where its counters are filed."""
        records, counter, end = self._records, channel - 1, from_seconds(common.date or 0)
        start = period.previous(end, self._zone)
        trend = self._trend_at(start, period, channel)
        counts = records.total(counter, period, stamp, may_be_blank=trend is not None and trend.counts in (0, -1))
        step = trend.step_to(counts) if trend else None

        increase = Increase(None)
        # An hour that daylight saving skips has no increase of its own, and the oldest entry has no period.
        has_period = period.shift(start, 1) == end and start >= records.oldest(period)
        if has_period and (fields or self._is_telling(period, trend, step)):
            increase = self._increase(counter, period, start, step, trend)
            if trend and not increase.fits(step):  # The checksum is weak, so both are read again.
                counts = records.total(counter, period, stamp)
                step = trend.step_to(counts)
                increase = self._increase(counter, period, start, step, trend)
                if not increase.fits(step):
                    self._note(f"channel {channel}'s counters and increase disagree for {start:%Y-%m-%d %H:%M}")
        self._trends[period, channel] = _Trend(common.date, counts, step)

        observation = common._replace(counts=counts, increase=increase.counts)
        if "run_time" in fields or (not fields and end.hour == 0):  # A daily report needs it.
            time = records.total(FIRST_RUN_TIME + counter, period, stamp, may_be_blank=False)
            observation = observation._replace(run_time=filing.to_ticks(time) if time >= 0 else None)
        if "mean_flow" in fields and has_period and (trend or len(increase.stamps) == 1):
            observation = observation._replace(flow=self._mean_flow(channel, period, increase, may_be_blank=not step))
        return observation

    def derive_opening(
        self, closing: Observation, channels: Sequence[int], period: Period, stamp: datetime, filing: Filing
    ) -> Entry:
        """Work out the entry that opens the oldest period, as that period's closing counters less its increases."""
        records, start = self._records, period.shift(from_seconds(closing.date or 0), -1)
        powered = records.powered(period, stamp) or 0
        # A meter's very first period holds all of its powered time, which shows the naming with no water.
        # A whole period shows nothing, as the next one has as much.
        is_partial = filing.to_ticks(powered + _SPARE_UNITS) < _ticks_between(start, period.shift(start, 1))
        step = powered if is_partial else None
        possible_names = find_increase(records, self._firmware, POWERED_TIME, period, start, step).stamps
        opening, entry = Observation(to_seconds(start), closing.serial), {}
        for channel in channels:
            self._tell_the_naming(channel - 1, period, start, stamp)
            is_by_end = self._firmware.names_by_end(period)
            names = possible_names if is_by_end is None else [period.shift(start, 1) if is_by_end else start]
            counters = (channel - 1, FIRST_RUN_TIME + channel - 1, POWERED_TIME)
            entry[channel] = opening
            if increases := self._agreed_increases(counters, period, names):
                counts, run, power = (
                    records.total(counter, period, stamp, may_be_blank=False) - increases[counter]
                    for counter in counters
                )
                run, power = filing.to_ticks(run), max(BEFORE_FIRST_START, filing.to_ticks(power))
                entry[channel] = opening._replace(counts=counts, run_time=run, powered_time=power)
                self._trends[period, channel] = _Trend(opening.date, counts, None)
        return entry

    def _agreed_increases(self, counters: Sequence[int], period: Period, names: Sequence[datetime]) -> dict[int, int]:
        """Read the counters' increases twice under each name. Return none unless all agree, and the meter had power."""
        read = self._records.increase
        readings = [{counter: read(counter, period, name) for counter in counters} for name in (*names, *names)]
        if not readings or any(reading != readings[0] for reading in readings):
            return {}
        agreed = {counter: counts for counter, counts in readings[0].items() if counts is not None}
        return agreed if len(agreed) == len(counters) and agreed[POWERED_TIME] > 0 else {}

    def _trend_at(self, moment: datetime, period: Period, channel: int) -> _Trend | None:
        """A counter's trend, provided that it was last read for that moment."""
        trend = self._trends.get((period, channel))
        return trend if trend and trend.date == to_seconds(moment) else None

    def _tell_the_naming(self, counter: int, period: Period, start: datetime, stamp: datetime) -> None:
        """Try to settle how increases are named, from the periods that follow the one at `start`."""
        records = self._records
        for ahead in range(1, 1 + _PERIODS_TO_TELL_THE_NAMING):
            if self._firmware.names_by_end(period) is not None or period.shift(start, ahead + 1) > records.now:
                return
            if records.held_time(period, period.shift(stamp, ahead)) is None:
                return
            opening, closing = (records.total(counter, period, period.shift(stamp, n)) for n in (ahead - 1, ahead))
            self._increase(counter, period, period.shift(start, ahead), wrapped(closing - opening), None)

    def _is_telling(self, period: Period, trend: _Trend | None, step: int | None) -> bool:
        """Whether the increase could tell reverse flow from a reset, or show a bad value or how increases are named."""
        if trend is None or step is None or trend.is_next_doubted:
            return True
        step_before = trend.step or 0
        may_be_a_reset = step * trend.counts < 0  # as the counter moved towards zero, or through it
        shows_the_naming = self._firmware.names_by_end(period) is None and abs(step - step_before) > 2
        keeps_its_pace = step == 0 or (step_before != 0 and 0 < step / step_before <= _CHANGE_OF_PACE)
        return may_be_a_reset or shows_the_naming or not keeps_its_pace

    def _increase(
        self, counter: int, period: Period, start: datetime, step: int | None, trend: _Trend | None
    ) -> Increase:
        return find_increase(self._records, self._firmware, counter, period, start, step, trend.step if trend else None)

    def _mean_flow(self, channel: int, period: Period, increase: Increase, *, may_be_blank: bool) -> float | None:
        """Read the mean that is filed with an increase. While the naming is open, both names must give the same."""
        means = [self._records.mean_flow(channel, period, name, may_be_blank=may_be_blank) for name in increase.stamps]
        if means and (len(means) == 1 or math.isclose(means[0] or 0, means[1] or 0, rel_tol=_SAME_MEAN)):
            return means[0]
        self._note("some mean flows are left out until a change of flow shows which period they belong to")
        return None

    def _note(self, note: str) -> None:
        if len(self._notes) < _MOST_NOTES and note not in self._notes:
            self._notes.append(note)


def _ticks_between(start: datetime, end: datetime) -> float:
    return (end - start).total_seconds() / HOUR * TICKS_IN_AN_HOUR


def _first_held(count: int, ran_until: Callable[[int], float | None], now: float, ran_until_now: float) -> int:
    """Find, in few exchanges, the first of `count` places that holds a record. Return `count` if none does.

    Times are in periods: `now` from place 0, and powered times from the record before it, or else from the meter's
    first start. `ran_until` is None where the record is lacking. Powered time tells how far back records can go.
    """
    held, place, ran = count, now, ran_until_now
    lacking, stride, soundings = [-1], 1, 0
    while True:
        below, hint = lacking[-1], int(place - ran + 1)
        if held - below > 1 and hint < held:
            if hint <= below and below >= 0:  # The meter ran at some other time, so there is nothing to go by.
                hint, stride = min(below + stride, (below + held + 1) // 2), 2 * stride
            probe = min(max(hint, below + 1), held - 1)
        else:
            # The meter may have run for a while in between, so the widest gap is sounded.
            width, start = max(((later - earlier, earlier) for earlier, later in pairwise(lacking)), default=(0, 0))
            if ran < 2 or width <= max(1, ran / 2 - 1) or soundings == _MOST_SOUNDINGS:
                return held
            probe, soundings = start + width // 2, soundings + 1
        if (found := ran_until(probe)) is None:
            lacking = sorted([*lacking, probe])
        else:
            held, place, ran = probe, probe, found
            lacking = [other for other in lacking if other < probe]
