"""Copies from a meter's archives what the ledger lacks: the newest entries, doubted ones, and the older past."""

import contextlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import datetime, timedelta
from functools import partial
from itertools import chain, filterfalse, islice, takewhile
from typing import TypeVar

from agent.clock import Clock
from agent.errors import Cancelled, ExchangeFailure, Undecided
from agent.history.collect.bookkeeper import MOST_ASKINGS_AGAIN
from agent.history.rules.counter import ROUNDING
from agent.history.rules.dating import FOREVER
from agent.history.rules.installations import Installation
from agent.history.store.books import Books
from agent.history.store.database import LedgerUnavailable
from agent.history.store.ledger import Addition, Extent, Slot
from agent.meters.entries import Content, Entries, Entry
from agent.meters.info import MeterInfo
from agent.observation import ARCHIVES, Observation, Source, may_be_one_meter, to_hours
from agent.periods import HOUR, Period, from_seconds, to_seconds, to_stamp

_FIRST_DAYS = 31  # that come before any older past
_SAVE_EVERY = 20.0  # seconds of a long download; what a kill loses is simply read again
_SAVE_ENTRIES = 1000
_LANDMARKS = 80  # known entries by which to find our place: more than two pages, which may both be unreadable
_ALL_HELD = 6000  # entries: all that a meter can still hold, and as many of a stand-in's
_OF_THE_FIRST_FETCH = ("is_newest", "after_reading", "written_after", "written_by")
_PROMPT_ASKINGS = 2  # the others wait for the turn of an hour

Item = TypeVar("Item")


class Download:
    """The copying that one opening of one meter's archive allows."""

    def __init__(
        self,
        meter: MeterInfo,
        clock: Clock,
        books: Books,
        archive: Entries,
        days: int | None,
        confirm: Callable[[], None],
    ) -> None:
        """`days` is how far back the user wants the past, and None is no limit.

        `confirm` raises if what has been read may be the reply to another master.
        """
        self._confirm = confirm
        self._meter = meter
        self._clock = clock
        self._books = books
        self._ledger = books.ledger
        self._times_replaced = books.ledger.database.times_replaced
        self._archive = archive
        self._days = days
        self._known: dict[tuple[int, Source], dict[Content, Observation]] = {}

    def newest(self, witness: Callable[[Observation], Observation]) -> Iterator[None]:
        """Fetch the hours since the ledger's last, and yield after each save.

        `witness` adds to an entry when the host saw it written.
        """
        readings = {n: live.last for n in self._meter.channels if (live := self._extent(n, Source.LIVE))}
        for channels in self._channels_in_step(self._tail, -1):
            entries = (
                {n: witness(own)._replace(after_reading=readings.get(n)) for n, own in entry.items()}
                for entry in self._new_entries(channels)
            )
            yield from self._in_batches(entries, partial(self._append, Source.HOURLY))

    def doubted(self, *, is_new_hour: bool) -> bool:
        """Ask again for the entries that the rules doubt. Return True if any were asked for."""
        wanted: dict[tuple[Source, int], dict[int, Slot]] = defaultdict(dict)
        most_askings = MOST_ASKINGS_AGAIN if is_new_hour else _PROMPT_ASKINGS
        for channel in self._meter.channels:
            summary = self._books.summary((self._meter.id, channel))
            for source, positions in summary.doubts.items() if summary else ():
                for position in positions:
                    ((_, observation),) = self._slots(channel, source, position, position)
                    if (observation.asked_again or 0) < most_askings:
                        wanted[source, observation.date or position][channel] = (position, observation)
        answers = chain.from_iterable(self._ask_again(source, slots) for (source, _), slots in wanted.items())
        list(self._in_batches(answers, self._store))
        return bool(wanted)

    def older(self) -> Iterator[None]:
        """Fetch the past before the ledger's first entry: hours, then days and months. Yield after each save."""
        archive = self._archive
        for channels in self._channels_in_step(self._head, 0):
            reached, wanted = FOREVER, self._oldest_wanted(channels[0])
            for period in archive.periods:
                source, since = ARCHIVES[period], to_seconds(period.ceil(max(wanted, archive.earliest(period))))
                reached = min(reached, self._first_date(channels[0], source))
                if since < reached < FOREVER and self._may_hold_more(channels[0]):
                    # Where the hours reach back far enough, an archive that cannot be read yet is not waited for.
                    is_spare = period is not Period.HOUR and wanted >= archive.earliest(Period.HOUR)
                    with contextlib.suppress(Undecided) if is_spare else contextlib.nullcontext():
                        yield from self._older(source, channels, from_seconds(since), from_seconds(reached))
                    reached = min(reached, self._first_date(channels[0], source))

    def other_meter_left(self, channel: int) -> int | None:
        """The instant at which another meter was last read on a channel's pipe. None if there was none, or no date."""
        return max((own.seen_until for own in self._other_meters(channel) if own.seen_until), default=None)

    def _other_meters(self, channel: int) -> list[Installation]:
        """The channel's installations that are not of the meter which answers now."""
        installations, serial = self._installations(channel), self._archive.serial

        def is_this_meter(own: Installation) -> bool:
            is_the_number = may_be_one_meter(own.serial, serial)
            is_known = own is installations[-1] or None not in (own.serial, serial)
            return is_the_number and is_known and own.model in (None, self._meter.model.model)

        return [own for own in installations if not is_this_meter(own)]

    def _installations(self, channel: int) -> list[Installation]:
        summary = self._books.summary((self._meter.id, channel))
        return list(summary.survey.installations) if summary else []

    def _oldest_wanted(self, channel: int) -> datetime:
        """The stamp at which the past should begin. A clock that has gone back does not move it."""
        if self._days is None:
            return datetime.min
        latest = self._archive.latest(Period.HOUR)
        if self._is_behind():
            dates = (observation.date or 0 for _, observation in self._tail(channel, Source.HOURLY, _ALL_HELD))
            latest = max(latest, min(from_seconds(max(dates, default=0)), self._host_stamp()))
        return latest - max(timedelta(days=self._days), self._time_watched(channel))

    def _time_watched(self, channel: int) -> timedelta:
        """How long ago the meter was first read here. Its archive may have been out of reach at first."""
        for present in self._installations(channel)[-1:]:
            if present.seen_from and present.seen_until and self._clock.is_trusted():
                return timedelta(hours=(self._clock.now() - present.seen_from) // HOUR)
        return timedelta()

    def _is_behind(self) -> bool:
        """Whether the archive ends well before the host's time."""
        return self._archive.latest(Period.HOUR) < self._host_stamp() - timedelta(hours=2)

    def _host_stamp(self) -> datetime:
        return to_stamp(self._clock.now(), self._meter.zone)

    def _older(self, source: Source, channels: Sequence[int], since: datetime, reached: datetime) -> Iterator[None]:
        """Fetch one archive's entries backwards, from `reached` to `since`."""
        archive, period = self._archive, source.period
        if reached > archive.latest(Period.HOUR):  # The ledger begins by another clock, so the dates mean nothing.
            if self._is_behind():
                raise Undecided("its clock has gone back, so its older past cannot be told")
            return
        last = period.floor(reached)
        since = archive.begins(period, since, last)
        if since >= reached:
            return
        if not self._head(channels[0], source):
            self._append(source, list(archive.between(period, last, last, channels)))
        if head := self._head(channels[0], source):
            count = self._tail(channels[0], source)[-1][0] - head[0][0] + 1
            yield from self._in_batches(
                archive.before(period, head, count, since, channels), partial(self._prepend, source)
            )

    def _new_entries(self, channels: Sequence[int]) -> Iterator[Entry]:
        """Read the hourly entries that follow the ledger's last, or the first ones of a new ledger or a new meter."""
        archive, period = self._archive, Period.HOUR
        tails = self._own_tails(channels, _LANDMARKS)
        if _last_date(tails[channels[0]]) and archive.finds_its_place(period, tails[channels[0]]):
            return self._bridged(archive.after(period, tails), tails)
        tails = self._own_tails(channels, _ALL_HELD)
        if _last_date(tails[channels[0]]):
            return self._bridged(self._unless_older(archive.after(period, tails), channels[0]), tails)
        tail = self._tail(channels[0], Source.HOURLY, _ALL_HELD)
        if first := self._before_the_old_meter_ended(channels[0], tail):
            entries = self._unless_older(self._entries_since(first, channels), channels[0])
            last_date = max(to_seconds(period.floor(first)), _last_date(tail) or 0)
            return self._or_placeholder(entries, last_date, channels)
        days = _FIRST_DAYS if self._days is None else min(self._days, _FIRST_DAYS)
        return self._entries_since(archive.latest(period) - timedelta(days=days), channels)

    def _own_tails(self, channels: Sequence[int], count: int) -> dict[int, list[Slot]]:
        """Each channel's newest hours, as far back as they are those of the meter that answers now."""
        return {channel: self._own(reversed(self._tail(channel, Source.HOURLY, count)))[::-1] for channel in channels}

    def _own(self, slots: Iterable[Slot]) -> list[Slot]:
        """The slots up to the first that is another meter's. Positions cannot be counted across those."""
        return list(takewhile(lambda slot: may_be_one_meter(slot[1].serial, self._archive.serial), slots))

    def _unless_older(self, entries: Iterable[Entry], channel: int) -> Iterator[Entry]:
        """Leave out the hours that the meter wrote no later than one that the ledger has.

        A download meets them when it is unsure of its place. The powered time shows them, or else the order of writing.
        """
        stored, last_powered = self._stored(channel, Source.HOURLY), self._last_powered(channel)

        def is_known(entry: Entry) -> bool:
            return Content.of(entry.get(channel, Observation())) in stored or _was_written_by(entry, last_powered)

        if self._archive.has_rising_stamps:
            yield from filterfalse(is_known, entries)
        else:
            newest_first = list(takewhile(lambda entry: not is_known(entry), reversed(list(entries))))
            yield from reversed(newest_first)

    def _last_powered(self, channel: int) -> int:
        """The most powered time in a stored hour that this meter can have had. It is 0 if there is none."""
        times = (own.powered_time or 0 for own in self._stored(channel, Source.HOURLY).values())
        return max((time for time in times if time <= (self._archive.powered_time or 0)), default=0)

    def _stored(self, channel: int, source: Source) -> dict[Content, Observation]:
        """This meter's entries that the ledger had when they were first looked for, at whatever positions."""
        if (channel, source) not in self._known:
            self._known[channel, source] = {
                Content.of(own): own
                for _, own in self._tail(channel, source, _ALL_HELD)
                if _holds_a_value(own) and may_be_one_meter(own.serial, self._archive.serial)
            }
        return self._known[channel, source]

    def _bridged(self, entries: Iterator[Entry], tails: dict[int, list[Slot]]) -> Iterator[Entry]:
        """Yield the entries that follow the known ones. Before the first, a gap gets its days and months."""
        channels = list(tails)
        for entry in islice(entries, 1):
            self._bridge(tails[channels[0]], entry[channels[0]].date or 0, channels)
            yield entry
        yield from entries

    def _before_the_old_meter_ended(self, channel: int, tail: Sequence[Slot]) -> datetime | None:
        """A stamp from before the old meter's last reading, or else its last entry. None if there was no old meter.

        The new meter's entries from there show whether it ran on through that time.
        """
        clock, latest = self._clock, self._archive.latest(Period.HOUR)
        for old in self._other_meters(channel)[-1:]:
            if old.seen_until and old.seen_until <= clock.now() and clock.is_trusted():
                return latest - timedelta(seconds=clock.now() - old.seen_until, hours=1)
        if (last_date := _last_date(tail)) is None:
            return None
        good = [observation for _, observation in reversed(tail) if observation.date and not observation.asked_again]
        written_by = next((observation.written_by for observation in good if observation.written_by), None)
        age = clock.now() - written_by if written_by and clock.is_trusted() else 0
        # Either meter's clock may be wrong. Two entries count, since the newest may be dropped now that no live
        # reading of its meter confirms it.
        dates = [from_seconds(date or 0) for date in (last_date, *(observation.date for observation in good[:2]))]
        return min(*dates, latest - timedelta(seconds=age)) - timedelta(hours=1)

    def _entries_since(self, first: datetime, channels: Sequence[int]) -> Iterator[Entry]:
        archive, latest = self._archive, self._archive.latest(Period.HOUR)
        first = max(Period.HOUR.floor(first), archive.earliest(Period.HOUR))
        yield from archive.between(Period.HOUR, archive.begins(Period.HOUR, first, latest), latest, channels)

    def _or_placeholder(self, entries: Iterator[Entry], last_date: int, channels: Sequence[int]) -> Iterator[Entry]:
        """Yield the entries, or else a blank one with the new meter's serial number.

        A replacement that has written nothing yet, or too little to be read, was seen here all the same.
        """
        latest = to_seconds(self._archive.latest(Period.HOUR))
        placeholder = Observation(latest, self._archive.serial, is_newest=True)
        try:  # The next download goes on from the placeholder's date, and either clock may be ahead.
            yield next(entries, dict.fromkeys(channels, placeholder._replace(date=min(last_date, latest))))
        except Undecided:  # What the meter holds so far may be another pipe's.
            yield dict.fromkeys(channels, placeholder)
            raise
        yield from entries

    def _bridge(self, tail: Sequence[Slot], next_date: int, channels: Sequence[int]) -> None:
        """Fetch the days and months of a gap whose hours the meter holds no more.

        A clock that is set forward leaves a gap in the dates too, and the days in that one are the older past.
        """
        archive = self._archive
        good = [slot for slot in tail if not slot[1].is_blank]
        if not good or next_date - (_last_date(tail) or 0) <= 2 * HOUR:
            return
        if archive.again(Period.HOUR, tail, good[-1][0], channels[:1]) is not None:
            return
        hours = self._stored(channels[0], Source.HOURLY).values()
        last_date = max((own.date for own in hours if own.date and own.date < next_date), default=next_date)
        last_powered = self._last_powered(channels[0])
        for period in archive.periods[1:]:
            source = ARCHIVES[period]
            after = max([last_date, *(observation.date or 0 for _, observation in self._tail(channels[0], source))])
            first = max(period.ceil(from_seconds(after + 1)), archive.earliest(period))
            last = period.floor(from_seconds(next_date - 1))
            if first <= last:
                with contextlib.suppress(Undecided):  # The water is in the counter all the same.
                    inside = [
                        entry
                        for entry in archive.between(period, first, last, channels)
                        if all(after < (own.date or 0) < next_date for own in entry.values())
                        and not _was_written_by(entry, last_powered)
                    ]
                    self._append(source, inside)

    def _ask_again(self, source: Source, slots: dict[int, Slot]) -> Iterator[Addition]:
        """Read one doubted entry again for these channels. A blank answer only counts as one more asking."""
        channel, (position, doubted) = next(iter(slots.items()))
        entry = None
        if may_be_one_meter(doubted.serial, self._archive.serial):
            earlier = self._own(reversed(self._slots(channel, source, position - _LANDMARKS, position)))
            later = self._own(self._slots(channel, source, position + 1, position + _LANDMARKS))
            entry = self._archive.again(source.period, [*reversed(earlier), *later], position, list(slots))
        for channel, (position, old) in slots.items():
            new = entry.get(channel, old) if entry else old
            if new.is_blank or (
                Content.of(new) != Content.of(old) and Content.of(new) in self._stored(channel, source)
            ):
                new = old
            new = new._replace(**{name: getattr(old, name) for name in _OF_THE_FIRST_FETCH})
            is_same = new._replace(asked_again=old.asked_again) == old
            counted = new._replace(asked_again=(old.asked_again or 0) + 1)
            yield Addition((self._meter.id, channel), source, [counted], position, changes_nothing=is_same)

    def _may_hold_more(self, channel: int) -> bool:
        """Whether the meter may have entries of this pipe from before the ledger's first.

        It has none from before its first start. After a swap, its older ones are another pipe's.
        """
        head = self._head(channel, Source.HOURLY)
        for other in self._other_meters(channel)[:1]:
            is_after_a_return = (head[0][1].after_reading or -FOREVER) >= other.first_reading
            if is_after_a_return or other == self._installations(channel)[0]:
                return False
        position, first = next((slot for slot in head if not slot[1].is_blank), head[0])
        if first.powered_time is not None and 0 < to_hours(first.powered_time) < 1 + ROUNDING:
            return False
        if first.serial is not None or self._archive.serial is None:
            return first.serial == self._archive.serial
        entry = self._archive.again(Period.HOUR, head, position, [channel])  # Format 1 kept no serial numbers.
        return entry is not None and entry[channel].counts == first.counts

    def _first_date(self, channel: int, source: Source) -> int:
        return next((observation.date for _, observation in self._head(channel, source) if observation.date), FOREVER)

    def _in_batches(self, items: Iterable[Item], save: Callable[[list[Item]], None]) -> Iterator[None]:
        """Save the items in batches, and yield after each. What was read before a failure is saved too."""
        batch: list[Item] = []
        save_at = self._clock.monotonic() + _SAVE_EVERY
        try:
            for item in items:
                batch.append(item)
                if len(batch) >= _SAVE_ENTRIES or self._clock.monotonic() > save_at:
                    save(batch)
                    batch = []
                    yield
                    save_at = self._clock.monotonic() + _SAVE_EVERY
        except (ExchangeFailure, Cancelled):
            save(batch)
            raise
        if batch:
            save(batch)
            yield

    def _append(self, source: Source, entries: Sequence[Entry]) -> None:
        self._store(Addition((self._meter.id, channel), source, own) for channel, own in _by_channel(entries).items())

    def _prepend(self, source: Source, newest_first: Sequence[Entry]) -> None:
        additions = []
        for channel, own in _by_channel(newest_first).items():
            first = next((position for position, _ in self._head(channel, source)), 0)
            additions.append(Addition((self._meter.id, channel), source, own[::-1], first - len(own)))
        self._store(additions)

    def _store(self, additions: Iterable[Addition]) -> None:
        self._confirm()
        self._require_the_same_ledger()
        self._ledger.add(additions)

    def _channels_in_step(self, end: Callable[[int, Source], list[Slot]], index: int) -> Iterable[list[int]]:
        """Group the channels whose hours have the same entry at one end, as those can share their exchanges."""
        groups = defaultdict(list)
        for channel in self._meter.channels:
            entries = [observation for _, observation in end(channel, Source.HOURLY)]
            place = (entries[index].date, entries[index].serial) if entries else None
            groups[place].append(channel)
        return groups.values()

    def _head(self, channel: int, source: Source) -> list[Slot]:
        """The ledger's oldest entries."""
        extent = self._extent(channel, source)
        return self._slots(channel, source, extent.first, extent.first + _LANDMARKS) if extent else []

    def _tail(self, channel: int, source: Source, count: int = _LANDMARKS) -> list[Slot]:
        """The ledger's newest entries."""
        extent = self._extent(channel, source)
        return self._slots(channel, source, max(extent.first, extent.last - count), extent.last) if extent else []

    def _slots(self, channel: int, source: Source, first: int, last: int) -> list[Slot]:
        slots = list(self._ledger.read((self._meter.id, channel), source, first, last))
        self._require_the_same_ledger()
        return slots

    def _extent(self, channel: int, source: Source) -> Extent | None:
        extent = self._ledger.extents((self._meter.id, channel)).get(source)
        self._require_the_same_ledger()
        return extent

    def _require_the_same_ledger(self) -> None:
        """End the download if another thread has set the ledger aside, as its positions mean nothing in a new one."""
        if self._ledger.database.times_replaced != self._times_replaced:
            raise LedgerUnavailable("the ledger was set aside during a download")


def _holds_a_value(entry: Observation) -> bool:
    """Whether an entry is no blank, or is one only for its lack of a date."""
    return not entry._replace(date=entry.date or 0).is_blank


def _was_written_by(entry: Entry, powered_time: int) -> bool:
    """Whether the entry's powered time shows that it is no newer than that one."""
    return any(not own.is_blank and 0 < (own.powered_time or 0) <= powered_time for own in entry.values())


def _last_date(slots: Sequence[Slot]) -> int | None:
    return next((observation.date for _, observation in reversed(slots) if observation.date), None)


def _by_channel(entries: Iterable[Entry]) -> dict[int, list[Observation]]:
    found = defaultdict(list)
    for entry in entries:
        for channel, observation in entry.items():
            found[channel].append(observation)
    return found
