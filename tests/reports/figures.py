"""What the tests of the sheet compare its figures with."""

from datetime import date
from decimal import Decimal

from agent.periods import Period
from agent.reports.span import Span


def days(first, last, period=Period.DAY):
    return Span.of_days(date(2026, 5, first), date(2026, 5, last), period)


def passed(meter, start, end, channel=1):
    counts = meter.metered(channel, end) - meter.metered(channel, start)
    return counts * Decimal(str(meter.pipes[channel - 1].weight))


def rows_add_up(page):
    return sum(row[3] or 0 for row in page.periods.rows) == page.periods.total[3]


def reconciles(page):
    """Whether the printed counters, adjustment and calculated volume give the printed volume, as the rows do."""
    figures = {row[0]: row[-1] for row in (*page.counters.rows, *page.totals.rows)}
    measured = figures["At the end"] - figures["At the start"] + figures.get("Adjustment", 0)
    volume = measured + figures.get("Of that calculated, m³", 0)
    return rows_add_up(page) and (measured, volume) == (
        figures.get("Of that measured, m³", volume),
        figures["Volume, m³"],
    )
