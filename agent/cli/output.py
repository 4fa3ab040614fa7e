"""Tables for people.

CSV, standard or as a Russian-locale Excel opens it with a double click.

Progress on standard error: a bar on a terminal, and a line for each tenth elsewhere.
"""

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

TIME_COLUMNS = ("time", "start", "end", "clock", "before")

_WIDTH = 30


def columns_of(rows: Rows) -> list[str]:
    return list(dict.fromkeys(key for row in rows for key in row))


def exact(number: float) -> Decimal:
    """The decimal that a JSON number was written as."""
    return Decimal(repr(number))


def format_table(rows: Rows) -> str:
    if not rows:
        return "No rows."
    columns = [_column(key, rows) for key in columns_of(rows)]
    return "\n".join("  ".join(cells).rstrip() for cells in zip(*columns, strict=True))


def _column(key: str, rows: Rows) -> list[str]:
    quantity = QUANTITIES.get(key)
    title = quantity.label if quantity else key.replace("_", " ")
    if quantity and quantity.unit:
        title += f", {quantity.unit}"
    values = [exact(value) if isinstance(value := row.get(key, ""), float) else value for row in rows]
    numbers = [value for value in values if isinstance(value, Decimal) or type(value) is int]
    places = max((len(f"{number.normalize():f}".partition(".")[2]) for number in map(Decimal, numbers)), default=0)
    if quantity and quantity.decimals is not None:
        places = quantity.decimals
    cells = [title, *(_cell(key, value, places) for value in values)]
    width = max(map(len, cells))
    return [cell.rjust(width) if numbers else cell.ljust(width) for cell in cells]


def _cell(key: str, value: object, places: int) -> str:
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Decimal):
        return f"{value:.{places}f}"
    text = str(value)
    if key in TIME_COLUMNS and text[10:11] == "T":
        return text[: 19 if key == "time" else 16].replace("T", " ")
    return "".join(character if character.isprintable() else " " for character in text)


def write_csv(rows: Rows, stream: TextIO, *, for_excel: bool) -> None:
    if not rows:
        return
    if for_excel:
        stream.write("\ufeff")  # or Excel reads it as Windows-1251
    writer = csv.writer(stream, delimiter=";" if for_excel else ",", lineterminator="\r\n" if for_excel else "\n")
    columns = columns_of(rows)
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
    if key in TIME_COLUMNS and for_excel:
        return f"{datetime.fromisoformat(text):%d.%m.%Y %H:%M:%S}"
    return as_text(text)


class Progress:
    def __init__(self, label: str) -> None:
        self._label = label
        self._is_live = sys.stderr.isatty()
        self._tenths = -1

    def show(self, share: float) -> None:
        if self._is_live or int(10 * share) > self._tenths:
            self._tenths = int(10 * share)
            bar = ("#" * round(share * _WIDTH)).ljust(_WIDTH, ".")
            print(
                f"{self._label} [{bar}] {share:4.0%}", end="\r" if self._is_live else "\n", file=sys.stderr, flush=True
            )

    def clear(self) -> None:
        if self._is_live:
            print("\033[K", end="", file=sys.stderr, flush=True)


class ScanProgress:
    """A bar for each baud rate."""

    def __init__(self, language: Language) -> None:
        self._language = language
        self._bars: dict[int, Progress] = {}

    def show(self, baud: int, share: float | None) -> None:
        bar = self._bars.setdefault(baud, Progress(self._language("scan.baud", baud=baud)))
        if share is None:
            bar.clear()
        else:
            bar.show(share)
