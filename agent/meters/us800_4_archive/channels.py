"""Reads each channel's part of an entry."""

import math
from collections.abc import Mapping, Sequence
from datetime import datetime, tzinfo
from typing import NamedTuple

from agent.meters.entries import Entry, Known
from agent.meters.us800_4_archive.filing import Filing
from agent.meters.us800_4_archive.firmware import Firmware
from agent.meters.us800_4_archive.naming import Increase, find_increase
from agent.meters.us800_4_archive.records import Records
from agent.observation import BEFORE_FIRST_START, Observation, wrapped
from agent.periods import Period, from_seconds, to_seconds
from agent.protocols.us800_frames import FIRST_RUN_TIME, POWERED_TIME

_MOST_NOTES = 10
_CHANGE_OF_PACE = 10
_PERIODS_TO_TELL_THE_NAMING = 3
_SAME_MEAN = 0.001


class _Trend(NamedTuple):
    """A counter at a moment, and its step there."""

    date: int | None
    counts: int
    step: int | None


class Channels:
    def __init__(self, records: Records, firmware: Firmware, zone: tzinfo, notes: list[str]) -> None:
        self._records = records
        self._firmware = firmware
        self._zone = zone
        self._notes = notes
        self._trends: dict[tuple[Period, int], _Trend] = {}

    def go_on_from(self, period: Period, tails: Mapping[int, Known]) -> None:
        for channel, tail in tails.items():
            before, last = (None, *(said for _, said in tail))[-2:]
            if last and last.counts is not None:
                step = wrapped(last.counts - before.counts) if before and before.counts is not None else None
                self._trends[period, channel] = _Trend(last.date, last.counts, step)

    def read(
        self, said: Observation, channel: int, period: Period, stamp: datetime, filing: Filing, fields: Sequence[str]
    ) -> Observation:
        """`said` has the moment, and `stamp` is where its counters are filed."""
        records, counter, end = self._records, channel - 1, from_seconds(said.date or 0)
        start, trend = period.previous(end, self._zone), self._trends.get((period, channel))
        trend = trend if trend and trend.date == to_seconds(start) else None
        counts = records.total(counter, period, stamp, may_be_blank=trend is not None and trend.counts in (0, -1))
        step = wrapped(counts - trend.counts) if trend else None
        increase = Increase(None)
        # An hour that daylight saving skips has no increase of its own, and the oldest entry has no period.
        has_period = period.shift(start, 1) == end and start >= records.oldest(period)
        if has_period and (fields or self._is_telling(period, trend, step)):
            increase = self._increase(counter, period, start, step, trend)
            if trend and not increase.fits(step or 0):  # the checksum is weak
                step = wrapped((counts := records.total(counter, period, stamp)) - trend.counts)
                if not (increase := self._increase(counter, period, start, step, trend)).fits(step):
                    self._note(f"channel {channel}'s counters and increase disagree for {start:%Y-%m-%d %H:%M}")
        self._trends[period, channel] = _Trend(said.date, counts, step)
        said = said._replace(counts=counts, increase=increase.counts)
        if "run_time" in fields or (not fields and end.hour == 0):  # a daily report needs it
            time = records.total(FIRST_RUN_TIME + counter, period, stamp, may_be_blank=False)
            said = said._replace(run_time=filing.to_ticks(time) if time >= 0 else None)
        if "mean_flow" in fields and has_period and (trend or len(increase.stamps) == 1):
            said = said._replace(flow=self._mean_flow(channel, period, increase, may_be_blank=not step))
        return said

    def derive_opening(
        self, closing: Observation, channels: Sequence[int], period: Period, stamp: datetime, filing: Filing
    ) -> Entry:
        """The entry that opens the oldest period, as that period's closing counters less its increases."""
        records, start = self._records, period.shift(from_seconds(closing.date or 0), -1)
        powered = records.powered(period, stamp) or 0
        # A meter's very first period holds all of its powered time, which shows the naming with no water.
        names = find_increase(records, self._firmware, POWERED_TIME, period, start, powered).stamps
        opening, entry = Observation(to_seconds(start), closing.serial), {}
        for channel in channels:
            counters = (channel - 1, FIRST_RUN_TIME + channel - 1, POWERED_TIME)
            self._tell_the_naming(channel - 1, period, start, stamp)
            is_by_end = self._firmware.names_by_end(period)
            own = names if is_by_end is None else (period.shift(start, is_by_end),)
            increases = {tuple(records.increase(counter, period, name) for counter in counters) for name in own * 2}
            entry[channel] = opening
            if len(increases) == 1 and None not in (agreed := increases.pop()) and (agreed[-1] or 0) > 0:
                counts, run, power = (
                    records.total(counter, period, stamp, may_be_blank=False) - (increase or 0)
                    for counter, increase in zip(counters, agreed, strict=True)
                )
                run, power = filing.to_ticks(run), max(BEFORE_FIRST_START, filing.to_ticks(power))
                entry[channel] = opening._replace(counts=counts, run_time=run, powered_time=power)
                self._trends[period, channel] = _Trend(opening.date, counts, None)
        return entry

    def _tell_the_naming(self, counter: int, period: Period, start: datetime, stamp: datetime) -> None:
        """From the periods that follow."""
        records = self._records
        for ahead in range(1, 1 + _PERIODS_TO_TELL_THE_NAMING):
            if self._firmware.names_by_end(period) is not None or period.shift(start, ahead + 1) > records.now:
                return
            if (records.powered(period, period.shift(stamp, ahead)) or 0) <= 0:
                return
            opening, closing = (records.total(counter, period, period.shift(stamp, n)) for n in (ahead - 1, ahead))
            self._increase(counter, period, period.shift(start, ahead), wrapped(closing - opening), None)

    def _is_telling(self, period: Period, trend: _Trend | None, step: int | None) -> bool:
        """Whether the increase could show a reset, a bad value, or how increases are named."""
        if trend is None or step is None or (trend.counts and (trend.counts + step) / trend.counts < 1 / 2):
            return True  # the counter has fallen by half, or through zero
        if self._firmware.names_by_end(period) is None and abs(step - (trend.step or 0)) > 2:
            return True
        return step != 0 and not (trend.step and trend.step / step > 0 and abs(step / trend.step) <= _CHANGE_OF_PACE)

    def _increase(
        self, counter: int, period: Period, start: datetime, step: int | None, trend: _Trend | None
    ) -> Increase:
        return find_increase(self._records, self._firmware, counter, period, start, step, trend.step if trend else None)

    def _mean_flow(self, channel: int, period: Period, increase: Increase, *, may_be_blank: bool) -> float | None:
        means = [self._records.mean_flow(channel, period, name, may_be_blank=may_be_blank) for name in increase.stamps]
        if means and (len(means) == 1 or math.isclose(means[0] or 0, means[1] or 0, rel_tol=_SAME_MEAN)):
            return means[0]
        self._note("some mean flows are left out until a change of flow shows which period they belong to")
        return None

    def _note(self, note: str) -> None:
        if len(self._notes) < _MOST_NOTES and note not in self._notes:
            self._notes.append(note)
