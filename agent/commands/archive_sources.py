"""Where the rows of an `archive` command come from, and what its notes say about that.

What the meter itself says about the range of an `archive` command.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import datetime
from itertools import chain, pairwise

from agent.errors import ExchangeFailure, Undecided
from agent.history.rows import row_fields
from agent.history.rules.booking import Booking
from agent.history.rules.counter import ROUNDING
from agent.history.rules.dating import FOREVER
from agent.history.rules.points import Stream
from agent.history.rules.reconcile import ChannelHistory, as_stamped, reconcile, survey
from agent.history.spec import channel_spec
from agent.history.statement import Boundary, booked, in_order, moved, nearest, supplemented
from agent.history.store.books import Books
from agent.history.store.database import LedgerUnavailable
from agent.meters.driver import Ability
from agent.meters.entries import Entries, Entry
from agent.observation import ARCHIVES, TICKS_IN_AN_HOUR, Observation, Source, may_be_one_meter
from agent.periods import HOUR, Period, to_instant, to_seconds, to_stamp
from agent.polling.meter import Meter
from agent.protocols.exchange import Link

_MOST_HOURS_AROUND = 32


class ArchiveDownload:
    """Reads on only as its bookings are read, and keeps what it has read."""

    def __init__(
        self,
        meter: Meter,
        archive: Entries,
        period: Period,
        span: tuple[datetime, datetime],
        channels: Sequence[int],
        fields: Sequence[str] = (),
    ) -> None:
        self._meter = meter
        self._archive = archive
        self._period = period if period in archive.periods else archive.periods[-1]
        self._source = ARCHIVES[self._period]
        first, last = max(span[0], archive.earliest(self._period)), min(span[1], self._period.floor(archive.now))
        self._entries = self._download(first, last, channels, fields) if first <= last else iter(())
        self._said: dict[int, list[Observation]] = {channel: [] for channel in channels}
        self._by_counter: dict[tuple[int, int, int | None], Observation] = {}
        powered = archive.powered_time
        self._present = Observation(to_instant(archive.now, meter.info.zone), archive.serial, powered_time=powered)
        self.ran_out_at: datetime | None = None
        self.on_failure: Callable[[ExchangeFailure], None] | None = None

    def rows(self, channel: int) -> Iterator[Booking]:
        """Each entry stays at its own stamp."""
        present = self._present if self._present.powered_time else None
        bookings = as_stamped(self._stream(channel), self._source, channel_spec(self._meter.info, channel), present)
        return bookings if self._archive.has_rising_stamps else in_order(bookings)

    def bookings(self, channel: int) -> Iterator[Booking]:
        """For totals: stamps that contradict the order of writing count for nothing."""
        if self._archive.has_rising_stamps:
            return self.rows(channel)

        def read(source: Source) -> Stream:
            return self._stream(channel) if source is self._source else ()

        evidence = ChannelHistory(channel_spec(self._meter.info, channel), read, None)
        return reconcile(evidence, survey(evidence))

    def observation_of(self, channel: int, booking: Booking) -> Observation | None:
        return self._by_counter.get((channel, to_seconds(to_stamp(booking.end, self._meter.info.zone)), booking.counts))

    def nearer(self, edge: int, distance: int, outwards: int) -> dict[int, Booking]:
        """Looks around an edge that has no entry: in the hourly archive, and then outside the range."""
        if outwards < 0 and self.ran_out_at:
            return {}
        self._archive.on_progress = lambda share: None
        stamp, channels = to_stamp(edge, self._meter.info.zone), list(self._said)
        for period in dict.fromkeys((Period.HOUR, self._period)):
            is_own, length = period is self._period, ARCHIVES[period].longest_period
            for reach in _doubling(distance // length if is_own else min(distance // length, _MOST_HOURS_AROUND)):
                far = period.shift(stamp, outwards * reach)
                near = stamp if is_own else period.shift(stamp, -outwards * reach)
                around = ArchiveDownload(self._meter, self._archive, period, (min(far, near), max(far, near)), channels)
                found = {n: best[0].booking for n in channels if (best := nearest(around.bookings(n), edge))}
                if found := {n: b for n, b in found.items() if abs(b.read_at - edge) <= reach * length}:
                    return found
                if not self._archive.earliest(period) <= far <= self._archive.now and is_own:
                    break
        return {}

    def _download(
        self, first: datetime, last: datetime, channels: Sequence[int], fields: Sequence[str]
    ) -> Iterator[Entry]:
        try:
            begins = self._archive.begins(self._period, first, last)
        except Undecided as awaited:
            self._archive.notes.append(f"the meter gives no rows, as {awaited}")
            return
        if begins <= last:
            yield from self._archive.between(self._period, begins, last, channels, fields)

    def _stream(self, channel: int) -> Stream:
        observation, position = self._said[channel], 0
        while position < len(observation) or self._read_on():
            if position < len(observation):
                yield position, observation[position]
                position += 1

    def _read_on(self) -> bool:
        try:
            entry = next(self._entries, None)
        except ExchangeFailure as failure:
            if self.on_failure is None:
                raise
            self.on_failure(failure)
            return False
        for channel, observation in (entry or {}).items():
            self._said[channel].append(observation)
            self._by_counter[channel, observation.date or 0, observation.counts] = observation
        self.ran_out_at = self.ran_out_at or self._archive.ran_out_at
        return entry is not None


def _doubling(most: int) -> list[int]:
    return [*(2**power for power in range(most.bit_length()) if 2**power < most), most] if most else []


class ArchiveSources:
    def __init__(self, meter: Meter, link: Link, books: Books, channels: Sequence[int]) -> None:
        self._meter, self._books, self._channels = meter, books, channels
        self._notes: list[str] = []
        self.failure: ExchangeFailure | None = None
        self._archive: Entries | None = None
        self._download: ArchiveDownload | None = None
        self._from_the_ledger: tuple[int, int] | None = None
        self._start = self._end = 0
        self._firsts = self._first_bookings()
        self.now, self.fields = to_stamp(meter.clock.now(), meter.info.zone), list(meter.driver.row_fields)
        if not meter.info.has(Ability.ARCHIVE):
            self._notes.append(f"these are the agent's own readings on the hour: {meter.driver.lacks(Ability.ARCHIVE)}")
            return
        try:
            self._archive = meter.driver.open_entries(link, self.now)
            self.now, self.fields = self._archive.now, list(self._archive.fields)
        except ExchangeFailure as failure:
            if not self._firsts:
                raise
            self.failure, self.fields = failure, row_fields(next(iter(self._firsts.values())), self.fields)

    def earliest(self, period: Period) -> datetime:
        # An archive's first entry only opens the books, while the first live reading is a row.
        instants = (b.end if b.water is None and b.source != Source.LIVE else b.start for b in self._firsts.values())
        starts = [to_stamp(instant, self._meter.info.zone) for instant in instants]
        if self._archive is not None:
            starts.append(self._archive.earliest(period))
        return period.floor(min(starts, default=self.now))

    def choose(
        self,
        period: Period,
        first: datetime,
        last: datetime,
        fields: Sequence[str],
        on_progress: Callable[[float], None],
        only_asking: tuple[datetime, datetime] | None = None,
    ) -> None:
        """The meter is asked for the whole range, or for the part of it that `only_asking` names."""
        self._start, self._end = (to_instant(stamp, self._meter.info.zone) for stamp in (first, last))
        if self.failure is not None:
            self._do_without_the_meter(self.failure)
        if self._archive is not None:
            self._archive.on_progress = on_progress
            asked = only_asking or (first, last)
            self._download = ArchiveDownload(self._meter, self._archive, period, asked, self._channels, fields)
            self._download.on_failure = self._do_without_the_meter

    def rows(self, channel: int) -> Iterator[Booking]:
        return self._joined(channel, self._download.rows(channel) if self._download else ())

    def bookings(self, channel: int) -> Iterator[Booking]:
        """Unlike `rows`, without the entries whose stamps contradict the order of writing."""
        return self._joined(channel, self._download.bookings(channel) if self._download else ())

    def own_entry(self, channel: int, booking: Booking) -> Observation | None:
        return self._download.observation_of(channel, booking) if self._download else None

    def note_from_the_ledger(self, row: Booking) -> None:
        self._from_the_ledger = (self._from_the_ledger[0] if self._from_the_ledger else row.start, row.end)

    def boundaries(self) -> dict[int, tuple[Boundary, Boundary]]:
        """Of each channel that has a counter and two readings."""
        edges, found = (self._start, self._end), {}
        for channel in self._channels:
            if ends := nearest((booking for booking in self.bookings(channel) if booking.counts is not None), *edges):
                found[channel] = ends
        for side, edge in enumerate(edges):
            known = {channel: ends[side] for channel, ends in found.items()}
            for channel, booking in self._nearer(edge, 1 if side else -1, known).items():
                found[channel][side] = moved(found[channel][side], booking, channel_spec(self._meter.info, channel))
        return {n: (first, last) for n, (first, last) in found.items() if first.booking.end < last.booking.end}

    def cuts(self) -> list[str]:
        began = self._download.ran_out_at if self._download else None
        if began is None or any(booking.end <= self._start for booking in self._firsts.values()):
            return []
        began = min([began, *(to_stamp(booking.end, self._meter.info.zone) for booking in self._firsts.values())])
        return [f"the range was cut: the meter holds nothing from before {began:%Y-%m-%d %H:%M}"]

    def notes(self) -> list[str]:
        notes = [*self._notes, *(self._archive.notes if self._archive else ())]
        if self.failure is not None:
            notes.append(f"rows are from the agent's history, as the meter could not be read: {self.failure}")
        elif self._archive is not None and self._from_the_ledger is not None:
            first, last = (f"{to_stamp(at, self._meter.info.zone):%Y-%m-%d %H:%M}" for at in self._from_the_ledger)
            notes.append(f"rows from {first} to {last} that this meter does not hold are from the agent's history")
        return list(dict.fromkeys(notes))

    def _first_bookings(self) -> dict[int, Booking]:
        if not self._books.ledger.database.may_exist():
            return {}
        try:
            firsts = {n: next(self._booked(n, -FOREVER, -FOREVER), None) for n in self._channels}
        except LedgerUnavailable as failure:
            if not self._meter.info.has(Ability.ARCHIVE):
                raise
            self._notes.append(f"only the meter was asked: {failure}")
            return {}
        return {channel: booking for channel, booking in firsts.items() if booking}

    def _booked(self, channel: int, start: int, end: int) -> Iterator[Booking]:
        return booked(self._books, (self._meter.id, channel), channel_spec(self._meter.info, channel), start, end)

    def _own(self, channel: int, start: int, end: int) -> Iterator[Booking]:
        return self._booked(channel, start, end) if channel in self._firsts else iter(())

    def _do_without_the_meter(self, failure: ExchangeFailure) -> None:
        """Only if the ledger has something to say about the range."""
        inside = (b for n in self._channels for b in self._own(n, self._start, self._end))
        if not any(self._start < booking.end <= self._end for booking in inside):
            raise failure
        self.failure = failure

    def _joined(self, channel: int, fresh: Iterable[Booking]) -> Iterator[Booking]:
        own, last = self._own(channel, self._start, self._end), next(self._own(channel, FOREVER, FOREVER), None)
        if last is None or self._archive is None or may_be_one_meter(last.serial, self._archive.serial):
            return supplemented(own, fresh, channel_spec(self._meter.info, channel))
        self._notes.append(
            f"another meter answers now, with serial number {self._archive.serial}, and the agent has not seen it "
            "yet. What it holds from before it was fitted is another pipe's"
        )
        rows = list(fresh)
        breaks = [later.end for earlier, later in pairwise([last, *rows]) if _lost_power(earlier, later)]
        if breaks and breaks[-1] > last.end:
            first, *rest = (row for row in rows if row.end >= breaks[-1])
            return chain(own, [first._replace(water=0, is_whole=False, is_broken=True), *rest])
        return iter(rows) if last.end <= self._start else own

    def _nearer(self, edge: int, outwards: int, known: dict[int, Boundary]) -> dict[int, Booking]:
        """Where the ledger reaches across the edge, it has the nearest reading already."""
        distances = {
            channel: abs(boundary.booking.read_at - edge)
            for channel, boundary in known.items()
            if boundary.booking.read_at != edge and len(list(self._own(channel, edge, edge))) < 2
        }
        if distances and self._download and not self.failure:
            with contextlib.suppress(ExchangeFailure):  # the stand-in is named, and will do
                found = self._download.nearer(edge, max(distances.values()), outwards)
                # Of two that are equally near, the earlier stands in.
                return {
                    n: b
                    for n, b in found.items()
                    if n in distances and (abs(b.read_at - edge), b.end) < (distances[n], known[n].booking.end)
                }
        return {}


def _lost_power(earlier: Booking, later: Booking) -> bool:
    if earlier.serial != later.serial or earlier.powered_time is None or later.powered_time is None:
        return earlier.end < later.start
    return (later.powered_time - earlier.powered_time) / TICKS_IN_AN_HOUR < (later.end - earlier.end) / HOUR - ROUNDING
