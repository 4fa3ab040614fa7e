"""An observation: what a meter reported about one channel, with no verdict, and no weight or time zone applied.

Drivers and polls make observations, the ledger stores them, and only the reconciler judges them.
"""

from decimal import Decimal
from enum import IntEnum
from typing import NamedTuple

from agent.periods import DAY, HOUR, Instant, Period, StampSeconds

TICKS_IN_AN_HOUR = 10_000
# A clock may be set back by days. An entry whose powered time lags its stamp by more than this is old data.
OLD_DATA_HOURS = 27 * 24
# The powered time of an entry that was worked out for the time before a meter's first start. Zero would be a blank.
BEFORE_FIRST_START = 1
_WRAP = 2**32
_NEAR_THE_WRAP = 2**24


class Source(IntEnum):
    """Where an observation comes from: a poll, or one of the meter's archives. The ledger stores these numbers."""

    LIVE = 0
    HOURLY = 1
    DAILY = 2
    MONTHLY = 3

    @property
    def period(self) -> Period:
        return (Period.HOUR, Period.HOUR, Period.DAY, Period.MONTH)[self]

    @property
    def longest_period(self) -> int:
        """The most seconds that one of this source's periods usually lasts."""
        return (HOUR, HOUR, DAY, 31 * DAY)[self]


ARCHIVES = {source.period: source for source in (Source.HOURLY, Source.DAILY, Source.MONTHLY)}


class Continuity(IntEnum):
    """What was seen of the counter since the observation before. The ledger stores these numbers."""

    WATCHED = 1  # it was followed all the way, and made no jump
    # The other two come with rows that were judged before they got here, and whose evidence is gone.
    LUMPED = 2  # not all of the water lies in this period. It is the increase if there is one, or else the change
    RESTARTED = 3


class Observation(NamedTuple):
    """A live reading or an archive entry. The ledger stores the fields by name, so none may be renamed."""

    # Of an archive entry, the meter's stamp. Of a live reading, the host's instant.
    date: StampSeconds | Instant | None = None
    serial: str | None = None
    counts: int | None = None
    run_time: int | None = None  # in ticks
    powered_time: int | None = None  # in ticks
    increase: int | None = None  # the meter's own, over the period that ends here
    flow: float | None = None  # m³/h: the live one, or the meter's own mean over that period
    level: float | None = None
    stored_volume: float | None = None
    own_weight: int | None = None  # millilitres in a count, where the meter tells it
    max_flow: float | None = None  # m³/h, where the meter tells it
    continuity: int | None = None
    is_host_untrusted: bool | None = None  # when this live reading was taken
    is_newest: bool | None = None  # of its archive, when it was fetched
    # The instants between which the entry was written, by a trusted host.
    written_after: Instant | None = None
    written_by: Instant | None = None
    # Between the entry and its fetching: the whole hours by which the powered time outran the meter's clock.
    hours_gained: int | None = None
    asked_again: int | None = None
    # What the configuration said of the meter when this live reading was taken.
    model: str | None = None
    configured_serial: str | None = None
    configured_weight: int | None = None  # millilitres in a count
    is_one_way: bool | None = None  # whether its counter cannot run backwards
    has_archive: bool | None = None
    label: str | None = None  # the model on the meter's nameplate
    is_last_heard: bool | None = None  # whether this live reading was kept as the last before a break
    after_reading: int | None = None  # of an hourly entry: the position of the newest live reading when it was fetched
    is_host_steady: bool | None = None  # whether its clock has run evenly since the reading before, in one run
    # Another channel of the same meter, and its run time at this live reading. A dry pipe's own shows no swap.
    sibling: int | None = None
    sibling_run_time: int | None = None

    @property
    def begins_a_run(self) -> bool:
        """Whether this live reading is the first since a start of the agent."""
        return self.continuity is None and self.is_host_steady is None

    @property
    def is_blank(self) -> bool:
        """Whether the observation holds only what a meter sends in place of data: nothing, zeros, ones or old data."""
        if self.date is None or (self.powered_time is not None and self.powered_time <= 0):
            return True
        if self.hours_gained is not None and self.hours_gained > OLD_DATA_HOURS:
            return True
        return self.counts is None and self.level is None and self.stored_volume is None


def may_be_one_meter(serial: str | None, other: str | None) -> bool:
    """Whether two serial numbers agree, as far as they are known."""
    return serial == other or serial is None or other is None


def wrapped(difference: int) -> int:
    """A difference of two counts, taken the short way round if the 32-bit counter has rolled over."""
    short = (difference + _WRAP // 2) % _WRAP - _WRAP // 2
    return short if abs(short) < _NEAR_THE_WRAP else difference


def to_hours(ticks: int) -> float:
    """A run time or a powered time in hours."""
    return ticks / TICKS_IN_AN_HOUR


def hours_gained(ticks: int, seconds: float) -> float:
    """The hours by which a rise in powered time outran the clock, which moved by `seconds` meanwhile.

    A negative result means that the meter was off, or that the clock was set forward.
    """
    return to_hours(ticks) - seconds / HOUR


def to_millilitres(volume: Decimal) -> int:
    return int(volume.scaleb(6))


def to_cubic_metres(millilitres: int) -> Decimal:
    return Decimal(millilitres).scaleb(-6)


def carried_over(said: Observation, previous: Observation | None, step: int | None, is_whole: bool) -> Observation:
    """Add to the observation `said` what stands for the step of a row that was judged elsewhere."""
    if previous is None:
        return said._replace(continuity=Continuity.LUMPED if step else Continuity.WATCHED, increase=step)
    if said.counts is None or previous.counts is None:
        return said
    has_jumped = step != wrapped(said.counts - previous.counts)
    if step is None or is_whole:
        return said._replace(continuity=Continuity.RESTARTED if has_jumped else Continuity.WATCHED, increase=step)
    return said._replace(continuity=Continuity.LUMPED, increase=step if has_jumped else None)
