"""The archives as entries, each dated by its moment.

Each value costs an exchange. An entry is the powered time and each channel's counter. The meter's own increase is
fetched too where it can tell something: for a user's request, and wherever a counter changes its pace.
"""

from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime

from agent.meters.driver import Driver
from agent.meters.entries import Entries, Entry, Known
from agent.meters.us800_4_archive.channels import Channels
from agent.meters.us800_4_archive.filing import Filing
from agent.meters.us800_4_archive.firmware import Firmware
from agent.meters.us800_4_archive.records import Records
from agent.meters.us800_4_archive.search import first_held
from agent.observation import TICKS_IN_AN_HOUR, Observation
from agent.periods import HOUR, Period, to_seconds

_WRITING_TIME = 120  # seconds in which the newest entry may still be missing
_HOURS_IN = {Period.HOUR: 1, Period.DAY: 24, Period.MONTH: 30.4 * 24}


class Us8004Entries(Entries):
    def __init__(self, records: Records, firmware: Firmware, driver: Driver, serial: str | None) -> None:
        super().__init__(records.now, driver.zone, serial, driver.row_fields)
        self.powered_time = records.powered_time
        self.records = records
        self._firmware = firmware
        self._filings: dict[Period, Filing] = {}
        self._first_records: dict[Period, datetime] = {}  # that the meter ever wrote, once they are found
        self._channels = Channels(records, firmware, self.zone, self.notes)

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
        return self._ran(period, moment) is not None

    def after(self, period: Period, tails: Mapping[int, Known]) -> Iterator[Entry]:
        self._channels.go_on_from(period, tails)
        return super().after(period, tails)

    def between(
        self, period: Period, first: datetime, last: datetime, channels: Sequence[int], fields: Sequence[str] = ()
    ) -> Iterator[Entry]:
        filing, resumes_at = self.filing(period), first
        before: Observation | None = None
        last_powered = 0
        for moment in period.boundaries(first, last, self.zone):
            if moment < resumes_at:
                said = Observation(to_seconds(moment), self.serial)
            else:
                said = self._said(period, moment, is_blank_likely=before is not None and before.powered_time is None)
            if said.powered_time is None and (self.now - moment).total_seconds() < _WRITING_TIME:
                return
            said = said._replace(is_newest=(self.now - period.shift(moment, 1)).total_seconds() < _WRITING_TIME or None)
            if said.powered_time is not None:
                stamp, last_powered = self._stamp(period, moment), said.powered_time
                yield {n: self._channels.read(said, n, period, stamp, filing, fields) for n in channels}
            elif moment == first and self._can_derive(period, moment):
                closing = self._said(period, end := period.shift(moment, 1))
                yield self._channels.derive_opening(closing, channels, period, self._stamp(period, end), filing)
            else:
                yield dict.fromkeys(channels, said)
                if self.records.has_kept_silent and moment >= resumes_at:  # each such answer takes seconds
                    resumes_at = self._next_held(period, moment, last, last_powered)
            before = said
            self.on_progress((moment - first) / (last - first) if last > first else 1.0)

    def _stamp(self, period: Period, moment: datetime) -> datetime:
        return period.previous(moment, self.zone) if self.filing(period).is_closing else moment

    def _said(self, period: Period, moment: datetime, *, is_blank_likely: bool = False) -> Observation:
        """What all channels' entries share. It has no powered time if the record is lacking."""
        said, stamp = Observation(to_seconds(moment), self.serial), self._stamp(period, moment)
        if stamp < self.earliest(period) or self._is_before_its_first_start(period, moment):
            return said
        if (time := self.records.powered(period, stamp, is_blank_likely=is_blank_likely) or 0) <= 0:
            return said
        powered = self.filing(period).to_ticks(time)
        gained = (self.records.powered_time - powered) / TICKS_IN_AN_HOUR - (self.now - moment).total_seconds() / HOUR
        return said._replace(powered_time=powered, hours_gained=int(gained) if gained >= 1 else None)

    def _is_before_its_first_start(self, period: Period, moment: datetime) -> bool:
        """As a record that has been read shows. What the meter gives for earlier times is not worth asking."""
        return moment < self._first_records.get(period, moment)

    def _can_derive(self, period: Period, moment: datetime) -> bool:
        """Whether it opens the meter's very first period or the oldest one, and that period's record is held."""
        if (end := period.shift(moment, 1)) > self.now:
            return False
        is_out_of_reach = self._stamp(period, moment) < self.earliest(period) <= moment
        return self._first_records.get(period) == end or (is_out_of_reach and self.holds(period, end))

    def _ran(self, period: Period, moment: datetime) -> int | None:
        """The powered time at a moment. None if the record is lacking, or old data."""
        said = self._said(period, moment)
        return None if said.powered_time is None or said._replace(counts=1).is_blank else said.powered_time

    def _next_held(self, period: Period, first: datetime, last: datetime, powered_before: int) -> datetime:
        moments = list(period.boundaries(first, last, self.zone))
        length = _HOURS_IN[period] * TICKS_IN_AN_HOUR

        def ran_until(place: int) -> float | None:
            powered = self._ran(period, moments[place])
            return None if powered is None else (powered - powered_before) / length

        now = (self.now - first).total_seconds() / HOUR / _HOURS_IN[period]
        place = first_held(len(moments), ran_until, now, (self.records.powered_time - powered_before) / length)
        if place == len(moments):
            return period.shift(last, 1)
        held = moments[place]
        seconds = (held - period.shift(held, -1)).total_seconds()
        if (self._ran(period, held) or 0) / TICKS_IN_AN_HOUR <= seconds / HOUR:
            self._first_records[period] = held
        return held
