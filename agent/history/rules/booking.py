"""Cuts a channel's steps into hours. Each drop of water is booked once, in the hour in which its step ends.

This is the one rule for edges. Every longer period is a sum of these bookings.
"""

from collections.abc import Iterable, Iterator, Sequence
from datetime import tzinfo
from typing import NamedTuple

from agent.history.rules.counter import CLOCK_CORRECTION
from agent.history.rules.installations import Installation
from agent.history.rules.points import HOURLY, LIVE, Point, hours_run
from agent.history.rules.steps import Caveat, Step
from agent.observation import Source
from agent.periods import HOUR, Instant, hour_start, nearest_turn, to_instant, to_stamp

ON_THE_HOUR = 60  # seconds after the turn in which a live reading still is the hour's own
FIRST_MINUTES = 300  # seconds after the turn in which a reading stands for it, if it has none of its own


class Booking(NamedTuple):
    """An hour, or a day or month of the far past. Volumes are in millilitres.

    The ledger stores the fields by name, so none may be renamed.
    """

    start: Instant
    end: Instant
    # When the closing counter was read: the last reading by `end`, or one that stands for it.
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
    since: Instant | None = None  # when the counter was read that the measured water is counted from
    installation: int = 0  # its place in the channel's row of meters
    label: str | None = None  # the model on that meter's nameplate
    calculated: int | None = None  # the part of the water that a note has given
    caveats: tuple[Caveat, ...] | None = None
    is_open: bool = False  # whether the next reading may still fall into this hour

    @property
    def is_exact(self) -> bool:
        """Whether the closing counter is that of the end itself."""
        return self.read_at == self.end

    @property
    def is_level(self) -> bool:
        return self.level is not None or self.stored_volume is not None

    @property
    def counter(self) -> int | None:
        """The closing counter in millilitres."""
        return None if self.counts is None else self.counts * self.weight


def book(steps: Iterable[Step], installations: Sequence[Installation], zone: tzinfo) -> Iterator[Booking]:
    """Yield a booking for each hour in which a step ends."""
    previous: Booking | None = None
    opening: Point | None = None
    for end, own, is_last in _hours(steps, zone):
        closing = own[-1].later
        previous = _booking(previous, opening, own, end, installations[closing.installation], zone)
        opening = closing
        yield previous._replace(is_open=True) if is_last and previous.read_at < end else previous


def _hours(steps: Iterable[Step], zone: tzinfo) -> Iterator[tuple[Instant, list[Step], bool]]:
    """Yield the end of each hour with its steps, and whether it is the last."""
    end: Instant | None = None
    own: list[Step] = []
    carried: list[Step] = []  # those that close no hour, and wait for the next that does
    for step in steps:
        carried.append(step)
        if (
            not step.later.is_dated
            or (its_end := _end_for(step.later.at, own[-1].later if own else None, zone)) is None
        ):
            continue
        if end is not None and its_end != end:
            yield end, own, False
            own = []
        end, own, carried = its_end, own + carried, []
    if end is not None:
        yield end, own, True


def _end_for(at: Instant, last_closing: Point | None, zone: tzinfo) -> Instant | None:
    """The end of the hour that a point closes. None if it only repeats the reading of the turn just before it."""
    turn = hour_start(at, zone)
    if at == turn or last_closing is None:  # The very first point opens the books, and brings no water.
        return turn
    if last_closing.at < turn and at - turn <= FIRST_MINUTES:
        return turn
    return None if at - turn <= ON_THE_HOUR else nearest_turn(turn + HOUR, zone)


def _booking(
    previous: Booking | None, opening: Point | None, steps: list[Step], end: int, meter: Installation, zone: tzinfo
) -> Booking:
    closing = steps[-1].later
    observation = closing.observation
    start = _start(closing.source, end, previous, zone)
    read_at = end if 0 <= closing.at - end <= ON_THE_HOUR else closing.at
    water = periods = 0
    is_broken = False
    caveats: tuple[Caveat, ...] = ()
    for step in steps:
        water, periods, is_broken = water + step.water, periods + step.periods, is_broken or step.is_broken
        caveats += step.caveats
    is_whole = False
    if previous is not None and opening is not None:
        ran, length = hours_run(opening, closing), (end - start) / HOUR
        if previous.end == start and previous.is_exact:
            is_whole = periods <= (1 if ran is None else 2) and (ran or 0) <= length + CLOCK_CORRECTION
        elif observation.increase is not None:
            is_whole = observation.increase * closing.weight == water and (ran or 0) <= length
    return Booking(  # Named arguments would slow a rebuild by a tenth.
        start,
        end,
        read_at,
        int(closing.source),
        observation.serial or (meter.serial if closing.source is LIVE else None),
        observation.counts,
        closing.weight,
        water if previous or water or observation.continuity else None,
        (previous.running_total if previous else 0) + water,
        is_whole and read_at == end and not is_broken,
        is_broken,
        observation.run_time,
        observation.powered_time,
        observation.level,
        observation.stored_volume,
        _since(previous, steps),
        closing.installation,
        meter.label,
        None,
        caveats or None,
    )


def _since(previous: Booking | None, steps: list[Step]) -> Instant | None:
    """When the counter was read that the steps' water is counted from. None if they only open the books."""
    if previous is None:  # Readings with no date are placed by their run time.
        return steps[0].later.at if len(steps) > 1 else None
    return steps[0].later.at if steps[0].is_overruled else previous.read_at


def _start(source: Source, end: int, previous: Booking | None, zone: tzinfo) -> int:
    """The instant at which the period with this end began."""
    if source is LIVE or (source is HOURLY and previous is not None and previous.end == end - HOUR):
        return end - HOUR
    stamp = to_stamp(end, zone)
    if stamp.fold:
        return end - HOUR
    # An hour that daylight saving repeats has one stamp, and is two hours long.
    return to_instant(source.period.previous(source.period.floor(stamp), zone), zone)
