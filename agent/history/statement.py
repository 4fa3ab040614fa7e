"""A channel over a range: its total, and its rows by the hour, day or month. Every view only formats these figures.

A figure is the sum of the bookings that end within it, so hours add up to days and days to months.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from enum import StrEnum
from functools import cached_property
from itertools import chain, pairwise, takewhile
from typing import NamedTuple, Self

from agent.history.rules.booking import Booking
from agent.history.rules.counter import difference
from agent.history.rules.dating import FOREVER
from agent.history.rules.installations import has_run_ahead, has_run_back
from agent.history.rules.points import ChannelSpec, to_point
from agent.history.rules.steps import Cause, Caveat
from agent.history.status import HistoryStatus
from agent.history.store.books import Books
from agent.history.store.ledger import Key
from agent.history.store.revision import Reviser
from agent.observation import Observation, Source, may_be_one_meter, to_cubic_metres
from agent.periods import Instant, Interval


class Quality(StrEnum):
    """How far a figure is the water of its own period."""

    WHOLE = "whole"
    CALCULATED = "calculated"  # It is whole, and a note has given some or all of it.
    PARTIAL = "partial"  # It lacks some of its period's water, or holds some of another's.
    FETCHING = "fetching"  # It is partial, and the meter's archive is still being fetched.


class Fetching(NamedTuple):
    """The ends of a channel's books beyond which its archive is still being fetched."""

    before: Instant = -FOREVER
    after: Instant = FOREVER


@dataclass(slots=True)
class Figure:
    """One period's water in millilitres, and what must be said of it. `add` takes in the bookings, oldest first."""

    start: Instant
    end: Instant
    fetching: Fetching = field(default_factory=Fetching)
    is_live: bool = False  # whether the period is not over, and the figure reaches up to the live counter
    # The last bookings at or before its two ends. Where the books begin within the period, their first opens it.
    opening: Booking | None = None
    closing: Booking | None = None
    bookings: int = 0  # that end within the period
    water: int | None = None  # None if nothing was booked
    calculated: int | None = None  # the part of the water that notes have given
    lowest: float | None = None  # of a level meter's values
    highest: float | None = None
    is_broken: bool = False  # whether a reset or a swap has hidden some of the water
    since: Instant | None = None  # when its water begins, if that is not at its start
    _caveats: dict[Caveat, int | None] = field(default_factory=dict)

    def add(self, booking: Booking) -> None:
        if booking.end > self.end:
            return
        self.closing = booking
        if booking.end <= self.start:
            self.opening = booking
            return
        if not self.bookings:
            self._begin_with(booking)
        self.bookings += 1
        if booking.is_level:
            value = (booking.level if booking.stored_volume is None else booking.stored_volume) or 0.0
            self.lowest = value if self.lowest is None else min(self.lowest, value)
            self.highest = value if self.highest is None else max(self.highest, value)
        elif booking.water is not None:
            self._add_water(booking, booking.water)
        self.is_broken |= booking.is_broken
        for caveat in booking.caveats or ():
            self._add_caveat(caveat)

    @property
    def measured(self) -> int | None:
        return None if self.water is None else self.water - (self.calculated or 0)

    @property
    def until(self) -> Instant | None:
        """When its closing counter was read, if that is not at its end."""
        closing = self.closing
        return None if closing is None or self.is_live or _stands_at(closing, self.end) else closing.read_at

    @property
    def caveats(self) -> list[Caveat]:
        """What was set aside or is in doubt, with the part of each amount that lies in this period."""
        return [caveat._replace(volume=volume) for caveat, volume in self._caveats.items()]

    @property
    def doubts(self) -> list[Caveat]:
        """The caveats with an amount on which the owner has yet to speak."""
        return [own for own in self.caveats if own.volume and own.cause is not Cause.OVERRULED and not own.is_settled]

    @property
    def quality(self) -> Quality:
        if self._is_whole():
            return Quality.WHOLE if self.calculated is None else Quality.CALCULATED
        is_awaited = self.start < self.fetching.before or self.end > self.fetching.after
        return Quality.FETCHING if is_awaited else Quality.PARTIAL

    def _is_whole(self) -> bool:
        last = self.closing
        if last is None or not self.bookings or self.until is not None or self.is_broken:
            return False
        if last.is_level:
            return True
        if self.bookings == 1 and (last.start, last.end) == (self.start, self.end) and not self.is_live:
            return last.is_whole  # The rules know more of one booking than its two ends.
        return self.water is not None and self.since is None

    def _begin_with(self, first: Booking) -> None:
        """Note from when the figure's water is counted, as the period's first booking shows."""
        is_own_water = first.is_whole and first.start == self.start
        if self.opening is None:
            self.opening = first if first.water is None else _before(first)
            self.since = None if is_own_water else self.opening.read_at
        elif not (is_own_water or _stands_at(self.opening, self.start)):
            self.since = self.opening.read_at

    def _add_water(self, booking: Booking, water: int) -> None:
        self.water = (self.water or 0) + water
        if booking.calculated is not None:
            self.calculated = (self.calculated or 0) + booking.calculated
        # After a note's hours, the rest of a gap that began before the period is booked where that gap ends.
        is_from_before = booking.since is not None and booking.since < self.start and not booking.is_whole
        if is_from_before and self.since is None and water != (booking.calculated or 0):
            self.since = booking.since

    def _add_caveat(self, caveat: Caveat) -> None:
        """Add up the parts of one caveat, which each of its bookings has a share of."""
        whole = caveat._replace(volume=None)
        self._caveats[whole] = None if caveat.volume is None else (self._caveats.get(whole) or 0) + caveat.volume


class Statement:
    """The figures of one channel's range."""

    def __init__(
        self,
        bookings: Iterable[Booking],
        start: Instant,
        end: Instant,
        fetching: Fetching | None = None,
        live_at: Instant | None = None,
    ) -> None:
        """`bookings` are the range's, with the nearest beyond each of its ends."""
        self.bookings: Sequence[Booking] = list(bookings)
        self.start, self.end = start, end
        self._fetching = fetching or Fetching()
        self._live_at = live_at

    @classmethod
    def read(
        cls,
        books: Books,
        key: Key,
        spec: ChannelSpec | None,
        start: Instant,
        end: Instant,
        status: HistoryStatus | None = None,
    ) -> Self:
        """Read a range from the ledger, as `booked` does. A running agent's `status` says what it still fetches."""
        return cls(booked(books, key, spec, start, end), start, end, being_fetched(books, key, status))

    @cached_property
    def total(self) -> Figure:
        return next(self.rows((self.start, self.end)))

    def rows(self, edges: Iterable[Instant]) -> Iterator[Figure]:
        """Yield a figure from each edge to the next."""
        return figures(self.bookings, edges, self._fetching, self._live_at)

    @cached_property
    def resolution(self) -> Decimal:
        return resolution_of(self.bookings)

    def gaps(self) -> list[Interval]:
        """The intervals with no readings, including those before the first booking and after the last."""
        return gaps(self.bookings)

    def up_to(self, live: Observation, spec: ChannelSpec) -> "Statement":
        """The same range with the water up to a live reading, as far as that continues the last booking."""
        last, at = self.bookings[-1] if self.bookings else None, live.date or 0
        if last is None or not self.start <= at <= self.end or at < last.read_at:
            return self
        if (water := _water_since(last, live, spec)) is None:
            return self
        end = max(at, last.end, self.start + 1)
        rest = Booking(last.end, end, at, Source.LIVE.value, last.serial, live.counts, last.weight, water, 0, False)
        rest = rest._replace(running_total=last.running_total + water, since=last.read_at, label=last.label)
        bookings = [*self.bookings, rest._replace(installation=last.installation)]
        return Statement(bookings, self.start, self.end, self._fetching, at)


def figures(
    bookings: Iterable[Booking], edges: Iterable[Instant], fetching: Fetching, live_at: Instant | None = None
) -> Iterator[Figure]:
    """Yield a figure from each edge to the next. The bookings stream through, so a range may be of any length."""
    coming = iter(bookings)
    booking, last = next(coming, None), None
    for start, end in pairwise(edges):
        figure = Figure(start, end, fetching, is_live=live_at is not None and start <= live_at < end)
        if last is not None:
            figure.add(last)
        while booking is not None and booking.end <= end:
            figure.add(last := booking)
            booking = next(coming, None)
        yield figure


def booked(books: Books, key: Key, spec: ChannelSpec | None, start: Instant, end: Instant) -> Iterator[Booking]:
    """Yield the bookings of a range and the nearest beyond each end.

    With a `spec`, they are as today's evidence, configuration and notes make them. Without, they are as stored.
    """
    before = next(books.bookings_back(key, start), None)
    bookings: Iterator[Booking] = books.bookings(key, before.end - 1 if before else start)
    if spec and (revision := Reviser(books, key, spec).revise()):  # The agent has yet to store that.
        since = revision.since
        bookings = chain(takewhile(lambda booking: booking.end <= since, bookings), revision.bookings)
    return around(bookings, start, end)


def around(bookings: Iterable[Booking], start: Instant, end: Instant) -> Iterator[Booking]:
    """Yield from the last booking that ends by `start` to the first that reaches `end`."""
    before = None
    for booking in bookings:
        if booking.end <= start:
            before = booking
            continue
        if before:
            yield before
        before = None
        yield booking
        if booking.end >= end:
            return
    if before:
        yield before


def being_fetched(books: Books, key: Key, status: HistoryStatus | None) -> Fetching:
    """Where a running agent has yet to fetch a channel's archive."""
    fetching = Fetching()
    if status is not None and not status.has_all_the_past:
        fetching = fetching._replace(before=next((first.end for first in books.bookings(key)), FOREVER))
    if status is not None and status.awaits_archive:
        fetching = fetching._replace(after=next((last.end for last in books.bookings_back(key)), -FOREVER))
    return fetching


def gaps(bookings: Sequence[Booking]) -> list[Interval]:
    """List the intervals with no readings. Where a finer archive takes over from a coarser one, there is none."""
    if not bookings:
        return [(-FOREVER, FOREVER)]
    inner = [
        (earlier.end, later.end)
        for earlier, later in pairwise(bookings)
        if earlier.end < later.start and not _is_handover(earlier, later)
    ]
    begins = bookings[0].end if bookings[0].calculated is None else bookings[0].start
    return [(-FOREVER, begins), *inner, (bookings[-1].end, FOREVER)]


def outside(whole: Interval, others: Iterable[Interval]) -> Iterator[Interval]:
    """Yield the parts of a time that the others leave free. Those come in the order of their starts."""
    start, end = whole
    for since, until in (*others, (end, end)):
        if start < min(since, end):
            yield start, min(since, end)
        start = max(start, until)


def resolution_of(bookings: Iterable[Booking | None]) -> Decimal:
    """The m³ of the last decimal place that the counters and the volumes need, and 1 at most."""
    place = 10**6
    for booking in bookings:
        while booking and (booking.weight % place or (booking.water or 0) % place or (booking.calculated or 0) % place):
            place //= 10
    return to_cubic_metres(place).normalize()


def _is_handover(earlier: Booking, later: Booking) -> bool:
    coarser = Source(earlier.source)
    return coarser > max(Source.HOURLY, later.source) and later.start - earlier.end < coarser.longest_period


def _stands_at(booking: Booking, edge: Instant) -> bool:
    """Whether it is known how much water had passed at an edge: by a reading there, or by a note around it."""
    return booking.end == edge and (booking.is_exact or (booking.calculated is not None and booking.is_whole))


def _before(first: Booking) -> Booking:
    """What stood before a channel's very first booking, if that already brings water."""
    measured = (first.water or 0) - (first.calculated or 0)
    counts = None if first.counts is None or first.caveats else first.counts - measured // first.weight
    read_at = first.since or first.start
    return first._replace(end=first.start, read_at=read_at, counts=counts, water=None, running_total=0, caveats=None)


def _water_since(last: Booking, live: Observation, spec: ChannelSpec) -> int | None:
    """The millilitres from a booking to a live reading. None if the two may not be one counter's."""
    closing = Observation(last.read_at, last.serial, last.counts, last.run_time, last.powered_time)
    is_noted = last.calculated is not None and last.read_at <= last.start  # The rules must share that gap out.
    is_replaced = not may_be_one_meter(last.serial, live.serial or spec.serial) or (
        live.serial is None and (has_run_back(closing, live) or has_run_ahead(closing, live))
    )
    if last.counts is None or live.counts is None or is_noted or is_replaced:
        return None
    earlier = to_point(closing._replace(own_weight=last.weight), Source.LIVE, 0, spec)
    earlier.source = Source(last.source)
    counts = difference(earlier, to_point(live, Source.LIVE, 0, spec))
    return None if counts is None else counts * last.weight
