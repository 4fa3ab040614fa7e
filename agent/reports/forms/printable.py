"""A report as one HTML file that needs nothing else, and prints each channel on a sheet of its own."""

import math
from collections.abc import Iterable, Sequence
from decimal import Decimal
from pathlib import Path

from agent.reports.chart import Chart
from agent.reports.footnotes import CommandLine
from agent.reports.page import Page
from agent.util.templating import templates_in

# At full size: the lines on an A4 sheet, those that every page takes, and the characters in a line.
_LINES, _FIXED_LINES, _CHARACTERS = 68, 16, 110
_FONT_SCALES = [percent / 100 for percent in range(100, 49, -5)]

_TEMPLATES = templates_in(Path(__file__).parent)
_TEMPLATES.tests["figure"] = lambda cell: cell is None or isinstance(cell, Decimal)
_TEMPLATES.tests["command"] = lambda note: isinstance(note, CommandLine)


def render(pages: Sequence[Page], made: str) -> bytes:
    sheets = [(page, Chart(page.chart_points), _font_scale(page)) for page in pages]
    return _TEMPLATES.get_template("printable.html").render(sheets=sheets, made=made, say=pages[0].language).encode()


def _font_scale(page: Page) -> float:
    """The largest scale at which the page fits on one sheet. If none does, it takes several sheets at full size."""
    return next((scale for scale in _FONT_SCALES if _lines(page, _CHARACTERS / scale) * scale <= _LINES), 1.0)


def _lines(page: Page, width: float) -> float:
    """Estimate how many lines the page takes, with `width` characters in a line."""

    def count(texts: Iterable[object], room: float) -> int:
        return sum(max(1, math.ceil(len(str(text)) / room)) for text in texts)

    # What is taken off each width is the room of the columns beside the text.
    incidents = count((row[-1] for row in page.incidents.rows), width / 2 - 33)
    return (
        _FIXED_LINES
        + count((row[-1] for row in (*page.periods.rows, page.periods.total)), width - 74)
        + max(len(page.totals.rows), len(page.counters.rows))
        + (incidents / 2 + 2 if incidents else 0)
        + count((*page.alerts, *page.notes), width - 5)
        + count((value for _, value in page.heading), width / 2 - 20)
    )
