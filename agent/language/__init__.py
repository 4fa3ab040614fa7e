"""Translation: a `Text` is a key of the catalogue with its values, and a `Language` puts it into words.

The catalogue has a file for each subject, with each text in every language. A word in braces is filled in.
"""

import tomllib
from collections.abc import Mapping
from datetime import date, datetime
from decimal import Decimal
from functools import cache
from pathlib import Path
from typing import Any, Literal, Self

LanguageCode = Literal["en", "ru"]
CATALOGUE = Path(__file__).with_name("catalogue")


class Text(str):
    """A translatable string. It equals its English form, for logs and errors, and keeps its key and values."""

    key: str
    values: dict[str, object]

    def __new__(cls, key: str, /, **values: object) -> Self:
        text = super().__new__(cls, ENGLISH(key, **values))
        text.key, text.values = key, values
        return text

    def __getnewargs_ex__(self) -> tuple[tuple[str], dict[str, object]]:
        return (self.key,), self.values


class Language:
    """One language of the catalogue. Calling it with a key and values gives that text."""

    def __init__(self, code: LanguageCode) -> None:
        self.code = code

    def __call__(self, key: str, /, **values: object) -> str:
        return _wordings(self.code)[key].format_map({name: self.show(value) for name, value in values.items()})

    def show(self, value: object) -> str:
        """Translate a `Text`, or format a number or date. Other text, such as a meter's name, stays as it is."""
        match value:
            case Text():
                return self(value.key, **value.values)
            case Decimal() | float():
                return f"{Decimal(str(value)):f}".replace(".", self("format.decimal_mark"))
            case datetime():
                return value.strftime(self("format.time"))
            case date():
                return value.strftime(self("format.date"))
        return str(value)


ENGLISH = Language("en")


def capitalised(text: str) -> str:
    """Capitalise the first letter, and unlike `str.capitalize` leave the rest alone."""
    return text[:1].upper() + text[1:]


def cause_of(failure: Exception) -> str:
    """An exception's message, still as a `Text` if it was one."""
    return failure.args[0] if failure.args and isinstance(failure.args[0], Text) else str(failure)


def month_name(month: date) -> Text:
    return Text(f"month.{month.month}", year=month.year)


def duration(seconds: float) -> Text:
    """Describe a length of time in its two largest units."""
    minutes = round(seconds / 60)
    if seconds < 60:
        return Text("duration.seconds", seconds=round(seconds))
    if minutes < 60:
        return Text("duration.minutes", minutes=minutes)
    if minutes < 48 * 60:
        hours, minutes = divmod(minutes, 60)
        return Text("duration.hours_minutes" if minutes else "duration.hours", hours=hours, minutes=minutes)
    days, hours = divmod(round(minutes / 60), 24)
    return Text("duration.days_hours" if hours else "duration.days", days=days, hours=hours)


def to_stored(value: object) -> object:
    """Turn a `Text` into its key and values for JSON, so that it can be read in any language later."""
    if isinstance(value, Text):
        return {"key": value.key, "values": {name: to_stored(own) for name, own in value.values.items()}}
    return value


def from_stored(value: Any) -> Any:
    """Undo `to_stored`."""
    if isinstance(value, dict):
        return Text(value["key"], **{name: from_stored(own) for name, own in value["values"].items()})
    return value


@cache
def _wordings(code: LanguageCode) -> Mapping[str, str]:
    """Load one language's format strings, by "section.key"."""
    return {
        f"{section}.{key}": own[code]
        for path in CATALOGUE.glob("*.toml")
        for section, entries in tomllib.loads(path.read_text(encoding="utf-8")).items()
        for key, own in entries.items()
    }
