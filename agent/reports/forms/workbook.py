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
_LAST = len(_WIDTHS) - 1
_LINE = 13.5  # points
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
    def __init__(self, workbook: Workbook, styles: dict[str, Any], page: Page) -> None:
        self._workbook, self._styles, self._page = workbook, styles, page
        self._sheet = workbook.add_worksheet(page.name)
        self._row = 0

    def fill(self, made: str) -> None:
        page = self._page
        self._line([page.title], bold=True, font_size=13)
        self._sheet.set_row(0, 2 * _LINE)
        for alert in page.alerts:
            self._line([alert], bold=True)
        for label, value in page.heading:
            self._line([label, value])
        titles = self._row + 1
        for table in page.tables:
            self._table(table)
        self._row += 1
        for note in page.notes:
            self._line([note])
        self._line([made], font_color="#555555")
        for signer in page.signers:
            self._signature(signer)
        self._set_up_printing(titles)

    def _table(self, table: PageTable) -> None:
        self._row += 1
        if table.title:
            self._line([table.title], bold=True)
        if table.columns:
            self._line(table.columns, bold=True, align="center", bg_color="#EEEEEE", **_GRID)
        for cells in table.rows:
            if table.columns:
                self._line(cells, **_GRID)
            else:  # a label and its figures
                self._line(cells, lasts=(1, 2) if len(cells) == 2 else (0, 1, 2), **_GRID)
        if table.total:
            self._line(table.total, bold=True, **_GRID)

    def _signature(self, signer: str) -> None:
        self._line([signer], valign="bottom")
        self._sheet.set_row(self._row - 1, 2 * _LINE)
        under_the_line = self._style(top=1, font_size=8, align="center")
        self._sheet.merge_range(self._row, 2, self._row, 4, self._page.language("report.signature"), under_the_line)
        self._row += 1

    def _line(self, cells: Sequence[Cell], lasts: Sequence[int] = (), **look: object) -> None:
        """`lasts` has each cell's last column. Without it, the last cell takes the rest of the row."""
        first, lines = 0, 1
        for cell, last in zip(cells, lasts or (*range(len(cells) - 1), _LAST), strict=True):
            style = self._style(**self._number_format(cell) | look)
            if first < last:
                self._sheet.merge_range(self._row, first, self._row, last, "", style)
            if isinstance(cell, Decimal):
                self._sheet.write_number(self._row, first, cell, style)
            elif isinstance(cell, date):
                self._sheet.write_datetime(self._row, first, cell, style)
            elif text := self._page.show(cell):
                # The library would take a text that ends in </r> for markup.
                self._sheet.write_string(self._row, first, text + " " * text.endswith("</r>"), style)
                lines = max(lines, math.ceil(len(text) / sum(_WIDTHS[first : last + 1])))
            else:
                self._sheet.write_blank(self._row, first, None, style)
            first = last + 1
        self._sheet.set_row(self._row, lines * _LINE + 1)  # merged cells do not grow by themselves
        self._row += 1

    def _number_format(self, cell: Cell) -> dict[str, object]:
        if isinstance(cell, Decimal):
            return {"num_format": f"{0 * abs(cell):f}"}
        if isinstance(cell, date):
            key = "format.workbook_time" if isinstance(cell, datetime) else "format.workbook_date"
            return {"num_format": self._page.language(key), "align": "left"}
        return {"align": "right"} if cell is None else {"text_wrap": True, "num_format": "@"}

    def _style(self, **look: object) -> Any:
        look = {"font_name": "Arial", "font_size": 10, "valign": "vcenter"} | look
        if (key := repr(look)) not in self._styles:
            self._styles[key] = self._workbook.add_format(look)
        return self._styles[key]

    def _set_up_printing(self, titles: int) -> None:
        sheet = self._sheet
        for column, width in enumerate(_WIDTHS):
            sheet.set_column(column, column, width)
        sheet.hide_gridlines(2)
        sheet.set_paper(_A4)
        sheet.set_margins(left=0.8, right=0.4, top=0.5, bottom=0.6)
        sheet.print_area(0, 0, self._row - 1, _LAST)
        if self._row <= _MOST_ROWS_ON_ONE_PAGE:
            sheet.fit_to_pages(1, 1)
        else:
            sheet.fit_to_pages(1, 0)
            sheet.repeat_rows(titles)
            sheet.set_footer("&C&P / &N")
