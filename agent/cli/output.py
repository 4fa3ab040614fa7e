"""What commands print: tables for people, CSV, and progress bars."""

import csv
import sys
from collections.abc import Mapping, Sequence
from datetime import datetime
from decimal import Decimal
from typing import TextIO

from agent.language import Language
from agent.quantities import QUANTITIES
from agent.util.spreadsheets import as_text

Rows = Sequence[Mapping[str, object]]

_TIME_COLUMNS = ("time", "start", "end", "clock", "before")

_BAR_WIDTH = 30


def _columns_of(rows: Rows) -> list[str]:
    return list(dict.fromkeys(key for row in rows for key in row))


def exact(number: float) -> Decimal:
    """The decimal that a JSON number was written as."""
    return Decimal(repr(number))


def format_table(rows: Rows) -> str:
    """Lay rows out in aligned columns, under titles with their units."""
    if not rows:
        return "No rows."
    columns = [_column(key, rows) for key in _columns_of(rows)]
    return "\n".join("  ".join(cells).rstrip() for cells in zip(*columns, strict=True))


def _column(key: str, rows: Rows) -> list[str]:
    """A column's title and cells, padded to one width. Numbers are aligned to the right."""
    quantity = QUANTITIES.get(key)
    title = quantity.label if quantity else key.replace("_", " ")
    if quantity and quantity.unit:
        title += f", {quantity.unit}"
    given = [row.get(key, "") for row in rows]
    values = [exact(value) if isinstance(value, float) else value for value in given]
    numbers = [value for value in values if isinstance(value, Decimal) or type(value) is int]
    places = max(map(_decimal_places, numbers), default=0)
    if quantity and quantity.decimals is not None:
        places = quantity.decimals
    cells = [title, *(_cell(key, value, places) for value in values)]
    width = max(map(len, cells))
    return [cell.rjust(width) if numbers else cell.ljust(width) for cell in cells]


def _decimal_places(number: Decimal | int) -> int:
    return len(f"{Decimal(number).normalize():f}".partition(".")[2])


def _cell(key: str, value: object, places: int) -> str:
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Decimal):
        return f"{value:.{places}f}"
    text = str(value)
    if key in _TIME_COLUMNS and text[10:11] == "T":
        return text[: 19 if key == "time" else 16].replace("T", " ")
    return "".join(character if character.isprintable() else " " for character in text)


def write_csv(rows: Rows, stream: TextIO, *, for_excel: bool) -> None:
    """Write rows as standard CSV, or as a Russian-locale Excel opens it with a double click."""
    if not rows:
        return
    if for_excel:
        stream.write("\ufeff")  # Without this mark, Excel reads the file as Windows-1251.
    writer = csv.writer(stream, delimiter=";" if for_excel else ",", lineterminator="\r\n" if for_excel else "\n")
    columns = _columns_of(rows)
    writer.writerow(columns)
    writer.writerows([_csv_cell(key, row.get(key), for_excel) for key in columns] for row in rows)


def _csv_cell(key: str, value: object, for_excel: bool) -> str:
    if value is None:
        return ""
    if isinstance(value, int):
        return str(value).lower()
    if isinstance(value, float):
        return f"{exact(value):f}".replace(".", "," if for_excel else ".")
    text = str(value)
    if key in _TIME_COLUMNS and for_excel:
        return f"{datetime.fromisoformat(text):%d.%m.%Y %H:%M:%S}"
    return as_text(text)


class Progress:
    """Progress on standard error: a bar on a terminal, and a line for each tenth elsewhere."""

    def __init__(self, label: str) -> None:
        self._label = label
        self._is_live = sys.stderr.isatty()
        self._tenths = -1

    def show(self, share: float) -> None:
        if self._is_live or int(10 * share) > self._tenths:
            self._tenths = int(10 * share)
            bar = ("#" * round(share * _BAR_WIDTH)).ljust(_BAR_WIDTH, ".")
            print(
                f"{self._label} [{bar}] {share:4.0%}", end="\r" if self._is_live else "\n", file=sys.stderr, flush=True
            )

    def clear(self) -> None:
        if self._is_live:
            print("\033[K", end="", file=sys.stderr, flush=True)


class ScanProgress:
    """A scan's progress, with a bar for each baud rate."""

    def __init__(self, language: Language) -> None:
        self._language = language
        self._bars: dict[int, Progress] = {}

    def show(self, baud: int, share: float | None) -> None:
        """Show the share done at a baud rate. None takes its bar away."""
        bar = self._bars.setdefault(baud, Progress(self._language("scan.baud", baud=baud)))
        if share is None:
            bar.clear()
        else:
            bar.show(share)
