"""The US800-4's hourly, daily and monthly archives.

Each value costs an exchange. An entry is the powered time and each channel's counter. The meter's own increase is
fetched too where it can tell something: for a user's request, and wherever a counter changes its pace.
"""

from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from typing import NamedTuple

from agent.errors import BadReply
from agent.meters.driver import Driver
from agent.meters.entries import Entries, Entry, Known
from agent.observation import TICKS_IN_AN_HOUR, Observation, wrapped
from agent.periods import HOUR, Period, to_seconds
from agent.protocols import us800_frames as frames
from agent.protocols.exchange import Exchange, Link, T

# Whole months before the current one: four calendar months in all, or sixteen years.
_DEPTH_IN_MONTHS = {Period.HOUR: 3, Period.DAY: 3, Period.MONTH: 16 * 12 - 1}
_WRITING_TIME = 120  # seconds in which the newest entry may still be missing
_MOST_NOTES = 10
_BLANKS = (0, -1, None)
_CHANGE_OF_PACE = 10


class _Trend(NamedTuple):
    """A counter at a stamp, and its step there."""

    date: int | None
    counts: int
    step: int | None


class Us8004Entries(Entries):
    def __init__(self, link: Link, driver: Driver, now: datetime, powered_time: int, serial: str | None) -> None:
        super().__init__(now, driver.zone, serial, driver.row_fields)
        self.powered_time = powered_time
        self._link = link
        self._address = driver.address
        self._trends: dict[tuple[Period, int], _Trend] = {}

    def earliest(self, period: Period) -> datetime:
        oldest = Period.MONTH.shift(Period.MONTH.floor(self.now), -_DEPTH_IN_MONTHS[period])
        return max(oldest, datetime(frames.YEARS[0], 1, 1))

    def after(self, period: Period, tails: Mapping[int, Known]) -> Iterator[Entry]:
        for channel, tail in tails.items():
            before, last = (None, *(said for _, said in tail))[-2:]
            if last and last.counts is not None:
                step = wrapped(last.counts - before.counts) if before and before.counts is not None else None
                self._trends[period, channel] = _Trend(last.date, last.counts, step)
        return super().after(period, tails)

    def between(
        self, period: Period, first: datetime, last: datetime, channels: Sequence[int], fields: Sequence[str] = ()
    ) -> Iterator[Entry]:
        had_power = True
        for stamp in period.boundaries(first, last, self.zone):
            powered = self._total(frames.POWERED_TIME, period, stamp)
            if had_power and powered <= 0:  # a glitch must not cost a row
                powered = self._total(frames.POWERED_TIME, period, stamp)
            had_power = powered > 0
            if not had_power and (self.now - stamp).total_seconds() < _WRITING_TIME:
                return
            is_newest = (self.now - period.shift(stamp, 1)).total_seconds() < _WRITING_TIME or None
            said = Observation(to_seconds(stamp), self.serial, powered_time=powered, is_newest=is_newest)
            gained = ((self.powered_time or 0) - powered) / TICKS_IN_AN_HOUR - (self.now - stamp).total_seconds() / HOUR
            said = said._replace(hours_gained=int(gained) if had_power and gained >= 1 else None)
            yield {n: self._channel(said, n, period, stamp, fields) if had_power else said for n in channels}
            self.on_progress((stamp - first) / (last - first) if last > first else 1.0)

    def _channel(
        self, said: Observation, channel: int, period: Period, end: datetime, fields: Sequence[str]
    ) -> Observation:
        counter, start = channel - 1, period.previous(end, self.zone)
        trend = self._trends.get((period, channel))
        opening = trend.counts if trend and trend.date == to_seconds(start) else None
        counts = self._ask(frames.read_total(self._address, counter, period, end), may_be_blank=opening in (0, -1))
        step = None if opening is None else wrapped(counts - opening)
        increase = None
        # An hour that daylight saving skips has no increase of its own, and the oldest entry has no period.
        has_period = period.shift(start, 1) == end and start >= self.earliest(period)
        if has_period and (fields or not (trend and _keeps_its_pace(trend, step))):
            increase = self._increase(counter, period, start)
            if opening is not None and increase != step:  # the checksum is weak
                counts, increase = self._total(counter, period, end), self._increase(counter, period, start)
                if increase != (step := wrapped(counts - opening)):
                    self._check_naming(counter, period, start, increase, (opening, counts))
                    self._note(f"channel {channel}'s counters and increase disagree for {start:%Y-%m-%d %H:%M}")
        self._trends[period, channel] = _Trend(said.date, counts, step)
        said = said._replace(counts=counts, increase=increase)
        if "run_time" in fields or (not fields and end.hour == 0):  # a daily report needs it
            run_time = frames.read_total(self._address, frames.FIRST_RUN_TIME + counter, period, end)
            ticks = self._ask(run_time, may_be_blank=False)
            said = said._replace(run_time=ticks if ticks >= 0 else None)
        if "mean_flow" in fields and has_period:
            mean = frames.read_mean_flow(self._address, channel, period, start)
            said = said._replace(flow=self._ask(mean, may_be_blank=not step))
        return said

    def _check_naming(
        self, counter: int, period: Period, start: datetime, increase: int, totals: tuple[int, int]
    ) -> None:
        """Refuses to go on if the increases fit the counters of the neighbouring periods instead."""
        opening, closing = totals
        for direction, near, edge in ((-1, opening, start), (1, closing, period.shift(start, 1))):
            far = period.shift(edge, direction)
            if not self.earliest(period) <= far <= self.now:
                continue
            if increase != direction * wrapped(self._total(counter, period, far) - near):
                continue
            # Equal amounts in neighbouring periods are common, so the shift must hold twice.
            other = period.shift(start, -direction)
            if not self.earliest(period) <= other < period.floor(self.now):
                continue
            if self._increase(counter, period, other) == wrapped(closing - opening):
                raise BadReply(
                    f"the meter's increases and counters disagree about which {period} a time names: the "
                    f"increase for {start:%Y-%m-%d %H:%M} is what the counters give for the {period} "
                    f"{'before' if direction < 0 else 'after'}. Its archive is not used, as one is misdated"
                )

    def _ask(self, exchange: Exchange[T], *, may_be_blank: bool) -> T:
        """Twice, if a blank value is news."""
        value = self._link.ask(exchange)
        return self._link.ask(exchange) if value in _BLANKS and not may_be_blank else value

    def _note(self, note: str) -> None:
        if len(self.notes) < _MOST_NOTES:
            self.notes.append(note)

    def _total(self, counter: int, period: Period, at: datetime) -> int:
        return self._link.ask(frames.read_total(self._address, counter, period, at))

    def _increase(self, counter: int, period: Period, start: datetime) -> int:
        return self._link.ask(frames.read_increase(self._address, counter, period, start))


def _keeps_its_pace(trend: _Trend, step: int | None) -> bool:
    if step is None or 2 * abs(trend.counts + step) < abs(trend.counts):
        return False
    return step == 0 or (trend.step is not None and trend.step / step > 0 and abs(step / trend.step) <= _CHANGE_OF_PACE)
