"""Where the rows of `archive` and `report_data` come from: the ledger, and a download of the meter's own archive."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import datetime
from itertools import chain, pairwise

from agent.errors import ExchangeFailure, Undecided
from agent.history.joining import Boundary, booked, in_order, moved, nearest, supplemented
from agent.history.rows import row_fields
from agent.history.rules.booking import Booking
from agent.history.rules.counter import ROUNDING
from agent.history.rules.dating import FOREVER
from agent.history.rules.points import Stream
from agent.history.rules.reconcile import ChannelHistory, as_stamped, reconcile, survey
from agent.history.spec import channel_spec
from agent.history.store.books import Books
from agent.history.store.database import LedgerUnavailable
from agent.meters.driver import Ability
from agent.meters.entries import Entries, Entry
from agent.meters.info import MeterInfo
from agent.observation import ARCHIVES, Observation, Source, may_be_one_meter, to_hours
from agent.periods import HOUR, Period, to_instant, to_seconds, to_stamp
from agent.polling.meter import Meter
from agent.protocols.exchange import Link

_MOST_HOURS_AROUND = 32


class ArchiveDownload:
    """A range of the meter's archive. It is downloaded only as far as its bookings are read, and keeps what it has."""

    def __init__(
        self,
        meter: MeterInfo,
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
        self._observations: dict[int, list[Observation]] = {channel: [] for channel in channels}
        self._by_counter: dict[tuple[int, int, int | None], Observation] = {}
        powered = archive.powered_time
        self._present = Observation(to_instant(archive.now, meter.zone), archive.serial, powered_time=powered)
        self.ran_out_at: datetime | None = None
        self.on_failure: Callable[[ExchangeFailure], None] | None = None

    def rows(self, channel: int) -> Iterator[Booking]:
        """Yield a booking for each entry, at the entry's own stamp."""
        present = self._present if self._present.powered_time else None
        bookings = as_stamped(self._stream(channel), self._source, channel_spec(self._meter, channel), present)
        return bookings if self._archive.has_rising_stamps else in_order(bookings)

    def bookings(self, channel: int) -> Iterator[Booking]:
        """Yield the bookings for totals, in which stamps that contradict the order of writing count for nothing."""
        if self._archive.has_rising_stamps:
            return self.rows(channel)

        def read(source: Source, first: int, last: int) -> Stream:
            return self._stream(channel) if source is self._source else ()

        history = ChannelHistory(channel_spec(self._meter, channel), read, None)
        return reconcile(history, survey(history))

    def observation_of(self, channel: int, booking: Booking) -> Observation | None:
        """The downloaded entry that a booking was made from, if any."""
        return self._by_counter.get((channel, to_seconds(to_stamp(booking.end, self._meter.zone)), booking.counts))

    def nearer(self, edge: int, distance: int, outwards: int) -> dict[int, Booking]:
        """Find each channel's nearest entry, less than `distance` seconds from an edge that has none.

        The hourly archive is searched first, and then this one outside the range. `outwards` is -1 at the range's
        start, and 1 at its end.
        """
        if outwards < 0 and self.ran_out_at:
            return {}
        self._archive.on_progress = lambda share: None
        stamp, channels = to_stamp(edge, self._meter.zone), list(self._observations)
        for period in dict.fromkeys((Period.HOUR, self._period)):
            is_own, length = period is self._period, ARCHIVES[period].longest_period
            periods_away = distance // length
            for reach in _doubling(periods_away if is_own else min(periods_away, _MOST_HOURS_AROUND)):
                far = period.shift(stamp, outwards * reach)
                near = stamp if is_own else period.shift(stamp, -outwards * reach)
                around = ArchiveDownload(self._meter, self._archive, period, (min(far, near), max(far, near)), channels)
                closest = {n: best[0].booking for n in channels if (best := nearest(around.bookings(n), edge))}
                in_reach = {n: own for n, own in closest.items() if abs(own.read_at - edge) <= reach * length}
                if in_reach:
                    return in_reach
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
        observations, position = self._observations[channel], 0
        while position < len(observations) or self._read_next_entry():
            if position < len(observations):
                yield position, observations[position]
                position += 1

    def _read_next_entry(self) -> bool:
        """Download one more entry. Return False if there is none, or the meter has failed."""
        try:
            entry = next(self._entries, None)
        except ExchangeFailure as failure:
            if self.on_failure is None:
                raise
            self.on_failure(failure)
            return False
        for channel, observation in (entry or {}).items():
            self._observations[channel].append(observation)
            self._by_counter[channel, observation.date or 0, observation.counts] = observation
        self.ran_out_at = self.ran_out_at or self._archive.ran_out_at
        return entry is not None


def _doubling(most: int) -> list[int]:
    """The numbers 1, 2, 4 and so on, ending with `most`."""
    return [*(2**power for power in range(most.bit_length()) if 2**power < most), most] if most else []


class ArchiveSources:
    """Joins the ledger's bookings with the meter's archive, and notes which of them served.

    Call `choose` with the range before reading rows. If the meter fails, the ledger serves alone and `failure` is set.
    """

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
        """The start of the oldest period that either source may hold."""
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
        """Set the range. The meter is asked for all of it, or for the part that `only_asking` names."""
        self._start, self._end = (to_instant(stamp, self._meter.info.zone) for stamp in (first, last))
        if self.failure is not None:
            self._do_without_the_meter(self.failure)
        if self._archive is not None:
            self._archive.on_progress = on_progress
            asked = only_asking or (first, last)
            self._download = ArchiveDownload(self._meter.info, self._archive, period, asked, self._channels, fields)
            self._download.on_failure = self._do_without_the_meter

    def rows(self, channel: int) -> Iterator[Booking]:
        """Yield a channel's bookings from both sources, with each of the meter's entries at its own stamp."""
        return self._joined(channel, self._download.rows(channel) if self._download else ())

    def bookings(self, channel: int) -> Iterator[Booking]:
        """Yield the same as `rows`, without the entries whose stamps contradict the order of writing."""
        return self._joined(channel, self._download.bookings(channel) if self._download else ())

    def own_entry(self, channel: int, booking: Booking) -> Observation | None:
        """The meter's own entry behind a booking. None if only the ledger has it."""
        return self._download.observation_of(channel, booking) if self._download else None

    def note_from_the_ledger(self, row: Booking) -> None:
        """Extend the span of rows that the notes ascribe to the ledger."""
        self._from_the_ledger = (self._from_the_ledger[0] if self._from_the_ledger else row.start, row.end)

    def boundaries(self) -> dict[int, tuple[Boundary, Boundary]]:
        """The readings nearest to the range's two ends, for each channel that has a counter and two readings."""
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
        """A note if the meter's archive ran out inside the range, and the ledger does not make up for that."""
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

    def _in_ledger(self, channel: int, start: int, end: int) -> Iterator[Booking]:
        return self._booked(channel, start, end) if channel in self._firsts else iter(())

    def _do_without_the_meter(self, failure: ExchangeFailure) -> None:
        """Go on with the ledger alone. Raise the meter's failure if the ledger has nothing in the range."""
        inside = (b for n in self._channels for b in self._in_ledger(n, self._start, self._end))
        if not any(self._start < booking.end <= self._end for booking in inside):
            raise failure
        self.failure = failure

    def _joined(self, channel: int, fresh: Iterable[Booking]) -> Iterator[Booking]:
        """Add fresh bookings to the ledger's. Those of a meter that is new to the ledger count from its fitting."""
        own, last = (
            self._in_ledger(channel, self._start, self._end),
            next(self._in_ledger(channel, FOREVER, FOREVER), None),
        )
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
        """Ask the meter for readings nearer to an edge than the known ones.

        A channel whose ledger reaches across the edge has the nearest reading already.
        """
        distances = {
            channel: abs(boundary.booking.read_at - edge)
            for channel, boundary in known.items()
            if boundary.booking.read_at != edge and len(list(self._in_ledger(channel, edge, edge))) < 2
        }
        if distances and self._download and not self.failure:
            with contextlib.suppress(ExchangeFailure):  # The known reading will do, as the response names it.
                found = self._download.nearer(edge, max(distances.values()), outwards)
                # Of two that are equally near, the earlier stands in.
                return {
                    n: b
                    for n, b in found.items()
                    if n in distances and (abs(b.read_at - edge), b.end) < (distances[n], known[n].booking.end)
                }
        return {}


def _lost_power(earlier: Booking, later: Booking) -> bool:
    """Whether the meter was off between two bookings, as it is when it is moved to another pipe."""
    if earlier.serial != later.serial or earlier.powered_time is None or later.powered_time is None:
        return earlier.end < later.start
    return to_hours(later.powered_time - earlier.powered_time) < (later.end - earlier.end) / HOUR - ROUNDING
