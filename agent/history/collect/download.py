"""Copies from a meter's archives what the ledger lacks: the newest entries, doubted ones, and the older past."""

import contextlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import datetime, timedelta
from functools import partial
from itertools import chain, islice
from typing import TypeVar

from agent.clock import Clock
from agent.errors import Cancelled, ExchangeFailure, Undecided
from agent.history.collect.bookkeeper import MOST_ASKINGS_AGAIN
from agent.history.rules.dating import FOREVER
from agent.history.store.books import Books
from agent.history.store.database import LedgerUnavailable
from agent.history.store.ledger import Addition, Extent, Slot
from agent.meters.entries import Entries, Entry
from agent.meters.info import MeterInfo
from agent.observation import ARCHIVES, Observation, Source, may_be_one_meter, to_hours
from agent.periods import HOUR, Period, from_seconds, to_seconds

_FIRST_DAYS = 31  # that come before any older past
_SAVE_EVERY = 20.0  # seconds of a long download; what a kill loses is simply read again
_SAVE_ENTRIES = 1000
_LANDMARKS = 80  # known entries by which to find our place: more than two pages, which may both be unreadable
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

    def newest(self, witness: Callable[[Observation], Observation]) -> Iterator[None]:
        """Fetch the hours since the ledger's last, and yield after each save.

        `witness` adds to an entry when the host saw it written.
        """
        for channels in self._channels_in_step(self._tail, -1):
            entries = (
                {n: witness(observation) for n, observation in entry.items()} for entry in self._new_entries(channels)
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
        wanted = datetime.min if self._days is None else archive.latest(Period.HOUR) - timedelta(days=self._days)
        for channels in self._channels_in_step(self._head, 0):
            reached = FOREVER
            for period in archive.periods:
                source, since = ARCHIVES[period], to_seconds(period.ceil(max(wanted, archive.earliest(period))))
                reached = min(reached, self._first_date(channels[0], source))
                if since < reached < FOREVER and self._may_hold_more(channels[0]):
                    yield from self._older(source, channels, from_seconds(since), from_seconds(reached))
                    reached = min(reached, self._first_date(channels[0], source))

    def _older(self, source: Source, channels: Sequence[int], since: datetime, reached: datetime) -> Iterator[None]:
        """Fetch one archive's entries backwards, from `reached` to `since`."""
        archive, period = self._archive, source.period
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
        tails = {channel: self._tail(channel, Source.HOURLY) for channel in channels}
        known = [observation for _, observation in reversed(tails[channels[0]])]
        last_date = next((observation.date for observation in known if observation.date), None)
        if last_date is None:
            days = _FIRST_DAYS if self._days is None else min(self._days, _FIRST_DAYS)
            first = archive.latest(period) - timedelta(days=days)
        elif self._is_another_meter(known):
            first = self._before_the_old_meter_ended(known, last_date)
        else:
            entries = archive.after(period, tails)
            for entry in islice(entries, 1):
                self._bridge(last_date, next(iter(entry.values())).date or 0, channels)
                yield entry
            yield from entries
            return
        entries = self._entries_since(max(period.floor(first), archive.earliest(period)), channels)
        yield from entries if last_date is None else self._or_placeholder(entries, last_date, channels)

    def _before_the_old_meter_ended(self, newest_first: Sequence[Observation], last_date: int) -> datetime:
        """A stamp from before the old meter's last entry, by either meter's clock.

        The new meter's entries from there show whether it ran on through that time.
        """
        clock, latest = self._clock, self._archive.latest(Period.HOUR)
        good = [observation for observation in newest_first if observation.date and not observation.asked_again]
        written_by = next((observation.written_by for observation in good if observation.written_by), None)
        age = clock.now() - written_by if written_by and clock.is_trusted() else 0
        # Two entries count, since the newest may be dropped now that no live reading of its meter confirms it.
        dates = [from_seconds(date or 0) for date in (last_date, *(observation.date for observation in good[:2]))]
        return min(*dates, latest - timedelta(seconds=age)) - timedelta(hours=1)

    def _entries_since(self, first: datetime, channels: Sequence[int]) -> Iterator[Entry]:
        archive, latest = self._archive, self._archive.latest(Period.HOUR)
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

    def _bridge(self, last_date: int, next_date: int, channels: Sequence[int]) -> None:
        """Fetch the days and months of a gap whose hours the meter holds no more."""
        if next_date - last_date <= 2 * HOUR:
            return
        for period in self._archive.periods[1:]:
            source = ARCHIVES[period]
            after = max([last_date, *(observation.date or 0 for _, observation in self._tail(channels[0], source))])
            first = max(period.ceil(from_seconds(after + 1)), self._archive.earliest(period))
            last = period.floor(from_seconds(next_date - 1))
            if first <= last:
                with contextlib.suppress(Undecided):  # The water is in the counter all the same.
                    found = self._archive.between(period, first, last, channels)
                    inside = [e for e in found if all(after < (s.date or 0) < next_date for s in e.values())]
                    self._append(source, inside)

    def _ask_again(self, source: Source, slots: dict[int, Slot]) -> Iterator[Addition]:
        """Read one doubted entry again for these channels. A blank answer only counts as one more asking."""
        channel, (position, doubted) = next(iter(slots.items()))
        entry = None
        if not self._is_another_meter([doubted]):
            around = self._slots(channel, source, position - _LANDMARKS, position + _LANDMARKS)
            entry = self._archive.again(source.period, around, position, list(slots))
        for channel, (position, old) in slots.items():
            new = entry[channel] if entry and channel in entry and not entry[channel].is_blank else old
            new = new._replace(is_newest=old.is_newest, written_after=old.written_after, written_by=old.written_by)
            is_same = new._replace(asked_again=old.asked_again) == old
            counted = new._replace(asked_again=(old.asked_again or 0) + 1)
            yield Addition((self._meter.id, channel), source, [counted], position, changes_nothing=is_same)

    def _is_another_meter(self, newest_first: Iterable[Observation]) -> bool:
        serial = next((observation.serial for observation in newest_first if observation.serial), None)
        return not may_be_one_meter(serial, self._archive.serial)

    def _may_hold_more(self, channel: int) -> bool:
        """Whether the meter may have entries of this pipe from before the ledger's first.

        It has none from before its first start. After a swap, its older ones are another pipe's.
        """
        head = self._head(channel, Source.HOURLY)
        position, first = head[0]
        if first.powered_time is not None and 0 < to_hours(first.powered_time) < 1:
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

    def _tail(self, channel: int, source: Source) -> list[Slot]:
        """The ledger's newest entries."""
        extent = self._extent(channel, source)
        return self._slots(channel, source, extent.last - _LANDMARKS, extent.last) if extent else []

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


def _by_channel(entries: Iterable[Entry]) -> dict[int, list[Observation]]:
    found = defaultdict(list)
    for entry in entries:
        for channel, observation in entry.items():
            found[channel].append(observation)
    return found
