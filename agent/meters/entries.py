"""A meter's archives as they are, entry by entry. Nothing here judges them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import datetime, timedelta, tzinfo
from itertools import dropwhile

from agent.observation import OLD_DATA_HOURS, TICKS_IN_AN_HOUR, Observation, may_be_one_meter
from agent.periods import HOUR, Period, from_seconds

# What one place in an archive holds, by channel.
Entry = Mapping[int, Observation]
# Some of one channel's entries that were read before, with consecutive positions in the order of writing.
Known = Sequence[tuple[int, Observation]]

_MOST_SET_BACK = timedelta(hours=OLD_DATA_HOURS)
_CHUNK = 24  # periods of the older past that are read in one go


class Entries(ABC):
    """Made for one download. The defaults suit an archive that is asked by the date."""

    periods: Sequence[Period] = tuple(Period)  # finest first
    has_rising_stamps = True

    def __init__(self, now: datetime, zone: tzinfo, serial: str | None, fields: Sequence[str]) -> None:
        self.now = now
        self.zone = zone
        self.serial = serial
        self.fields = fields
        self.powered_time: int | None = None  # now, where the entries have one too
        self.notes: list[str] = []
        self.ran_out_at: datetime | None = None  # where it began, if that is later than `earliest` promised
        self.on_progress: Callable[[float], None] = lambda share: None

    @abstractmethod
    def earliest(self, period: Period) -> datetime:
        """The oldest stamp that may be asked for."""

    def begins(self, period: Period, first: datetime, last: datetime) -> datetime:
        """Where the entries of a range begin, if that can be found quicker than by reading. After `last` if none do."""
        return first

    def latest(self, period: Period) -> datetime:
        return period.floor(self.now)

    @abstractmethod
    def between(
        self, period: Period, first: datetime, last: datetime, channels: Sequence[int], fields: Sequence[str] = ()
    ) -> Iterator[Entry]:
        """At least those stamped from `first` to `last`, in the order of writing. With no fields, only counters."""

    def after(self, period: Period, tails: Mapping[int, Known]) -> Iterator[Entry]:
        """Those written since the known ones."""
        tail, latest = [observation for _, observation in next(iter(tails.values()))], self.latest(period)
        first = period.shift(from_seconds(tail[-1].date or 0), 1)
        timed = [
            observation
            for observation in tail
            if not observation.is_blank and (observation.powered_time or 0) <= (self.powered_time or 0)
        ]
        known = max(timed, key=lambda observation: observation.powered_time or 0, default=Observation())
        if known.powered_time and self.powered_time:
            # If the clock was set back, more was written since than the stamps have room for.
            ago = timedelta(hours=(self.powered_time - known.powered_time) / TICKS_IN_AN_HOUR)
            resumed = period.shift(period.floor(self.now - ago + timedelta(seconds=HOUR // 2)), 1)
            stamp = from_seconds(known.date or 0)
            is_recent = ago - max(self.now - stamp, timedelta(0)) < _MOST_SET_BACK
            first = resumed if resumed <= stamp and is_recent and may_be_one_meter(known.serial, self.serial) else first
        if first > period.shift(latest, 1):
            first = latest

        def is_known(entry: Entry) -> bool:
            observation = next(iter(entry.values()), Observation())
            return (observation.date or 0) <= (tail[-1].date or 0) and 0 < (observation.powered_time or 0) <= (
                known.powered_time or 0
            )

        return dropwhile(is_known, self.between(period, max(first, self.earliest(period)), latest, list(tails)))

    def before(
        self, period: Period, head: Known, count: int, since: datetime, channels: Sequence[int]
    ) -> Iterator[Entry]:
        """Those written before the `count` known ones, which begin with `head`. Newest first."""
        end = from_seconds(head[0][1].date or 0)
        while end > since:
            first = max(since, period.shift(end, -_CHUNK))
            for entry in reversed(list(self.between(period, first, period.shift(end, -1), channels))):
                yield self._unless_rewritten(entry, head)
            end = first

    def again(self, period: Period, around: Known, position: int, channels: Sequence[int]) -> Entry | None:
        """The one at a known position. None if the archive holds it no more."""
        stamp = from_seconds(dict(around)[position].date or 0)
        if not self.earliest(period) <= stamp <= self.latest(period):
            return None
        entry = next(self.between(period, stamp, stamp, channels), None)
        return entry and self._unless_rewritten(entry, [slot for slot in around if slot[0] > position])

    def _unless_rewritten(self, entry: Entry, following: Known) -> Entry:
        """A clock that was set back writes over old entries. What stands there now does not belong in their place."""
        powered = next(iter(entry.values()), Observation()).powered_time or 0
        newest = max((observation.powered_time or 0 for _, observation in following[:2]), default=0)
        if not 0 < newest < powered <= (self.powered_time or 0):
            return entry
        return {channel: Observation(observation.date, observation.serial) for channel, observation in entry.items()}
