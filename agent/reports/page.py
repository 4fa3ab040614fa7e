"""A sheet in the operator's words. Numbers and dates keep their types, for the workbook."""

from collections.abc import Sequence
from datetime import date, datetime
from decimal import Decimal
from typing import NamedTuple

from agent import NAME, __version__
from agent.history.incidents.explanation import explanation
from agent.history.statement import Figure
from agent.history.store.logbook import Incident
from agent.language import Language, capitalised, month_name
from agent.periods import DAY, HOUR, Period, offset_name
from agent.reports.chart import ChartPoint
from agent.reports.footnotes import CommandLine, alerts, footnotes
from agent.reports.remarks import on_total, on_weights
from agent.reports.sheet import Sheet, SheetRow, hours, level_of, to_level
from agent.settings import Settings

# None is a value that is not known. A Decimal has the places that are to be shown.
Cell = str | Decimal | date | datetime | None
_DASH = "—"


class PageTable(NamedTuple):
    """One of a page's tables. With no `columns`, each row is a label and its figures."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    total: Sequence[Cell] = ()


class Page(NamedTuple):
    """All that a report says about one channel, in the order in which the forms draw it."""

    language: Language
    name: str  # short, for a worksheet's tab
    title: str
    alerts: Sequence[str]
    heading: Sequence[tuple[str, str]]
    chart_points: Sequence[ChartPoint]
    is_level: bool
    periods: PageTable
    totals: PageTable
    counters: PageTable
    incidents: PageTable
    notes: Sequence[str]
    signers: Sequence[str]

    @property
    def tables(self) -> tuple[PageTable, ...]:
        return (self.periods, self.totals, self.counters, self.incidents)

    def show(self, cell: Cell) -> str:
        """Format a cell as one line of text, whatever control characters a name holds."""
        text = _DASH if cell is None else self.language.show(cell)
        return "".join(character if character.isprintable() else " " for character in text)


def made_on(language: Language, now: datetime) -> str:
    """Make the footer that says when and by what a report was made."""
    return language("report.made", time=now, program=f"{NAME} {__version__}")


def page_of(sheet: Sheet, settings: Settings) -> Page:
    """Put a sheet's figures into the operator's language."""
    say, span = sheet.meter.language, sheet.evidence.span
    zone = offset_name(sheet.start, sheet.meter.zone)
    days = say("report.days", first=span.first.date(), last=span.last_day, zone=zone)
    return Page(
        language=say,
        name=say("entity.channel", number=sheet.channel),
        title=_title(sheet, say),
        alerts=[say.show(alert) for alert in alerts(sheet)],
        heading=[*_heading(sheet, settings), (say("report.period"), days)],
        chart_points=[_chart_point(sheet, row) for row in sheet.rows],
        is_level=sheet.is_level,
        periods=_periods(sheet, say),
        totals=_totals(sheet, say),
        counters=_counters(sheet, say),
        incidents=_incidents(sheet, say),
        notes=[note if isinstance(note, CommandLine) else say.show(note) for note in footnotes(sheet)],
        signers=[say("report.responsible"), say("report.accepted")],
    )


def _title(sheet: Sheet, say: Language) -> str:
    span = sheet.evidence.span
    if span.is_a_month:
        when = say("report.for", whole=month_name(span.first))
    elif span.first.date() == span.last_day:
        when = say("report.for", whole=span.last_day)
    else:
        when = say("report.for_days", first=span.first.date(), last=span.last_day)
    return f"{say('report.level_title' if sheet.is_level else 'report.title')} {when}"


def _heading(sheet: Sheet, settings: Settings) -> list[tuple[str, str]]:
    """List the labels and values above the tables. An unknown value stays blank, to be filled in by hand."""
    meter = sheet.meter
    values = {
        "organisation": settings.reports.organisation or "",
        "place": meter.settings.place or "",
        "meter": meter.name,
        "model": ", ".join(sheet.models),
        "serial": ", ".join(sheet.serials),
        "channel": ", ".join(filter(None, (str(sheet.channel), meter.channel_name(sheet.channel)))),
    }
    return [(meter.language(f"report.{key}"), value) for key, value in values.items()]


def _periods(sheet: Sheet, say: Language) -> PageTable:
    period, gauge = sheet.evidence.span.period, sheet.gauge
    value_keys = (gauge, "least", "most") if gauge else ("opening", "closing", "volume")
    rows: list[list[Cell]] = [
        [
            sheet.stamp(row.start) if period is Period.HOUR else sheet.stamp(row.start).date(),
            *_values(sheet, row),
            None if row.run_time is None else hours(row.run_time),
            "; ".join(map(say.show, row.remarks)),
        ]
        for row in sheet.rows
    ]
    sums = ["", *_extremes(sheet.statement.total)] if gauge else ["", "", sheet.volume]
    columns = [say(f"report.{key}") for key in (period.value, *value_keys, "run_time", "remarks")]
    total = sheet.statement.total
    remarks = "; ".join(map(say.show, (*on_total(total), *on_weights(total, sheet.misweighings))))
    return PageTable("", columns, rows, [say("report.total"), *sums, sheet.run_time, remarks])


def _values(sheet: Sheet, row: SheetRow) -> list[Decimal | None]:
    if sheet.is_level:
        return [sheet.value(row), *_extremes(row.figure)]
    return [sheet.counter(row.opening), sheet.counter(row.closing), sheet.value(row)]


def _totals(sheet: Sheet, say: Language) -> PageTable:
    values = {} if sheet.is_level else {"volume": sheet.volume}
    if sheet.calculated is not None:
        values |= {"measured": sheet.measured, "calculated": sheet.calculated}
    values |= {"hours": sheet.hours, "run_time": sheet.run_time, "downtime": sheet.downtime}
    if sheet.unknown_hours:
        values["unknown_time"] = sheet.unknown_hours
    return PageTable(say("report.totals"), (), [[say(f"report.{key}"), value] for key, value in values.items()])


def _counters(sheet: Sheet, say: Language) -> PageTable:
    value_of = level_of if sheet.is_level else sheet.counter
    rows: list[list[Cell]] = [
        [say(f"report.{key}"), sheet.stamp(booking.read_at) if booking else None, value_of(booking)]
        for key, booking in (("at_start", sheet.opening), ("at_end", sheet.closing))
    ]
    if not sheet.is_level:
        rows.append([say("report.difference"), "", sheet.difference])
    if sheet.adjustment:
        rows.append([say("report.adjustment"), "", sheet.adjustment])
    return PageTable(say(f"report.{sheet.gauge or 'counter'}_readings"), (), rows)


def _incidents(sheet: Sheet, say: Language) -> PageTable:
    rows: list[list[Cell]] = [
        [sheet.stamp(own.start), sheet.stamp(own.end) if own.end else say("report.goes_on"), _reason(sheet, own, say)]
        for own in sheet.incidents
    ]
    if not rows:
        return PageTable(say("report.not_all_known" if sheet.unknown_hours else "report.no_interruptions"), (), ())
    return PageTable(say("report.interruptions"), [say(f"report.{key}") for key in ("start", "end", "reason")], rows)


def _reason(sheet: Sheet, incident: Incident, say: Language) -> str:
    """Word an incident, with the note that explains it."""
    reason = capitalised(say.show(incident.message))
    if (note := explanation(incident, sheet.notes, sheet.evidence.now)) is None:
        return reason
    return say("report.explained", reason=reason, text=note.text) if note.text else say("report.noted", reason=reason)


def _chart_point(sheet: Sheet, row: SheetRow) -> ChartPoint:
    stamp = sheet.stamp(row.start)
    is_hours_of_one_day = sheet.end - sheet.start <= DAY + HOUR and len(sheet.rows) > 1
    label = str(stamp.hour if is_hours_of_one_day else stamp.day)
    value = sheet.value(row)
    return ChartPoint(label, None if value is None else float(value), is_rough=not (sheet.is_level or row.is_whole))


def _extremes(figure: Figure) -> list[Decimal | None]:
    return [to_level(figure.lowest), to_level(figure.highest)]
