"""Cuts a channel's points into hours. Each drop of water is booked once, at the first closing after it."""

from collections.abc import Iterable, Iterator
from datetime import tzinfo
from typing import NamedTuple

from agent.history.rules.counter import CLOCK_CORRECTION, difference, is_adjacent, own_increase
from agent.history.rules.points import Point, hours_run
from agent.observation import Continuity, Source
from agent.periods import HOUR, Instant, nearest_turn, to_instant, to_stamp

ON_THE_HOUR = 60  # seconds after the turn in which a live reading still is the hour's own


class Booking(NamedTuple):
    """An hour, or a day or month of the far past. Volumes are in millilitres.

    The ledger stores the fields by name, and `report_data` sends them by position, so neither may change.
    """

    start: Instant
    end: Instant
    # When the closing counter was read. If that is not `end`, the nearest reading stands in.
    read_at: Instant
    source: int
    serial: str | None
    counts: int | None
    weight: int
    # The water since the booking before, however long ago that was. None in one that only opens the books.
    water: int | None
    # The water since the very first booking.
    running_total: int
    # Whether all of the water lies in this period, and none is missing.
    is_whole: bool
    # Whether the counter was reset or replaced since the booking before, with nothing to show the water meanwhile.
    is_broken: bool = False
    run_time: int | None = None
    powered_time: int | None = None
    level: float | None = None
    stored_volume: float | None = None

    @property
    def is_exact(self) -> bool:
        """Whether the closing counter is that of the end itself."""
        return self.read_at == self.end

    @property
    def counter(self) -> int | None:
        """The closing counter in millilitres."""
        return None if self.counts is None else self.counts * self.weight


class _Tally(NamedTuple):
    """A point, and what has added up until it."""

    point: Point
    water: int
    breaks: int
    periods: int  # of archives, and two more for each that is known to be uneven


def book(points: Iterable[Point], zone: tzinfo) -> Iterator[Booking]:
    """Yield a booking for each turn of the hour that has a point near it."""
    opening: _Tally | None = None
    previous: Booking | None = None
    for end, closing in _closings(_tallies(points), zone):
        previous = _booking(previous, opening, closing, end, zone)
        opening = closing
        yield previous


def _tallies(points: Iterable[Point]) -> Iterator[_Tally]:
    previous: Point | None = None
    water = breaks = periods = 0
    for point in points:
        if previous is not None:
            step = difference(previous, point)
            if point.source is not Source.LIVE and step != 0:
                periods += 1
            if _is_uneven(previous, point, step):
                periods += 2
            if step is None:
                step = own_increase(previous, point)
            if step is None and point.observation.counts is not None:
                breaks += 1
            water += (step or 0) * point.weight
        elif point.observation.continuity == Continuity.LUMPED:
            water = (point.observation.increase or 0) * point.weight
        previous = point
        yield _Tally(point, water, breaks, periods)


def _is_uneven(previous: Point, point: Point, step: int | None) -> bool:
    """Whether the step is known to hold more or less than its own period's water."""
    if point.observation.continuity == Continuity.LUMPED:
        return True
    increase = point.observation.increase
    return step is not None and increase is not None and abs(step - increase) > 1 and is_adjacent(previous, point)


def _closings(tallies: Iterable[_Tally], zone: tzinfo) -> Iterator[tuple[int, _Tally]]:
    """Yield each turn of the hour with the point nearest to it, if one is within half an hour."""
    best: _Tally | None = None
    turn = at = 0
    for tally in tallies:
        if not tally.point.is_dated:
            continue
        at = tally.point.at
        if (nearest := nearest_turn(at, zone)) != turn:
            if best is not None:
                yield turn, best
            turn, best = nearest, tally
        elif best is None or _distance(at, turn) <= _distance(best.point.at, turn):
            best = tally
    if best is not None and at >= turn:  # Before the turn, a nearer point may still come.
        yield turn, best


def _distance(at: int, turn: int) -> int:
    """How far a point is from the turn. One just after the turn counts as nearer than any before it."""
    return at - turn if at >= turn else turn - at + ON_THE_HOUR


def _booking(previous: Booking | None, opening: _Tally | None, closing: _Tally, end: int, zone: tzinfo) -> Booking:
    point, observation = closing.point, closing.point.observation
    start = _start(point.source, end, previous, zone)
    read_at = end if 0 <= point.at - end <= ON_THE_HOUR else point.at
    water = closing.water if closing.water or observation.continuity else None
    is_whole = is_broken = False
    if previous is not None and opening is not None:
        water, is_broken = closing.water - opening.water, closing.breaks > opening.breaks
        ran = hours_run(opening.point, point)
        if previous.end == start and previous.is_exact:
            is_whole = closing.periods - opening.periods <= (1 if ran is None else 2)
            is_whole = is_whole and (ran or 0) <= (end - start) / HOUR + CLOCK_CORRECTION
        else:
            is_whole = observation.increase is not None and observation.increase * point.weight == water
            is_whole = is_whole and (ran or 0) <= (end - start) / HOUR
    return Booking(
        start=start,
        end=end,
        read_at=read_at,
        source=point.source.value,
        serial=observation.serial,
        counts=observation.counts,
        weight=point.weight,
        water=water,
        running_total=closing.water,
        is_whole=is_whole and read_at == end and not is_broken,
        is_broken=is_broken,
        run_time=observation.run_time,
        powered_time=observation.powered_time,
        level=observation.level,
        stored_volume=observation.stored_volume,
    )


def _start(source: Source, end: int, previous: Booking | None, zone: tzinfo) -> int:
    """The instant at which the period with this end began."""
    if source is Source.LIVE or (source is Source.HOURLY and previous is not None and previous.end == end - HOUR):
        return end - HOUR
    stamp = to_stamp(end, zone)
    if stamp.fold:
        return end - HOUR
    # An hour that daylight saving repeats has one stamp, and is two hours long.
    return to_instant(source.period.previous(source.period.floor(stamp), zone), zone)
