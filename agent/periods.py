"""Hours, days and months.

An *instant* is seconds since the epoch. A *stamp* is a naive datetime, as a meter's clock shows it.
Aware datetimes are avoided, because Python compares and subtracts them by their wall time.
"""

from collections.abc import Iterator
from datetime import UTC, datetime, timedelta, tzinfo
from enum import StrEnum
from functools import lru_cache

HOUR = 3600
DAY = 24 * HOUR
_EPOCH = datetime(1970, 1, 1)
_EPOCH_IN_UTC = _EPOCH.replace(tzinfo=UTC)
_SECOND = timedelta(seconds=1)


class Period(StrEnum):
    HOUR = "hour"
    DAY = "day"
    MONTH = "month"

    def floor(self, stamp: datetime) -> datetime:
        stamp = stamp.replace(minute=0, second=0, microsecond=0)
        if self is Period.HOUR:
            return stamp
        return stamp.replace(hour=0, day=1 if self is Period.MONTH else stamp.day, fold=0)

    def ceil(self, stamp: datetime) -> datetime:
        floor = self.floor(stamp)
        return floor if floor == stamp else self.shift(floor, 1)

    def shift(self, boundary: datetime, count: int) -> datetime:
        if self is Period.MONTH:
            year, month = divmod(boundary.year * 12 + boundary.month - 1 + count, 12)
            return boundary.replace(year=year, month=month + 1)
        return boundary + count * timedelta(hours=1 if self is Period.HOUR else 24)

    def previous(self, boundary: datetime, zone: tzinfo) -> datetime:
        earlier = self.shift(boundary, -1)
        return earlier if self.occurs(earlier, zone) else self.shift(boundary, -2)

    def occurs(self, boundary: datetime, zone: tzinfo) -> bool:
        """Daylight saving can skip an hour. A day whose midnight it skips still begins."""
        return self is not Period.HOUR or exists(boundary, zone)

    def boundaries(self, first: datetime, last: datetime, zone: tzinfo) -> Iterator[datetime]:
        """From `first` to `last` inclusive. A repeated hour has one stamp, so it comes once."""
        while first <= last:
            if self.occurs(first, zone):
                yield first
            first = self.shift(first, 1)


def last_month(stamp: datetime) -> datetime:
    """Its first midnight."""
    return Period.MONTH.shift(Period.MONTH.floor(stamp), -1)


def to_instant(stamp: datetime, zone: tzinfo) -> int:
    return int(stamp.replace(tzinfo=zone).timestamp())


def nearest_instant(stamp: datetime, zone: tzinfo, near: float) -> int:
    """In the hour that daylight saving repeats, a stamp names two instants."""
    return min((to_instant(stamp.replace(fold=fold), zone) for fold in (0, 1)), key=lambda at: abs(at - near))


def to_stamp(instant: float, zone: tzinfo) -> datetime:
    return _in_zone(instant, zone).replace(tzinfo=None)


def to_iso(instant: float, zone: tzinfo) -> str:
    return _in_zone(instant, zone).isoformat(timespec="seconds")


def offset_name(instant: float, zone: tzinfo) -> str:
    return f"UTC{to_iso(instant, zone)[19:]}"


def _in_zone(instant: float, zone: tzinfo) -> datetime:
    """`fromtimestamp` would go through the C library, whose time ends in 2038 on a 32-bit Pi."""
    return (_EPOCH_IN_UTC + timedelta(0, instant)).astimezone(zone)


def exists(stamp: datetime, zone: tzinfo) -> bool:
    return to_stamp(to_instant(stamp, zone), zone) == stamp.replace(microsecond=0)


def is_repeated(stamp: datetime, zone: tzinfo) -> bool:
    return to_instant(stamp.replace(fold=0), zone) < to_instant(stamp.replace(fold=1), zone)


def hour_start(instant: float, zone: tzinfo) -> int:
    """When the local hour last turned."""
    return to_instant(Period.HOUR.floor(to_stamp(instant, zone)), zone)


def to_seconds(stamp: datetime) -> int:
    """A stamp as a number, with no zone applied."""
    return (stamp - _EPOCH) // _SECOND


def from_seconds(seconds: int) -> datetime:
    return _EPOCH + seconds * _SECOND


@lru_cache(maxsize=64)
def steady_offset(day: int, zone: tzinfo) -> int | None:
    """The zone's offset around that many days after the epoch, for stamps and instants alike. None near a change."""
    before, after = (from_seconds(edge * DAY).replace(tzinfo=zone).utcoffset() for edge in (day - 1, day + 2))
    return before // _SECOND if before is not None and before == after else None


def nearest_turn(instant: int, zone: tzinfo) -> int:
    """When the local hour turns, within half an hour either way."""
    offset = steady_offset(instant // DAY, zone)
    if offset is None:
        return hour_start(instant + HOUR // 2, zone)
    return (instant + offset + HOUR // 2) // HOUR * HOUR - offset
