"""Tables for people."""

from collections.abc import Mapping, Sequence
from decimal import Decimal

from agent.quantities import QUANTITIES

Rows = Sequence[Mapping[str, object]]

TIME_COLUMNS = ("time", "start", "end", "clock", "before")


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
