"""`Entries`: a meter's archives as they are, entry by entry. Nothing here judges them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import datetime, timedelta, tzinfo
from itertools import dropwhile
from typing import NamedTuple, Self

from agent.observation import OLD_DATA_HOURS, Observation, hours_gained, may_be_one_meter, to_hours
from agent.periods import HOUR, Period, from_seconds, to_seconds

# What one place in an archive holds, by channel.
Entry = Mapping[int, Observation]
# Some of one channel's entries that were read before, with consecutive positions in the order of writing.
Known = Sequence[tuple[int, Observation]]

_MOST_SET_BACK = timedelta(hours=OLD_DATA_HOURS)
_EVEN_HOURS = 0.5  # by which a powered time and a clock may differ with no entry added or skipped
_CHUNK = 24  # periods of the older past that are read in one go


class Content(NamedTuple):
    """What an entry itself holds, by which it is known again."""

    date: int | None
    counts: int | None
    level: float | None
    stored_volume: float | None

    @classmethod
    def of(cls, observation: Observation) -> Self:
        return cls(observation.date, observation.counts, observation.level, observation.stored_volume)


class Entries(ABC):
    """A meter's archives, opened for one download. The defaults suit an archive that is asked by the date."""

    periods: Sequence[Period] = tuple(Period)  # finest first
    has_rising_stamps = True

    def __init__(self, now: datetime, zone: tzinfo, serial: str | None, fields: Sequence[str]) -> None:
        self.now = now
        self.zone = zone
        self.serial = serial
        self.fields = fields
        self.powered_time: int | None = None  # the meter's own now, if its entries have one too
        self.notes: list[str] = []
        self.ran_out_at: datetime | None = None  # where the archive began, if that is later than `earliest` promised
        self.on_progress: Callable[[float], None] = lambda share: None

    @abstractmethod
    def earliest(self, period: Period) -> datetime:
        """The oldest stamp that may be asked for."""

    def begins(self, period: Period, first: datetime, last: datetime) -> datetime:
        """Find where a range's entries begin, if that is quicker than reading. Give a time after `last` if none do."""
        return first

    def latest(self, period: Period) -> datetime:
        """The stamp of the newest entry."""
        return period.floor(self.now)

    @abstractmethod
    def between(
        self, period: Period, first: datetime, last: datetime, channels: Sequence[int], fields: Sequence[str] = ()
    ) -> Iterator[Entry]:
        """Read at least the entries from `first` to `last`, in the order of writing. No fields means only counters."""

    def unset_clock(self) -> datetime | None:
        """The newest entry's stamp, if that is no date but the count of a clock that has restarted."""
        return None

    def finds_its_place(self, period: Period, tail: Known) -> bool:
        """Whether these few entries show where to go on. They do if the meter and its clock have run evenly since."""
        last = tail[-1][1]
        gained = hours_gained(_powered(self) - _powered(last), to_seconds(self.now) - (last.date or 0))
        return not last.is_blank and abs(gained) < _EVEN_HOURS

    def after(self, period: Period, tails: Mapping[int, Known]) -> Iterator[Entry]:
        """Read the entries written since the known ones, of which at least one has a date."""
        tail = [observation for _, observation in next(iter(tails.values())) if observation.date]
        last_stamp, latest = _stamp(tail[-1]), self.latest(period)
        if last_stamp < self.earliest(period):  # The clock may have been years behind, and right before that.
            last_stamp = max(stamp for stamp in map(_stamp, tail) if stamp <= latest)
        last_written = self._last_written(tail)
        first = self._set_back_to(period, last_written) or period.shift(last_stamp, 1)
        if first > period.shift(latest, 1):
            first = latest

        def is_known(entry: Entry) -> bool:
            observation = _any_channel(entry)
            return _stamp(observation) <= last_stamp and 0 < _powered(observation) <= _powered(last_written)

        return dropwhile(is_known, self.between(period, max(first, self.earliest(period)), latest, list(tails)))

    def before(
        self, period: Period, head: Known, count: int, since: datetime, channels: Sequence[int]
    ) -> Iterator[Entry]:
        """Read the entries written before the `count` known ones, which begin with `head`. The newest comes first."""
        end = _stamp_at(period, head, head[0][0]) or since
        while end > since:
            first = max(since, period.shift(end, -_CHUNK))
            for entry in reversed(list(self.between(period, first, period.shift(end, -1), channels))):
                yield self._unless_rewritten(entry, head)
            end = first

    def again(self, period: Period, around: Known, position: int, channels: Sequence[int]) -> Entry | None:
        """Read the entry at a known position once more. Return None if the archive no longer holds it."""
        stamp = _stamp_at(period, around, position)
        if stamp is None or not self.earliest(period) <= stamp <= self.latest(period):
            return None
        entry = next(self.between(period, stamp, stamp, channels), None)
        return entry and self._unless_rewritten(entry, [slot for slot in around if slot[0] > position])

    def _last_written(self, known: Sequence[Observation]) -> Observation:
        """The known entry with the most powered time that this meter can have had. It is empty if there is none."""
        possible = [own for own in known if not own.is_blank and _powered(own) <= _powered(self)]
        return max(possible, key=_powered, default=Observation())

    def _set_back_to(self, period: Period, last_written: Observation) -> datetime | None:
        """Find the stamp at which writing went on, if the clock has been set back since an entry.

        Then more was written than the later stamps have room for, and the powered time shows how much.
        """
        if not (last_written.powered_time and self.powered_time):
            return None
        ago = timedelta(hours=to_hours(self.powered_time - last_written.powered_time))
        resumed = period.shift(period.floor(self.now - ago + timedelta(seconds=HOUR // 2)), 1)
        stamp = _stamp(last_written)
        is_recent = ago - max(self.now - stamp, timedelta(0)) < _MOST_SET_BACK
        is_this_meter = may_be_one_meter(last_written.serial, self.serial)
        return resumed if resumed <= stamp and is_recent and is_this_meter else None

    def _unless_rewritten(self, entry: Entry, following: Known) -> Entry:
        """Blank an entry that is newer than those that follow it. A clock that was set back writes over old entries."""
        powered_after = max((_powered(observation) for _, observation in following[:2]), default=0)
        if not 0 < powered_after < _powered(_any_channel(entry)) <= _powered(self):
            return entry
        return {channel: Observation(observation.date, observation.serial) for channel, observation in entry.items()}


def _any_channel(entry: Entry) -> Observation:
    """One channel's part of an entry, for the date and the powered time that all of them share."""
    return next(iter(entry.values()), Observation())


def _stamp(observation: Observation) -> datetime:
    """An entry's date. One with none counts as older than all others."""
    return from_seconds(observation.date or 0)


def _stamp_at(period: Period, around: Known, position: int) -> datetime | None:
    """The stamp of a position. One whose date was lost is counted from its neighbours, provided that those agree."""
    dated = {place: _stamp(observation) for place, observation in around if observation.date}
    before = max((place for place in dated if place <= position), default=None)
    after = min((place for place in dated if place >= position), default=None)
    stamps = {period.shift(dated[place], position - place) for place in (before, after) if place is not None}
    return stamps.pop() if len(stamps) == 1 else None


def _powered(owner: Observation | Entries) -> int:
    """The powered time of an entry, or of the meter now. It is 0 where that is not known."""
    return owner.powered_time or 0
