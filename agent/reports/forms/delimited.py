"""A report as CSV, in the way that a spreadsheet in its language opens with a double click."""

import csv
import io
from collections.abc import Iterator, Sequence

from agent.reports.page import Cell, Page
from agent.util.spreadsheets import as_text


def render(pages: Sequence[Page], made: str) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, delimiter=pages[0].language("format.csv_separator"))
    for page in pages:
        for row in _rows(page, made):
            cells = [as_text(page.show(cell)) if isinstance(cell, str) else page.show(cell) for cell in row]
            writer.writerow(cells + [""] * (len(page.periods.columns) - len(cells)))
    return text.getvalue().encode("utf-8-sig")  # With no byte order mark, Excel would read Windows-1251.


def _rows(page: Page, made: str) -> Iterator[Sequence[Cell]]:
    yield from ([line] for line in (page.title, *page.alerts))
    yield from page.heading
    for table in page.tables:
        yield ()
        if table.title:
            yield [table.title]
        yield from (row for row in (table.columns, *table.rows, table.total) if row)
    yield ()
    yield from ([line] for line in (*page.notes, made, *page.signers))
    yield ()
