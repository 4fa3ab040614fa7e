"""A meter's past within one window: a chart for each channel, their table, and the incidents.

The stretch of time that a meter's page shows: a day by the hour, a month by the day, or a year by the month.
"""

from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from decimal import Decimal
from itertools import pairwise
from typing import NamedTuple, Self

from agent.errors import BadRequest
from agent.history.rules.booking import Booking
from agent.history.statement import stand_in
from agent.history.status import HistoryStatus
from agent.history.store.books import Books
from agent.history.store.logbook import Incident, Logbook
from agent.language import Text, month_name
from agent.meters.info import MeterInfo
from agent.observation import to_cubic_metres
from agent.periods import HOUR, Period, hour_start, to_instant, to_stamp
from agent.reports.chart import Chart, ChartValue
from agent.reports.evidence import Evidence, incidents_of
from agent.reports.sheet import Sheet, gauge_of, level_of, one_count
from agent.reports.span import Span, parse_day

_MOST_INCIDENTS = 100


class Window(NamedTuple):
    period: Period
    first: datetime

    @classmethod
    def asked(cls, query: Mapping[str, str], now: datetime) -> Self:
        """By default it holds the last finished hour."""
        if (period := query.get("period", Period.DAY)) not in list(Period):
            raise BadRequest(Text("range.period"))
        latest = now - timedelta(hours=1)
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


class Bar(NamedTuple):
    start: int
    end: int
    value: Decimal | None
    is_rough: bool
    remarks: Sequence[str] = ()


class Series(NamedTuple):
    label: str
    gauge: str | None  # None for volumes
    points: Sequence[Bar]
    incidents: Sequence[Incident]

    @property
    def total(self) -> Decimal | None:
        known = [point.value for point in self.points if point.value is not None]
        return sum(known, Decimal(0)) if known and not self.gauge else None


class TableRow(NamedTuple):
    """Of the table."""

    when: object
    link: str | None
    values: Sequence[Decimal | None]
    remarks: Sequence[str]


class HistoryView:
    def __init__(self, books: Books, meter: MeterInfo, status: HistoryStatus, window: Window, now: float) -> None:
        self.window, self._books, self._meter = window, books, meter
        self._now = hour_start(now, meter.zone)
        # Until that is known, the books may be another weight's or zone's.
        channels = meter.channels if status.until is not None else ()
        firsts = [booking.end for n in channels if (booking := next(books.bookings((meter.id, n)), None))]
        self._begins = to_stamp(min(firsts, default=self._now), meter.zone)
        self._latest = to_stamp(self._now - HOUR, meter.zone)
        self.series = [self._by_month(n) if window.period is Period.MONTH else self._by_rows(n) for n in channels]
        self.incidents = sorted({own for series in self.series for own in series.incidents}, key=lambda own: -own.start)
        self.unlisted = len(self.incidents[_MOST_INCIDENTS:])
        del self.incidents[_MOST_INCIDENTS:]

    @property
    def earlier(self) -> Window | None:
        return self.window.shifted(-1) if self._begins < self.window.first else None

    @property
    def later(self) -> Window | None:
        return following if (following := self.window.shifted(1)).first <= self._latest else None

    @property
    def scales(self) -> list[Window]:
        """Each shows this window's last finished hour."""
        moment = min(self.window.span.after - timedelta(hours=1), self._latest)
        return [Window.around(moment, period) for period in Period]

    def months(self) -> list[tuple[str, Text, bool]]:
        """For a report, newest first: each one's value, its name, and whether it is the one in view."""
        month, found = Period.MONTH.floor(self._latest), []
        while Period.MONTH.shift(month, 1) > self._begins:
            found.append((f"{month:%Y-%m}", month_name(month), month == self.scales[1].first))
            month = Period.MONTH.shift(month, -1)
        return found

    def stamp(self, instant: int) -> datetime:
        return to_stamp(instant, self._meter.zone)

    def chart(self, series: Series) -> Chart:
        """What is still to come keeps its room."""
        marks = [
            ChartValue(self._label(p.start), None if p.value is None else float(p.value), p.is_rough)
            for p in series.points
        ]
        return Chart(marks, len(self._edges()) - 1)

    def has_incident(self, series: Series, point: Bar) -> bool:
        return any(incident.overlaps(point.start, point.end) for incident in series.incidents)

    def lines(self) -> list[TableRow]:
        lines = []
        for points in zip(*(series.points for series in self.series), strict=False):
            stamp, period = self.stamp(points[0].start), self.window.period
            when = {Period.HOUR: f"{stamp:%H:%M}", Period.DAY: stamp.date(), Period.MONTH: month_name(stamp)}[period]
            finer = {Period.DAY: Period.HOUR, Period.MONTH: Period.DAY}.get(period)
            remarks = list(dict.fromkeys(remark for point in points for remark in point.remarks))
            lines.append(
                TableRow(when, finer and Window(finer, stamp).link, [point.value for point in points], remarks)
            )
        return lines

    def _by_rows(self, channel: int) -> Series:
        sheet = Sheet(
            Evidence.read(self._books, self._meter, self.window.span, [channel], self._now, as_stored=True), channel
        )
        points = [
            Bar(row.start, row.end, sheet.value(row), not (sheet.is_level or row.is_whole), row.remarks)
            for row in sheet.rows
        ]
        return Series(self._meter.channel_label(channel), sheet.gauge, points, sheet.incidents)

    def _by_month(self, channel: int) -> Series:
        """From the readings at the months' ends alone, which are those of each month's report."""
        meter, span = self._meter, self.window.span
        edges = [*(edge for edge in self._edges() if edge < self._now), self._now][: len(self._edges())]
        readings = [stand_in(self._books, (meter.id, channel), edge) for edge in edges]
        points = [_month(*pair) for pair in zip(pairwise(edges), pairwise(readings), strict=True)]
        logged = Evidence(meter, span, self._now, {channel: ()}).with_log(Logbook(self._books.ledger))
        return Series(meter.channel_label(channel), gauge_of(readings[-1]), points, incidents_of(logged, channel))

    def _edges(self) -> list[int]:
        span, zone = self.window.span, self._meter.zone
        return [to_instant(stamp, zone) for stamp in span.period.boundaries(span.first, span.after, zone)]

    def _label(self, start: int) -> str:
        return str(getattr(self.stamp(start), self.window.period))


def _month(edges: tuple[int, int], readings: tuple[Booking | None, Booking | None]) -> Bar:
    opening, closing = readings
    if opening is None or closing is None or opening == closing:
        return Bar(*edges, None, is_rough=True, remarks=[Text("remark.no_readings")])
    if closing.counts is None:
        return Bar(*edges, level_of(closing) if closing.end == edges[1] else None, is_rough=False)
    volume = to_cubic_metres(closing.running_total - opening.running_total).quantize(one_count(readings))
    is_rough = (opening.end, closing.end) != edges
    return Bar(*edges, volume, is_rough, [Text("remark.stand_in")] * is_rough)
