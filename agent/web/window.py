"""The stretch of time that a meter's page shows: a day by the hour, a month by the day, or a year by the month."""

from collections.abc import Mapping
from datetime import datetime, timedelta
from typing import NamedTuple, Self

from agent.errors import BadRequest
from agent.language.text import Text, month_name
from agent.periods import Period, to_stamp
from agent.polling.meter import Meter
from agent.reports.span import Span, parse_day


class Window(NamedTuple):
    period: Period
    first: datetime

    @classmethod
    def asked(cls, query: Mapping[str, str], meter: Meter) -> Self:
        """By default it holds the last finished hour."""
        if (period := query.get("period", Period.DAY)) not in list(Period):
            raise BadRequest(Text("range.period"))
        latest = to_stamp(meter.clock.now(), meter.zone) - timedelta(hours=1)
        day = parse_day(query["at"]) if "at" in query else None
        return cls.around(min(Span.of_days(day, day).first, latest) if day else latest, Period(period))

    @classmethod
    def around(cls, moment: datetime, period: Period) -> Self:
        first = (Period.DAY if period is Period.HOUR else Period.MONTH).floor(moment)
        return cls(period, first.replace(month=1) if period is Period.MONTH else first)

    def shifted(self, count: int) -> Self:
        if self.period is Period.HOUR:
            return self._replace(first=Period.DAY.shift(self.first, count))
        return self._replace(first=Period.MONTH.shift(self.first, count * (12 if self.period is Period.MONTH else 1)))

    @property
    def span(self) -> Span:
        return Span(self.first, self.shifted(1).first, self.period)

    @property
    def title(self) -> object:
        titles = {Period.HOUR: self.first.date(), Period.DAY: month_name(self.first), Period.MONTH: self.first.year}
        return titles[self.period]

    @property
    def link(self) -> str:
        return f"?period={self.period}&at={self.first.date()}"
