"""CSV, standard or as a Russian-locale Excel opens it with a double click."""

import csv
from datetime import datetime
from typing import TextIO

from agent.cli.table import TIME_COLUMNS, Rows, columns_of, exact
from agent.spreadsheets import as_text


def write_csv(rows: Rows, stream: TextIO, *, for_excel: bool) -> None:
    if not rows:
        return
    if for_excel:
        stream.write("\ufeff")  # or Excel reads it as Windows-1251
    writer = csv.writer(stream, delimiter=";" if for_excel else ",", lineterminator="\r\n" if for_excel else "\n")
    columns = columns_of(rows)
    writer.writerow(columns)
    writer.writerows([_cell(key, row.get(key), for_excel) for key in columns] for row in rows)


def _cell(key: str, value: object, for_excel: bool) -> str:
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
