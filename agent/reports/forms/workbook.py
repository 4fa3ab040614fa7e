"""A report as a workbook, with a worksheet for each channel."""

import io
import math
from collections.abc import Sequence
from datetime import date, datetime
from decimal import Decimal
from typing import Any

from xlsxwriter import Workbook

from agent.reports.page import Cell, Page, PageTable

_WIDTHS = (17, 16, 14, 12, 11, 30)  # characters
_LAST_COLUMN = len(_WIDTHS) - 1
_LINE_HEIGHT = 13.5  # points
_A4 = 9
_MOST_ROWS_ON_ONE_PAGE = 130
_GRID: dict[str, Any] = {"border": 1, "border_color": "#999999"}


def render(pages: Sequence[Page], made: str) -> bytes:
    content = io.BytesIO()
    with Workbook(content, {"in_memory": True}) as workbook:
        workbook.set_properties({"title": pages[0].title})
        styles: dict[str, Any] = {}
        for page in pages:
            _Worksheet(workbook, styles, page).fill(made)
    return content.getvalue()


class _Worksheet:
    """Writes one page from top to bottom. `styles` is the cache of cell formats that all worksheets share."""

    def __init__(self, workbook: Workbook, styles: dict[str, Any], page: Page) -> None:
        self._workbook, self._styles, self._page = workbook, styles, page
        self._sheet = workbook.add_worksheet(page.name)
        self._row = 0

    def fill(self, made: str) -> None:
        page = self._page
        self._write_row([page.title], bold=True, font_size=13)
        self._sheet.set_row(0, 2 * _LINE_HEIGHT)
        for alert in page.alerts:
            self._write_row([alert], bold=True)
        for label, value in page.heading:
            self._write_row([label, value])
        header_row = self._row + 1
        for table in page.tables:
            self._table(table)
        self._row += 1
        for note in page.notes:
            self._write_row([note])
        self._write_row([made], font_color="#555555")
        for signer in page.signers:
            self._signature(signer)
        self._set_up_printing(header_row)

    def _table(self, table: PageTable) -> None:
        self._row += 1
        if table.title:
            self._write_row([table.title], bold=True)
        if table.columns:
            self._write_row(table.columns, bold=True, align="center", bg_color="#EEEEEE", **_GRID)
        for cells in table.rows:
            if table.columns:
                self._write_row(cells, **_GRID)
            else:  # The row is a label and its figures.
                self._write_row(cells, last_columns=(1, 2) if len(cells) == 2 else (0, 1, 2), **_GRID)
        if table.total:
            self._write_row(table.total, bold=True, **_GRID)

    def _signature(self, signer: str) -> None:
        self._write_row([signer], valign="bottom")
        self._sheet.set_row(self._row - 1, 2 * _LINE_HEIGHT)
        under_the_line = self._style(top=1, font_size=8, align="center")
        self._sheet.merge_range(self._row, 2, self._row, 4, self._page.language("report.signature"), under_the_line)
        self._row += 1

    def _write_row(self, cells: Sequence[Cell], last_columns: Sequence[int] = (), **options: object) -> None:
        """Write a row whose cells reach to the `last_columns`. By default only the last cell is merged, to the end."""
        first, lines = 0, 1
        for cell, last in zip(cells, last_columns or (*range(len(cells) - 1), _LAST_COLUMN), strict=True):
            style = self._style(**self._number_format(cell) | options)
            if first < last:
                self._sheet.merge_range(self._row, first, self._row, last, "", style)
            if isinstance(cell, Decimal):
                self._sheet.write_number(self._row, first, cell, style)
            elif isinstance(cell, date):
                self._sheet.write_datetime(self._row, first, cell, style)
            elif text := self._page.show(cell):
                plain = f"{text} " if text.endswith("</r>") else text  # XlsxWriter would take that for markup.
                self._sheet.write_string(self._row, first, plain, style)
                lines = max(lines, math.ceil(len(text) / sum(_WIDTHS[first : last + 1])))
            else:
                self._sheet.write_blank(self._row, first, None, style)
            first = last + 1
        self._sheet.set_row(self._row, lines * _LINE_HEIGHT + 1)  # Merged cells do not grow by themselves.
        self._row += 1

    def _number_format(self, cell: Cell) -> dict[str, object]:
        if isinstance(cell, Decimal):
            return {"num_format": f"{Decimal(0).quantize(cell):f}"}  # such as "0.000"
        if isinstance(cell, date):
            key = "format.workbook_time" if isinstance(cell, datetime) else "format.workbook_date"
            return {"num_format": self._page.language(key), "align": "left"}
        return {"align": "right"} if cell is None else {"text_wrap": True, "num_format": "@"}

    def _style(self, **options: object) -> Any:
        options = {"font_name": "Arial", "font_size": 10, "valign": "vcenter"} | options
        key = repr(options)
        if key not in self._styles:
            self._styles[key] = self._workbook.add_format(options)
        return self._styles[key]

    def _set_up_printing(self, header_row: int) -> None:
        sheet = self._sheet
        for column, width in enumerate(_WIDTHS):
            sheet.set_column(column, column, width)
        sheet.hide_gridlines(2)
        sheet.set_paper(_A4)
        sheet.set_margins(left=0.8, right=0.4, top=0.5, bottom=0.6)
        sheet.print_area(0, 0, self._row - 1, _LAST_COLUMN)
        if self._row <= _MOST_ROWS_ON_ONE_PAGE:
            sheet.fit_to_pages(1, 1)
        else:
            sheet.fit_to_pages(1, 0)
            sheet.repeat_rows(header_row)
            sheet.set_footer("&C&P / &N")
