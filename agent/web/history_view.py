"""The history on a meter's page: a chart for each channel, their table, and the incidents, all within one window."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import datetime, timedelta, tzinfo
from decimal import Decimal
from itertools import islice
from typing import NamedTuple, Self

from agent.errors import BadRequest
from agent.history.misweighing import Misweighing, misweighings
from agent.history.rules.booking import Booking
from agent.history.rules.steps import Cause
from agent.history.statement import Figure, Quality, being_fetched, booked, figures, resolution_of
from agent.history.status import HistoryStatus
from agent.history.store.books import Books
from agent.history.store.logbook import Incident, Kind, Logbook
from agent.language import Text, month_name
from agent.meters.info import MeterInfo
from agent.note import Note
from agent.periods import HOUR, Period, to_stamp
from agent.reports.chart import Chart, ChartPoint
from agent.reports.evidence import Evidence, channels_of, incidents_of
from agent.reports.footnotes import sentences_of, weights_of
from agent.reports.remarks import on_figure, on_weights
from agent.reports.sheet import Sheet, gauge_within, level_of
from agent.reports.span import Span, parse_day
from agent.web.marks import brief_marks_of, marks_of, volume_of

_MOST_INCIDENTS = 100
_BATCH = 500  # bookings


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
    """One period's volume or level."""

    figure: Figure
    value: Decimal | None
    remarks: Sequence[str]

    @property
    def style(self) -> str:
        """The class that draws the bar as the legend explains it. Whole measured water has none."""
        if self.figure.quality is Quality.FETCHING:
            return "fetching"
        if self.figure.quality is Quality.PARTIAL or self.figure.doubts:
            return "rough"
        return "" if self.figure.calculated is None else "calculated"

    @property
    def marks(self) -> list[str]:
        return list(brief_marks_of(self.figure))


class Series(NamedTuple):
    """One channel within the window."""

    channel: int
    gauge: str | None  # None for volumes
    bars: Sequence[Bar]
    total: Figure
    resolution: Decimal
    incidents: Sequence[Incident]
    misweighings: Sequence[Misweighing]

    @property
    def volume(self) -> Decimal | None:
        return None if self.gauge else volume_of(self.total.water, self.resolution)


class TableRow(NamedTuple):
    """One period in the table under the charts, with a bar for each channel and a link to its finer view."""

    when: object
    link: str | None
    bars: Sequence[Bar]
    remarks: Sequence[str]


class Annotation(NamedTuple):
    """One of the owner's notes, or an amount that was set aside or is in doubt."""

    start: int
    end: int
    channel: int | None
    sentences: Sequence[str]


class HistoryView:
    """All that the template needs to show a meter's history. It is read from the ledger for one request."""

    def __init__(self, books: Books, meter: MeterInfo, status: HistoryStatus, window: Window, now: float) -> None:
        self.window, self._books, self._meter, self._status = window, books, meter, status
        self._now = Period.HOUR.start_of(now, meter.zone)
        # Until the status says how far they reach, the books may be those of another weight or zone.
        channels = [] if status.until is None else sorted({*meter.channels, *channels_of(books, meter, window.span)})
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
            ChartPoint(self._label(bar.figure.start), None if bar.value is None else float(bar.value))
            for bar in series.bars
        ]
        return Chart(points, least_slots=len(self._edges()) - 1)

    def has_incident(self, series: Series, bar: Bar) -> bool:
        return any(incident.overlaps(bar.figure.start, bar.figure.end) for incident in series.incidents)

    def marks_on_total(self, series: Series) -> list[str]:
        total = series.total
        return [*marks_of(total, series.resolution, self._meter.zone), *on_weights(total, series.misweighings)]

    def annotations(self) -> list[Annotation]:
        """List the window's notes, and the amounts that were set aside or are in doubt, oldest first."""
        limits = self.window.span.instants(self._meter.zone)
        found = [_on_a_note(note) for note in list(self._meter.notes) if note.overlaps(*limits)]
        found += [annotation for series in self.series for annotation in _on_doubts(series)]
        return sorted(found, key=lambda annotation: annotation.start)

    def rows(self) -> list[TableRow]:
        rows, period = [], self.window.period
        finer = {Period.DAY: Period.HOUR, Period.MONTH: Period.DAY}.get(period)
        for bars in zip(*(series.bars for series in self.series), strict=False):
            stamp = self.stamp(bars[0].figure.start)
            when = {Period.HOUR: f"{stamp:%H:%M}", Period.DAY: stamp.date(), Period.MONTH: month_name(stamp)}[period]
            link = Window(finer, stamp).link if finer else None
            remarks = list(dict.fromkeys(remark for bar in bars for remark in bar.remarks))
            rows.append(TableRow(when, link, bars, remarks))
        return rows

    def _series_from_sheet(self, channel: int) -> Series:
        """Read hours or days as the rows of a report. Unlike the report, the page tells of every silence."""
        span, status = self.window.span, self._status
        evidence = Evidence.read(self._books, self._meter, span, [channel], self._now, as_stored=True, status=status)
        sheet = Sheet(evidence, channel)
        silences = [incident for incident in sheet.all_incidents if incident.kind is Kind.SILENT]
        bars = []
        for row in sheet.rows:
            silent = [Text("remark.silent") for silence in silences if silence.overlaps(row.start, row.end)]
            bars.append(Bar(row.figure, sheet.value(row), list(dict.fromkeys([*row.remarks, *silent]))))
        total, resolution = sheet.statement.total, sheet.statement.resolution
        return Series(channel, sheet.gauge, bars, total, resolution, sheet.all_incidents, sheet.misweighings)

    def _series_of_months(self, channel: int) -> Series:
        """Read a year's figures as its bookings stream by, since a sheet would hold them all in memory."""
        meter, key = self._meter, (self._meter.id, channel)
        last = next(self._books.bookings_back(key), None)
        booked_until = 0 if last is None else last.start if last.is_open else last.end
        evidence = Evidence(meter, self.window.span, self._now, {channel: ()}, watched_until=booked_until)
        (start, end), fetching = evidence.limits, being_fetched(self._books, key, self._status)
        year = _Tally(Figure(start, end, fetching))
        edges = [*(edge for edge in self._edges() if edge < end), end]
        months = list(figures(year.counting(booked(self._books, key, None, start, end)), edges, fetching))
        gauge, resolution = gauge_within(year.total, last), year.resolution
        misweighed = misweighings(self._books, key, year.total, meter.notes)
        bars = [
            Bar(
                month,
                _level_at_the_end(month) if gauge else volume_of(month.water, resolution),
                [*_remarks_on_a_month(month, meter.zone), *on_weights(month, misweighed)],
            )
            for month in months
        ]
        incidents = incidents_of(evidence.with_log(Logbook(self._books.ledger)), channel)
        return Series(channel, gauge, bars, year.total, resolution, incidents, misweighed)

    def _edges(self) -> list[int]:
        return self.window.span.edges(self._meter.zone)

    def _label(self, start: int) -> str:
        """The number of the hour, day or month, for the chart's axis."""
        return str(getattr(self.stamp(start), self.window.period))


class _Tally:
    """Takes a total and a resolution from bookings on their way to something else."""

    def __init__(self, total: Figure) -> None:
        self.total = total
        self.resolution = Decimal(1)

    def counting(self, bookings: Iterable[Booking]) -> Iterator[Booking]:
        coming = iter(bookings)
        while batch := list(islice(coming, _BATCH)):
            self.resolution = min(self.resolution, resolution_of(batch))
            for booking in batch:
                self.total.add(booking)
            yield from batch


def _remarks_on_a_month(figure: Figure, zone: tzinfo) -> Iterator[str]:
    if figure.water is None and figure.lowest is None:
        yield Text("remark.no_readings")
    yield from on_figure(figure, zone)


def _level_at_the_end(figure: Figure) -> Decimal | None:
    return level_of(figure.closing) if figure.closing and figure.closing.end == figure.end else None


def _on_a_note(note: Note) -> Annotation:
    return Annotation(note.start, note.end, note.channel, sentences_of(note))


def _on_doubts(series: Series) -> Iterator[Annotation]:
    for caveat in series.total.caveats:
        if caveat.volume and not (caveat.cause is Cause.ELSEWHERE and caveat.is_settled):
            volume = volume_of(caveat.volume, series.resolution)
            yield Annotation(caveat.start, caveat.end, series.channel, [Text(f"aside.{caveat.cause}", volume=volume)])
    for own in series.misweighings:
        yield Annotation(own.start, own.end, series.channel, [Text("aside.misweighed", **weights_of(own))])
