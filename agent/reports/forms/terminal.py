"""A report as plain text."""

import textwrap
from collections.abc import Iterator, Sequence
from decimal import Decimal
from itertools import zip_longest

from agent.reports.footnotes import CommandLine
from agent.reports.page import Cell, Page, PageTable

_WIDTH = 80


def render(pages: Sequence[Page], made: str) -> str:
    return "\n\n\n".join(_page_text(page, made) for page in pages)


def _page_text(page: Page, made: str) -> str:
    paragraphs = ("\n".join(lines) for lines in _paragraphs(page, made))
    return "\n\n".join(paragraph for paragraph in paragraphs if paragraph)


def _paragraphs(page: Page, made: str) -> Iterator[Sequence[str]]:
    """Yield the lines of each paragraph."""
    yield [page.title, *(line for alert in page.alerts for line in textwrap.wrap(alert, _WIDTH))]
    yield _lines(page, PageTable("", (), page.heading))
    for table in page.tables:
        yield [table.title, *_lines(page, table)] if table.title else _lines(page, table)
    yield [line for note in page.notes for line in _wrapped(page, note)]
    yield [made]
    yield from ([f"{signer:<24}{'_' * 30}"] for signer in page.signers)


def _wrapped(page: Page, note: str) -> list[str]:
    """Break a note into lines. A command stays on one, so that it can be copied."""
    return [f"  {note}"] if isinstance(note, CommandLine) else textwrap.wrap(page.show(note), _WIDTH)


def _lines(page: Page, table: PageTable) -> list[str]:
    """Lay out a table. Titles of fewer lines than others stand at the bottom of the header."""
    rows = [*table.rows, table.total] if table.total else table.rows
    titled = zip_longest(table.columns, zip(*rows, strict=True))
    columns = [_column(page, title or "", cells) for title, cells in titled]
    depth = max(map(len, columns), default=0)
    padded = ([" " * len(column[0])] * (depth - len(column)) + column for column in columns)
    return ["  ".join(cells).rstrip() for cells in zip(*padded, strict=True)]


def _column(page: Page, title: str, cells: Sequence[Cell]) -> list[str]:
    """Pad a column's cells to one width, under a title that is wrapped to as many lines as it needs."""
    texts = [page.show(cell) for cell in cells]
    width = max(1, *map(len, (*texts, *title.split())))
    justify = str.rjust if any(cell is None or isinstance(cell, Decimal) for cell in cells) else str.ljust
    return [justify(text, width) for text in (*textwrap.wrap(title, width), *texts)]
