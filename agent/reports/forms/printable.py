"""A report as one HTML file that needs nothing else, and prints each channel on a sheet of its own."""

import math
from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from agent.reports.chart import Chart
from agent.reports.page import Page

# At full size: the lines that an A4 sheet has room for beside the fixed parts, and the characters in a line.
_ROOM, _FIXED = 43, 21
_IN_A_REMARK, _IN_A_REASON, _IN_A_NOTE, _IN_THE_HEADING = 38, 22, 105, 34
_SIZES = [size / 100 for size in range(100, 54, -5)]


def render(pages: Sequence[Page], made: str) -> bytes:
    templates = Environment(
        loader=FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.tests["figure"] = lambda cell: cell is None or isinstance(cell, Decimal)
    sheets = [(page, Chart(page.marks), _size(page)) for page in pages]
    return templates.get_template("printable.html").render(sheets=sheets, made=made, say=pages[0].language).encode()


def _size(page: Page) -> float:
    """The largest type at which it fits on one sheet. If none does, it takes several at full size."""
    return next((size for size in _SIZES if (_FIXED + _lines(page, size)) * size <= _FIXED + _ROOM), 1.0)


def _lines(page: Page, size: float) -> float:
    def count(texts: Sequence[object], characters: int) -> int:
        return sum(math.ceil(len(str(text)) * size / characters) or 1 for text in texts)

    incidents = count([row[-1] for row in page.incidents.rows], _IN_A_REASON)
    return (
        count([row[-1] for row in page.periods.rows], _IN_A_REMARK)
        + (incidents / 2 + 2 if incidents else 0)
        + count([*page.alerts, *page.notes], _IN_A_NOTE)
        + count([value for _, value in page.heading], _IN_THE_HEADING)
    )
