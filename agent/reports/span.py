"""The days that a report is for."""

import calendar
import contextlib
from datetime import date, datetime, time, timedelta, tzinfo
from typing import NamedTuple, Self

from agent.errors import BadRequest
from agent.language import Text
from agent.periods import Period, last_month, to_instant

_YEARS = range(2000, 2100)
_MOST_DAYS = {Period.DAY: 3660, Period.HOUR: 366}


class Span(NamedTuple):
    """A run of whole days in a meter's local time, and the period that each row of its report covers."""

    first: datetime  # midnight of the first day
    after: datetime  # midnight after the last
    period: Period = Period.DAY

    @classmethod
    def asked(
        cls, month: datetime | None, first: date | None, last: date | None, period: Period, now: datetime
    ) -> Self:
        """Make the span that a user asked for. By default it is last month, and with no last day it ends today."""
        if (month and first) or (last and not first):
            raise BadRequest(Text("range.incomplete"))
        if first:
            return cls.of_days(first, last or max(first, now.date()), period)
        return cls.of_month(month or last_month(now), period)

    @classmethod
    def of_days(cls, first: date, last: date, period: Period = Period.DAY) -> Self:
        """Make the span from the first day to the last, both included. Raise BadRequest if no report can cover it."""
        if first.year not in _YEARS or last.year not in _YEARS:
            raise BadRequest(Text("range.years", first=_YEARS[0], last=_YEARS[-1]))
        if last < first:
            raise BadRequest(Text("range.reversed", first=first, last=last))
        if (last - first).days >= _MOST_DAYS[period]:
            raise BadRequest(Text("range.too_long", days=_MOST_DAYS[period]))
        return cls(datetime.combine(first, time()), datetime.combine(last + timedelta(days=1), time()), period)

    @classmethod
    def of_month(cls, month: datetime, period: Period = Period.DAY) -> Self:
        first = Period.MONTH.floor(month)
        _, days = calendar.monthrange(first.year, first.month)
        return cls.of_days(first.date(), first.date().replace(day=days), period)

    @property
    def last_day(self) -> date:
        return self.after.date() - timedelta(days=1)

    @property
    def is_a_month(self) -> bool:
        return self.first.day == 1 and self.after == Period.MONTH.shift(self.first, 1)

    def instants(self, zone: tzinfo) -> tuple[int, int]:
        """The span's start and end."""
        return to_instant(self.first, zone), to_instant(self.after, zone)

    def edges(self, zone: tzinfo) -> list[int]:
        """The instants between the span's rows, with its start and end."""
        return self.period.edges(self.first, self.after, zone)

    def __str__(self) -> str:
        return f"{self.first:%Y-%m}" if self.is_a_month else f"{self.first.date()} to {self.last_day}"


def parse_day(text: str) -> date:
    return _parse(text, ("%Y-%m-%d", "%d.%m.%Y"), Text("range.day")).date()


def parse_month(text: str) -> datetime:
    return _parse(text, ("%Y-%m", "%m.%Y"), Text("range.month"))


def _parse(text: str, formats: tuple[str, ...], cure: Text) -> datetime:
    for date_format in formats:
        with contextlib.suppress(ValueError):
            return datetime.strptime(text.strip(), date_format)
    raise BadRequest(cure)
