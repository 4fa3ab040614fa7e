"""Reads a range of a meter's own archives as points, for one command. Nothing is stored in the ledger.

Days and months are quick to read. But a meter that is off at midnight writes no day, and only its hours show how the
water lies on the two sides. So the finer archives are read where the coarser one lacks an edge, and nowhere else.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import datetime
from itertools import chain

from agent.errors import ExchangeFailure, Undecided
from agent.history.rules.counter import ROUNDING, leads_to
from agent.history.rules.dating import FOREVER, corrected
from agent.history.rules.merging import fits_between
from agent.history.rules.points import ChannelSpec, Point, Stream, hours_run, to_point, to_points
from agent.history.rules.reconcile import ChannelHistory, points_of, survey
from agent.history.rules.screening import screen
from agent.meters.entries import Entries, Entry
from agent.observation import ARCHIVES, TICKS_IN_AN_HOUR, Observation, Source
from agent.periods import HOUR, Instant, Interval, Period, from_seconds, to_instant, to_seconds, to_stamp

# The rules take points at neighbouring positions for neighbours, so each run lies far from the others and the ledger.
_POSITIONS_APART = 2**32


class _Run:
    """Consecutive entries of one archive. They are read only as far as they are needed, and once for all channels."""

    def __init__(self, archive: Entries, period: Period, entries: Iterator[Entry], number: int) -> None:
        self._first_position = (number + 1) * _POSITIONS_APART
        self._archive, self._source, self._coming = archive, ARCHIVES[period], entries
        self._entries: list[Entry] = []
        self._by_date: dict[int | None, Entry] = {}

    def points(self, channel: int, spec: ChannelSpec) -> Iterator[Point]:
        """Yield a channel's good points. One whose stamp contradicts the order of writing has no date."""
        archive = self._archive
        if archive.has_rising_stamps:  # No stamp can be in doubt, so the points may stream.
            now = Observation(to_instant(archive.now, archive.zone), archive.serial, powered_time=archive.powered_time)
            witness = to_point(now, Source.LIVE, 0, spec) if archive.powered_time else None
            return corrected(screen(to_points(self._stream(channel), self._source, spec), witness), ())
        history = ChannelHistory(spec, lambda source, *_: self._stream(channel) if source is self._source else (), None)
        return points_of(history, survey(history))

    def entry_at(self, stamp: datetime) -> Entry:
        return self._by_date.get(to_seconds(stamp), {})

    def _stream(self, channel: int) -> Stream:
        index = 0
        while index < len(self._entries) or self._read_one_more():
            if channel in (entry := self._entries[index]):
                yield self._first_position + index, entry[channel]
            index += 1

    def _read_one_more(self) -> bool:
        if (entry := next(self._coming, None)) is not None:
            self._entries.append(entry)
            self._by_date |= {observation.date: entry for observation in entry.values()}
        return entry is not None


class ArchiveDownload:
    """The entries that give a range's figures by one period."""

    def __init__(
        self,
        archive: Entries,
        period: Period,
        span: Interval,
        channels: Sequence[int],
        fields: Sequence[str],
        *,
        in_ledger: Interval,
        on_progress: Callable[[float], None],
        on_failure: Callable[[ExchangeFailure], None],
    ) -> None:
        """No gap within `in_ledger` is looked into, as the agent has done so. A failure ends the download."""
        self._archive, self._zone, self._channels, self._fields = archive, archive.zone, channels, fields
        self._period, (self._start, self._end), self._in_ledger = period, span, in_ledger
        self._on_progress, self._on_failure = on_progress, on_failure
        self._has_failed = False
        self._runs: dict[tuple[Period, Instant, Instant], _Run] = {}
        self.period = period if period in archive.periods else archive.periods[-1]  # of the archive that is read whole
        self.ran_out_at: datetime | None = None
        self._main = self._runs[self.period, *span] = _Run(archive, self.period, self._read_the_range(), 0)

    def points(
        self, channel: int, spec: ChannelSpec, *, reaches_back: bool = False, seeks_breaks: bool = False
    ) -> Iterator[Point]:
        """Yield a channel's points, from the last one at or before the start.

        With `reaches_back`, the coarser archives give what lies beyond this one's depth. With `seeks_breaks`, the finer
        ones show the hour of each loss of power.
        """
        needs_detail = _may_hide_a_break if seeks_breaks else _hides_water
        points = self._refined(channel, spec, self.period, (self._start, self._end), needs_detail)
        head = [first] if (first := next(points, None)) else []
        # An archive that is paged backwards has given the entry before a gap already.
        is_opened = self._is_in_ledger(self._start, self._start) or not self._archive.has_rising_stamps
        if head and not is_opened and self._lacks_the_start(head):
            head = [*self._last_before_the_start(channel, spec), *head]
        for period in self._archive.periods[self._archive.periods.index(self.period) + 1 :]:
            if reaches_back and self._lacks_the_start(head):
                head = [*self._leading_up_to(head[0] if head else None, channel, spec, period), *head]
        yield from chain(head, points)

    def misdated(self, channel: int, spec: ChannelSpec) -> list[Point]:
        """The entries whose stamps contradict the order of writing."""
        points = () if self._archive.has_rising_stamps else self._main.points(channel, spec)
        return [point for point in points if not point.is_dated]

    def entry_at(self, instant: Instant) -> Entry:
        """What has been read of the period that ends then."""
        return self._main.entry_at(to_stamp(instant, self._zone))

    def _refined(
        self,
        channel: int,
        spec: ChannelSpec,
        period: Period,
        span: Interval,
        needs_detail: Callable[[Point, Point], bool],
    ) -> Iterator[Point]:
        """Yield one archive's points, and the next finer one's where an edge is lacking or a step needs detail."""
        start, end = span
        points, place = self._run(period, start, end).points(channel, spec), self._archive.periods.index(period)
        if not place:
            yield from points
            return
        earlier: Point | None = None
        for later in chain((point for point in points if point.is_dated), [None]):
            after, before = earlier.at if earlier else -FOREVER, later.at if later else FOREVER
            since, until, reached = max(after, start), min(before, end), after
            is_unclear = self._has_an_edge(after, before, spec) or (earlier and later and needs_detail(earlier, later))
            if since < until and is_unclear and not self._is_in_ledger(since, until):
                finer = self._refined(channel, spec, self._archive.periods[place - 1], (since, until), needs_detail)
                for point in finer:
                    if after < point.at <= before:
                        reached = point.at
                        yield point
            if later and reached < later.at:  # If both archives have this stamp, the finer one has given it.
                yield later
            earlier = later

    def _has_an_edge(self, after: Instant, before: Instant, spec: ChannelSpec) -> bool:
        """Whether the range, one of its rows or a note begins or ends between two instants."""
        if any(after < edge < before for note in spec.notes for edge in (note.start, note.end)):
            return True
        if after < self._start or after >= self._end:
            return after < self._start < before
        edge = self._period.shift(self._period.floor(to_stamp(after, self._zone)), 1)
        return min(to_instant(edge, self._zone), self._end) < before

    def _is_in_ledger(self, since: Instant, until: Instant) -> bool:
        return self._in_ledger[0] <= since and until <= self._in_ledger[1]

    def _lacks_the_start(self, head: Sequence[Point]) -> bool:
        """Whether the first point lies within the range, although the meter may hold earlier ones of use."""
        if not head:
            return not self._is_in_ledger(self._start, self._end)
        is_first_start = 0 < (head[0].observation.powered_time or 0) <= TICKS_IN_AN_HOUR
        return self._start < head[0].at and not (is_first_start or self._is_in_ledger(self._start, head[0].at))

    def _last_before_the_start(self, channel: int, spec: ChannelSpec) -> list[Point]:
        """Find where the gap across the start began, in ever longer strides back. The list is empty if nowhere."""
        for period in self._archive.periods[: self._archive.periods.index(self.period) + 1]:
            until, stride = self._start, ARCHIVES[period].longest_period
            while until > to_instant(self._archive.earliest(period), self._zone):
                if found := list(self._run(period, until - stride, until).points(channel, spec)):
                    return [point for point in found if point.at < self._start][-1:]
                until, stride = until - stride, 2 * stride
        return []

    def _leading_up_to(self, first: Point | None, channel: int, spec: ChannelSpec, period: Period) -> list[Point]:
        """A coarser archive's points from the start up to the first that is known."""
        until = min(first.at, self._end) if first else self._end
        points = self._run(period, self._start, until).points(channel, spec)
        return [own for own in points if first is None or (own.at < first.at and fits_between(None, own, first))]

    def _run(self, period: Period, start: Instant, end: Instant) -> _Run:
        if (period, start, end) not in self._runs:
            entries = self._read_counters(period, start, end)
            self._runs[period, start, end] = _Run(self._archive, period, entries, len(self._runs))
        return self._runs[period, start, end]

    def _read_the_range(self) -> Iterator[Entry]:
        try:
            for entry in self._read(self.period, self._start, self._end, self._fields, self._on_progress):
                self.ran_out_at = self.ran_out_at or self._archive.ran_out_at
                yield entry
        except Undecided as awaited:
            self._archive.notes.append(f"the meter gives no rows, as {awaited}")
        self.ran_out_at = self.ran_out_at or self._archive.ran_out_at

    def _read_counters(self, period: Period, start: Instant, end: Instant) -> Iterator[Entry]:
        """Read entries that only add to the range's own. A figure that has to do without them says it is partial."""
        try:
            yield from self._read(period, start, end, (), lambda share: self._on_progress(0))
        except Undecided:
            return

    def _read(
        self, period: Period, start: Instant, end: Instant, fields: Sequence[str], on_progress: Callable[[float], None]
    ) -> Iterator[Entry]:
        archive = self._archive
        first = max(period.floor(to_stamp(start, self._zone)), archive.earliest(period))
        last = period.floor(min(to_stamp(end, self._zone), archive.now))
        try:
            if self._has_failed or first > last or (first := archive.begins(period, first, last)) > last:
                return
            entries = self._between(period, first, last, fields)
            while not self._has_failed:
                archive.on_progress, archive.ran_out_at = on_progress, None  # The runs take turns at one archive.
                if (entry := next(entries, None)) is None:
                    return
                yield entry
        except ExchangeFailure as failure:
            self._has_failed = True
            self._on_failure(failure)

    def _between(self, period: Period, first: datetime, last: datetime, fields: Sequence[str]) -> Iterator[Entry]:
        """Read the entries from one stamp to another.

        An archive that is paged backwards stops at older stamps. If those come with a leap, it may be a clock that was
        set back and not a gap, which only the entries before them can tell.
        """
        archive = self._archive
        entries: Iterable[Entry] = archive.between(period, first, last, self._channels, fields)
        if not archive.has_rising_stamps:
            entries = list(entries)
            stamps = {from_seconds(own.date) for entry in entries for own in entry.values() if own.date}
            if first not in stamps and (oldest := min(stamps, default=first)) < first:
                entries = list(archive.between(period, period.shift(oldest, -1), last, self._channels, fields))
                archive.ran_out_at = None  # It did reach the stamp that was asked for.
        yield from entries


def has_lost_power(earlier: Point, later: Point) -> bool:
    """Whether the meter was off between two entries. One that counts no powered time writes no entry meanwhile."""
    if (ran := hours_run(earlier, later)) is not None:
        return ran < (later.at - earlier.at) / HOUR - ROUNDING
    stamps_apart = (later.observation.date or 0) - (earlier.observation.date or 0)
    return stamps_apart > min(earlier.source, later.source).longest_period


def _hides_water(earlier: Point, later: Point) -> bool:
    """Whether the counter was reset or set between two entries."""
    return not leads_to(earlier, later)


def _may_hide_a_break(earlier: Point, later: Point) -> bool:
    return hours_run(earlier, later) is None or has_lost_power(earlier, later) or _hides_water(earlier, later)
