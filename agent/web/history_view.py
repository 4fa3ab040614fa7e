"""The history on a meter's page: a chart for each channel, their table, and the incidents, all within one window."""

from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from decimal import Decimal
from itertools import pairwise
from typing import NamedTuple, Self

from agent.errors import BadRequest
from agent.history.joining import stand_in
from agent.history.rules.booking import Booking
from agent.history.status import HistoryStatus
from agent.history.store.books import Books
from agent.history.store.logbook import Incident, Logbook
from agent.language import Text, month_name
from agent.meters.info import MeterInfo
from agent.observation import to_cubic_metres
from agent.periods import HOUR, Period, to_stamp
from agent.reports.chart import Chart, ChartPoint
from agent.reports.evidence import Evidence, incidents_of
from agent.reports.sheet import Sheet, gauge_of, level_of, resolution_of
from agent.reports.span import Span, parse_day

_MOST_INCIDENTS = 100


class Window(NamedTuple):
    """The time that a meter's page shows: a day by the hour, a month by the day, or a year by the month."""

    period: Period
    first: datetime

    @classmethod
    def asked(cls, query: Mapping[str, str], now: datetime) -> Self:
        """Make the window that a query asks for. By default, and at the latest, it holds the last finished hour."""
        period = query.get("period", Period.DAY)
        if period not in list(Period):
            raise BadRequest(Text("range.period"))
        moment = now - timedelta(hours=1)
        if "at" in query:
            day = parse_day(query["at"])
            moment = min(moment, Span.of_days(day, day).first)
        return cls.around(moment, Period(period))

    @classmethod
    def around(cls, moment: datetime, period: Period) -> Self:
        """Make the window that holds a moment, with a bar for each `period`."""
        first = (Period.DAY if period is Period.HOUR else Period.MONTH).floor(moment)
        return cls(period, first.replace(month=1) if period is Period.MONTH else first)

    def shifted(self, count: int) -> Self:
        """The window that lies `count` windows later."""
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
    """One period's volume or level. A rough one holds water from a gap, or lacks some."""

    start: int
    end: int
    value: Decimal | None
    is_rough: bool
    remarks: Sequence[str] = ()


class Series(NamedTuple):
    """One channel within the window."""

    label: str
    gauge: str | None  # None for volumes
    bars: Sequence[Bar]
    incidents: Sequence[Incident]

    @property
    def total(self) -> Decimal | None:
        known = [bar.value for bar in self.bars if bar.value is not None]
        return sum(known, Decimal(0)) if known and not self.gauge else None


class TableRow(NamedTuple):
    """One period in the table under the charts, with a value for each channel and a link to its finer view."""

    when: object
    link: str | None
    values: Sequence[Decimal | None]
    remarks: Sequence[str]


class HistoryView:
    """All that the template needs to show a meter's history. It is read from the ledger for one request."""

    def __init__(self, books: Books, meter: MeterInfo, status: HistoryStatus, window: Window, now: float) -> None:
        self.window, self._books, self._meter = window, books, meter
        self._now = Period.HOUR.start_of(now, meter.zone)
        # Until the status says how far they reach, the books may be those of another weight or zone.
        channels = meter.channels if status.until is not None else ()
        firsts = (next(books.bookings((meter.id, channel)), None) for channel in channels)
        self._begins = to_stamp(min((first.end for first in firsts if first), default=self._now), meter.zone)
        self._latest = to_stamp(self._now - HOUR, meter.zone)
        read_series = self._series_of_months if window.period is Period.MONTH else self._series_from_sheet
        self.series = [read_series(channel) for channel in channels]
        incidents = {incident for series in self.series for incident in series.incidents}
        newest_first = sorted(incidents, key=lambda incident: -incident.start)
        self.incidents = newest_first[:_MOST_INCIDENTS]
        self.unlisted = len(newest_first) - len(self.incidents)

    @property
    def earlier(self) -> Window | None:
        return self.window.shifted(-1) if self._begins < self.window.first else None

    @property
    def later(self) -> Window | None:
        following = self.window.shifted(1)
        return following if following.first <= self._latest else None

    @property
    def scales(self) -> list[Window]:
        """The windows by the hour, day and month that hold this window's last finished hour."""
        moment = min(self.window.span.after - timedelta(hours=1), self._latest)
        return [Window.around(moment, period) for period in Period]

    def months(self) -> list[tuple[str, Text, bool]]:
        """List the months for the report form, newest first: each one's value, name, and whether it is in view."""
        _, month_in_view, _ = self.scales
        month, found = Period.MONTH.floor(self._latest), []
        while Period.MONTH.shift(month, 1) > self._begins:
            found.append((f"{month:%Y-%m}", month_name(month), month == month_in_view.first))
            month = Period.MONTH.shift(month, -1)
        return found

    def stamp(self, instant: int) -> datetime:
        return to_stamp(instant, self._meter.zone)

    def chart(self, series: Series) -> Chart:
        """Lay out a series. The periods that are still to come keep their room."""
        points = [
            ChartPoint(self._label(bar.start), None if bar.value is None else float(bar.value), bar.is_rough)
            for bar in series.bars
        ]
        return Chart(points, least_slots=len(self._edges()) - 1)

    def has_incident(self, series: Series, bar: Bar) -> bool:
        return any(incident.overlaps(bar.start, bar.end) for incident in series.incidents)

    def rows(self) -> list[TableRow]:
        rows, period = [], self.window.period
        finer = {Period.DAY: Period.HOUR, Period.MONTH: Period.DAY}.get(period)
        for bars in zip(*(series.bars for series in self.series), strict=False):
            stamp = self.stamp(bars[0].start)
            when = {Period.HOUR: f"{stamp:%H:%M}", Period.DAY: stamp.date(), Period.MONTH: month_name(stamp)}[period]
            link = Window(finer, stamp).link if finer else None
            remarks = list(dict.fromkeys(remark for bar in bars for remark in bar.remarks))
            rows.append(TableRow(when, link, [bar.value for bar in bars], remarks))
        return rows

    def _series_from_sheet(self, channel: int) -> Series:
        """Read hours or days as the rows of a report, so that the two agree."""
        evidence = Evidence.read(self._books, self._meter, self.window.span, [channel], self._now, as_stored=True)
        sheet = Sheet(evidence, channel)
        bars = [
            Bar(row.start, row.end, sheet.value(row), not (sheet.is_level or row.is_whole), row.remarks)
            for row in sheet.rows
        ]
        return Series(self._meter.channel_label(channel), sheet.gauge, bars, sheet.incidents)

    def _series_of_months(self, channel: int) -> Series:
        """Read a year from the readings at the months' ends alone, which are those of each month's report."""
        meter, span = self._meter, self.window.span
        *starts, year_end = self._edges()
        edges = [*(start for start in starts if start < self._now), min(year_end, self._now)]
        readings = [stand_in(self._books, (meter.id, channel), edge) for edge in edges]
        bars = [_month_bar(*pair) for pair in zip(pairwise(edges), pairwise(readings), strict=True)]
        logged = Evidence(meter, span, self._now, {channel: ()}).with_log(Logbook(self._books.ledger))
        return Series(meter.channel_label(channel), gauge_of(readings[-1]), bars, incidents_of(logged, channel))

    def _edges(self) -> list[int]:
        return self.window.span.edges(self._meter.zone)

    def _label(self, start: int) -> str:
        """The number of the hour, day or month, for the chart's axis."""
        return str(getattr(self.stamp(start), self.window.period))


def _month_bar(edges: tuple[int, int], readings: tuple[Booking | None, Booking | None]) -> Bar:
    (start, end), (opening, closing) = edges, readings
    if opening is None or closing is None or opening == closing:
        return Bar(start, end, None, is_rough=True, remarks=[Text("remark.no_readings")])
    if closing.counts is None:
        return Bar(start, end, level_of(closing) if closing.end == end else None, is_rough=False)
    volume = to_cubic_metres(closing.running_total - opening.running_total).quantize(resolution_of(readings))
    is_rough = (opening.end, closing.end) != edges
    return Bar(start, end, volume, is_rough, [Text("remark.stand_in")] if is_rough else [])
