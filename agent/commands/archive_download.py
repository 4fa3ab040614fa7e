"""What the meter itself says about the range of an `archive` command."""

from collections.abc import Callable, Iterator, Sequence
from datetime import datetime

from agent.errors import ExchangeFailure, Undecided
from agent.history.statement import in_order, nearest
from agent.meters.entries import Entries, Entry
from agent.observation import ARCHIVES, Observation, Source
from agent.periods import Period, to_instant, to_seconds, to_stamp
from agent.polling.meter import Meter
from agent.reconciler.booking import Booking
from agent.reconciler.points import Stream
from agent.reconciler.reconcile import Evidence, as_stamped, reconcile, survey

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
        self._present = Observation(to_instant(archive.now, meter.zone), archive.serial, powered_time=powered)
        self.ran_out_at: datetime | None = None
        self.on_failure: Callable[[ExchangeFailure], None] | None = None

    def rows(self, channel: int) -> Iterator[Booking]:
        """Each entry stays at its own stamp."""
        present = self._present if self._present.powered_time else None
        bookings = as_stamped(self._stream(channel), self._source, self._meter.terms(channel), present)
        return bookings if self._archive.has_rising_stamps else in_order(bookings)

    def bookings(self, channel: int) -> Iterator[Booking]:
        """For totals: stamps that contradict the order of writing count for nothing."""
        if self._archive.has_rising_stamps:
            return self.rows(channel)

        def read(source: Source) -> Stream:
            return self._stream(channel) if source is self._source else ()

        evidence = Evidence(self._meter.terms(channel), read, None)
        return reconcile(evidence, survey(evidence))

    def said_of(self, channel: int, booking: Booking) -> Observation | None:
        return self._by_counter.get((channel, to_seconds(to_stamp(booking.end, self._meter.zone)), booking.counts))

    def nearer(self, edge: int, distance: int, outwards: int) -> dict[int, Booking]:
        """Looks around an edge that has no entry: in the hourly archive, and then outside the range."""
        if outwards < 0 and self.ran_out_at:
            return {}
        self._archive.on_progress = lambda share: None
        stamp, channels = to_stamp(edge, self._meter.zone), list(self._said)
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
        said, position = self._said[channel], 0
        while position < len(said) or self._read_on():
            if position < len(said):
                yield position, said[position]
                position += 1

    def _read_on(self) -> bool:
        try:
            entry = next(self._entries, None)
        except ExchangeFailure as failure:
            if self.on_failure is None:
                raise
            self.on_failure(failure)
            return False
        for channel, said in (entry or {}).items():
            self._said[channel].append(said)
            self._by_counter[channel, said.date or 0, said.counts] = said
        self.ran_out_at = self.ran_out_at or self._archive.ran_out_at
        return entry is not None


def _doubling(most: int) -> list[int]:
    return [*(2**power for power in range(most.bit_length()) if 2**power < most), most] if most else []
