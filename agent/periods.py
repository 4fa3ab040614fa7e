"""Hours, days and months.

An *instant* is seconds since the epoch. A *stamp* is a naive datetime, as a meter's clock shows it. Only a time zone
turns one into the other, also where a stamp is held as a number.
Aware datetimes are avoided, because Python compares and subtracts them by their wall time.
"""

import math
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta, tzinfo
from enum import StrEnum
from functools import lru_cache
from typing import TypeAlias

Instant: TypeAlias = int  # The host's clock gives one with a fraction, as a float.
Interval: TypeAlias = tuple[Instant, Instant]
Stamp: TypeAlias = datetime
StampSeconds: TypeAlias = int  # a stamp as `to_seconds` gives it

HOUR = 3600
DAY = 24 * HOUR
_EPOCH = datetime(1970, 1, 1)
_EPOCH_IN_UTC = _EPOCH.replace(tzinfo=UTC)
_SECOND, _AN_HOUR, _A_DAY = timedelta(seconds=1), timedelta(hours=1), timedelta(days=1)


class Period(StrEnum):
    """A step of the calendar. A *boundary* is the stamp at which one period ends and the next begins."""

    HOUR = "hour"
    DAY = "day"
    MONTH = "month"

    def floor(self, stamp: Stamp) -> Stamp:
        stamp = stamp.replace(minute=0, second=0, microsecond=0)
        if self is Period.HOUR:
            return stamp
        return stamp.replace(hour=0, day=1 if self is Period.MONTH else stamp.day, fold=0)

    def ceil(self, stamp: Stamp) -> Stamp:
        floor = self.floor(stamp)
        return floor if floor == stamp else self.shift(floor, 1)

    def shift(self, boundary: Stamp, count: int) -> Stamp:
        """Move a boundary by `count` periods, with no regard to daylight saving."""
        if self is Period.MONTH:
            year, month = divmod(boundary.year * 12 + boundary.month - 1 + count, 12)
            return boundary.replace(year=year, month=month + 1)
        return boundary + count * (_AN_HOUR if self is Period.HOUR else _A_DAY)

    def previous(self, boundary: Stamp, zone: tzinfo) -> Stamp:
        """The last boundary before this one that occurs in the zone."""
        earlier = self.shift(boundary, -1)
        return earlier if self.occurs(earlier, zone) else self.shift(boundary, -2)

    def occurs(self, boundary: Stamp, zone: tzinfo) -> bool:
        """Whether the zone has this boundary. Daylight saving can skip an hour, but a day always begins."""
        return self is not Period.HOUR or exists(boundary, zone)

    def boundaries(self, first: Stamp, last: Stamp, zone: tzinfo) -> Iterator[Stamp]:
        """Yield the boundaries from `first` to `last` inclusive. A repeated hour has one stamp, so it comes once."""
        while first <= last:
            if self.occurs(first, zone):
                yield first
            first = self.shift(first, 1)

    def edges(self, first: Stamp, last: Stamp, zone: tzinfo) -> list[Instant]:
        """The instants of the boundaries from `first` to `last` inclusive."""
        return [to_instant(boundary, zone) for boundary in self.boundaries(first, last, zone)]

    def start_of(self, instant: float, zone: tzinfo) -> Instant:
        """The instant at which the local hour, day or month that holds `instant` began."""
        return to_instant(self.floor(to_stamp(instant, zone)), zone)


def last_month(stamp: Stamp) -> Stamp:
    """The first midnight of the month before the stamp's."""
    return Period.MONTH.shift(Period.MONTH.floor(stamp), -1)


def to_instant(stamp: Stamp, zone: tzinfo) -> Instant:
    return int(stamp.replace(tzinfo=zone).timestamp())


def nearest_instant(stamp: Stamp, zone: tzinfo, near: float) -> Instant:
    """The stamp's instant that is closest to `near`. In the hour that daylight saving repeats, a stamp has two."""
    return min((to_instant(stamp.replace(fold=fold), zone) for fold in (0, 1)), key=lambda at: abs(at - near))


def to_stamp(instant: float, zone: tzinfo) -> Stamp:
    return _in_zone(instant, zone).replace(tzinfo=None)


def to_iso(instant: float, zone: tzinfo) -> str:
    return _second_to_iso(math.floor(instant), zone)


@lru_cache(maxsize=8)  # The readings of one second share their time.
def _second_to_iso(second: Instant, zone: tzinfo) -> str:
    return _in_zone(second, zone).isoformat(timespec="seconds")


def offset_name(instant: float, zone: tzinfo) -> str:
    """The zone's offset at that instant, such as "UTC+03:00"."""
    return f"UTC{to_iso(instant, zone)[19:]}"


def _in_zone(instant: float, zone: tzinfo) -> datetime:
    """The instant as an aware datetime. `fromtimestamp` uses the C library, whose time ends in 2038 on a 32-bit Pi."""
    return (_EPOCH_IN_UTC + timedelta(0, instant)).astimezone(zone)


def exists(stamp: Stamp, zone: tzinfo) -> bool:
    """Whether a clock in the zone ever shows this stamp, which daylight saving may skip."""
    return to_stamp(to_instant(stamp, zone), zone) == stamp.replace(microsecond=0)


def is_repeated(stamp: Stamp, zone: tzinfo) -> bool:
    """Whether a clock in the zone shows this stamp twice, as daylight saving ends."""
    return to_instant(stamp.replace(fold=0), zone) < to_instant(stamp.replace(fold=1), zone)


def hour_start(instant: float, zone: tzinfo) -> Instant:
    """The instant at which the local hour last turned. Each poll asks this, so an ordinary day takes a short cut."""
    whole = math.floor(instant)
    offset = steady_offset(whole // DAY, zone)
    if offset is None:
        return Period.HOUR.start_of(whole, zone)
    return whole - (whole + offset) % HOUR


def to_seconds(stamp: Stamp) -> StampSeconds:
    """A stamp as a number, with no zone applied."""
    return (stamp - _EPOCH) // _SECOND


def from_seconds(seconds: StampSeconds) -> Stamp:
    return _EPOCH + seconds * _SECOND


@lru_cache(maxsize=64)
def steady_offset(day: int, zone: tzinfo) -> int | None:
    """The zone's offset around that many days after the epoch, for stamps and instants alike. None near a change."""
    before, after = (from_seconds(edge * DAY).replace(tzinfo=zone).utcoffset() for edge in (day - 1, day + 2))
    return before // _SECOND if before is not None and before == after else None


def nearest_turn(instant: Instant, zone: tzinfo) -> Instant:
    """The instant at which the local hour turns, within half an hour either way."""
    return hour_start(instant + HOUR // 2, zone)
