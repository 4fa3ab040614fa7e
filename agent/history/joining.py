"""A channel over a range: its rows by the hour, day or month, and its total. No meter or bus is needed."""

from collections.abc import Iterable, Iterator
from datetime import tzinfo
from itertools import chain, groupby
from typing import NamedTuple

from agent.history.rules.booking import Booking
from agent.history.rules.counter import difference
from agent.history.rules.merging import fits_between
from agent.history.rules.points import ChannelSpec, Point, to_point
from agent.history.statement import booked as booked
from agent.history.store.books import Books
from agent.history.store.ledger import Key
from agent.observation import Observation, Source, may_be_one_meter
from agent.periods import HOUR, Period, to_instant, to_stamp


class Boundary(NamedTuple):
    """The reading that stands for one end of a range."""

    booking: Booking
    water: int  # up to it, from any fixed beginning


def supplemented(own: Iterable[Booking], fresh: Iterable[Booking], spec: ChannelSpec) -> Iterator[Booking]:
    """Yield the ledger's bookings, and those of a download where the ledger has none. The ledger has seen more."""
    others = iter(fresh)
    candidate, passed = next(others, None), None
    before: Booking | None = None  # the ledger's last
    last: Booking | None = None
    for after in chain(own, [None]):
        while candidate is not None and (after is None or candidate.end < after.end):
            if _fits(before, candidate, after, spec):
                yield (last := candidate if _is_same(last, passed) else _continuing(last, candidate, spec))
            candidate, passed = next(others, None), candidate
        if after is None:
            return
        if last is before:
            last = after
        elif candidate is not None and _is_same(candidate, after) and _is_same(last, passed):
            last = candidate
        else:
            last = _continuing(last, after, spec)
        yield (before := last)


def rolled_up(bookings: Iterable[Booking], period: Period, zone: tzinfo) -> Iterator[tuple[Booking | None, Booking]]:
    """Add bookings up into one for each period whose closing counter is known.

    Each is yielded after the booking that opens its period, or after None if that is not known.
    """
    opening: Booking | None = None
    water, is_broken = 0, False
    for booking in bookings:
        water, is_broken = water + (booking.water or 0), is_broken or booking.is_broken
        if not booking.is_exact:
            continue
        row = booking
        if Source(booking.source).period is not period:
            boundary = period.floor(to_stamp(booking.end, zone))
            if to_instant(boundary, zone) != booking.end:
                continue
            start = to_instant(period.previous(boundary, zone), zone)
            is_whole = opening is not None and opening.end == start and not is_broken
            row = booking._replace(start=start, water=water, is_whole=is_whole)
        yield opening if opening and opening.end == row.start else None, row
        opening, water, is_broken = booking, 0, False


def nearest(bookings: Iterable[Booking], *edges: int) -> list[Boundary]:
    """Find the reading nearest to each edge. So two neighbouring ranges share one, and their totals add up."""
    found: list[Boundary] = []
    water = 0
    for booking in bookings:
        water += booking.water or 0
        here = Boundary(booking, water)
        found = [
            here if abs(booking.read_at - edge) < abs(best.booking.read_at - edge) else best
            for best, edge in zip(found or [here] * len(edges), edges, strict=True)
        ]
    return found


def stand_in(books: Books, key: Key, edge: int) -> Booking | None:
    """The stored booking that `nearest` would find."""
    found = nearest(booked(books, key, None, edge, edge), edge)
    return found[0].booking if found else None


def water_since(booking: Booking, live: Observation, spec: ChannelSpec) -> int | None:
    """The millilitres from a booking to a live reading. None if the counter was reset or replaced meanwhile."""
    step = difference(_point(booking, spec), to_point(live, Source.LIVE, 0, spec))
    return None if step is None else step * booking.weight


def moved(boundary: Boundary, booking: Booking, spec: ChannelSpec) -> Boundary:
    """Move a boundary to another reading nearby, unless a reset lies between the two."""
    if booking.end < boundary.booking.end:
        water = _water(booking, boundary.booking, spec)
        return boundary if water is None else Boundary(booking, boundary.water - water)
    water = _water(boundary.booking, booking, spec)
    return boundary if water is None else Boundary(booking, boundary.water + water)


def in_order(bookings: Iterable[Booking]) -> Iterator[Booking]:
    """Sort bookings by their ends. A stamp that the clock passed twice gets the water of both times."""
    for _, group in groupby(sorted(bookings, key=lambda booking: booking.end), lambda booking: booking.end):
        *twins, last = group
        yield last._replace(water=sum(b.water or 0 for b in (*twins, last)), is_whole=False) if twins else last


def _fits(before: Booking | None, booking: Booking, after: Booking | None, spec: ChannelSpec) -> bool:
    """Whether a download's booking belongs between two of the ledger's."""
    if before is not None and after is not None and _water(before, after, spec) != after.water:
        return False  # A reset lies between, of which the ledger knows more.
    if before is None and after is not None and after.serial is None and booking.serial is not None:
        return _water(booking, after, spec) is not None  # Format 1 kept no serial numbers.
    if not all(may_be_one_meter(booking.serial, end.serial) for end in (before, after) if end):
        return False
    return fits_between(before and _point(before, spec), _point(booking, spec), after and _point(after, spec))


def _is_same(one: Booking | None, other: Booking | None) -> bool:
    return one is other or (
        one is not None and other is not None and (one.end, one.counts) == (other.end, other.counts)
    )


def _continuing(previous: Booking | None, booking: Booking, spec: ChannelSpec) -> Booking:
    """The booking with its water counted from `previous`, which it did not follow where it came from."""
    if previous is None:
        return booking
    water = _water(previous, booking, spec)
    is_whole = water is not None and previous.end == booking.start and previous.is_exact and booking.is_exact
    return booking._replace(water=water or 0, is_whole=is_whole, is_broken=water is None)


def _water(earlier: Booking, later: Booking, spec: ChannelSpec) -> int | None:
    if not may_be_one_meter(earlier.serial, later.serial):
        return None
    step = difference(_point(earlier, spec), _point(later, spec))
    return None if step is None else step * later.weight


def _point(booking: Booking, spec: ChannelSpec) -> Point:
    """A booking's closing counter, in the form that the rules take."""
    observation = Observation(booking.read_at, booking.serial, booking.counts, booking.run_time, booking.powered_time)
    pace = (booking.water or 0) / booking.weight * HOUR / (booking.end - booking.start)
    source = Source(booking.source)
    return Point(
        observation,
        source,
        0,
        booking.read_at,
        booking.weight,
        spec.can_run_backwards,
        pace_before=pace,
        pace_after=pace,
    )
