"""Reads a TOML file however an editor saved it, and refuses to guess where that is unclear."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any, NamedTuple

from agent.config.keys import ALL_KEYS
from agent.config.lines import quote, statements
from agent.config.mistakes import ConfigError, Mistake
from agent.config.repairs import Unclear, repaired, with_text_as_typed

_MOST_BYTES = 1_000_000
_BYTE_ORDER_MARKS = {  # UTF-32's marks begin with UTF-16's, so they come first.
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_PUNCTUATION = "«»№°–—“”„‘’…\xa0·"
_MOST_REPAIRS = 500


class _Unreadable(Exception):
    """What is wrong with the file as a whole, and the line that shows it."""

    def __init__(self, problem: str, place: str = "") -> None:
        self.problem, self.place = problem, place


class ParsedFile(NamedTuple):
    data: dict[str, Any]
    lines: list[str]  # as valid TOML
    typed: list[str]  # the same lines, as they stand in the file


def read_file(path: Path) -> ParsedFile:
    """Read and parse a file. Raise ConfigError, with the cause and the cure, if that cannot be done."""
    place = ""
    try:
        with path.open("rb") as file:
            content = file.read(_MOST_BYTES + 1)
        if len(content) > _MOST_BYTES:
            raise _Unreadable("is over 1 MB, so it is no configuration. Check the path")
        return _parse(_decode(content))
    except FileNotFoundError:
        problem = "does not exist. Make one with `flowmeter2mqtt setup`, or name yours with --config"
    except OSError as error:
        problem = f"cannot be read: {error.strerror}. Check the path and its permissions, or use sudo"
    except _Unreadable as error:
        problem, place = error.problem, error.place
    raise ConfigError(path, [Mistake("the file", problem)], lambda key: place)


def _decode(content: bytes) -> str:
    """Decode UTF-8, UTF-16, UTF-32 with a byte order mark, or else Russian in Windows-1251."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), None)
    if encoding is None and b"\0" in content[:200]:
        encoding = "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        text = content.decode("cp1251", "replace")
        if encoding is None and _is_russian(text):
            return text
        line = content[: error.start].count(b"\n") + 1
        raise _Unreadable(
            f"line {line} is neither UTF-8, UTF-16 nor Russian in Windows-1251. Save the file as UTF-8"
        ) from None


def _is_russian(text: str) -> bool:
    """Whether text that was read as Windows-1251 is Russian. Other code pages give stray symbols or mixed words."""
    foreign = re.search(f"[^\0-\x7fА-яЁё{_PUNCTUATION}]", text)
    mixed = re.search("[a-z][А-я]|[А-я][a-z]", text)
    inverted = re.search(r"\b[а-я][А-Я]{2}", text)
    return not (foreign or mixed or inverted)


def _parse(text: str) -> ParsedFile:
    """Parse the text, and mend each line that tomllib refuses, until it takes all or a line cannot be mended."""
    typed = re.split(r"\r*\n|\r", text.rstrip("\x1a\0"))
    lines, index = list(typed), 0
    try:
        for index, _ in statements(typed):
            lines[index] = with_text_as_typed(lines[index])
        for _ in range(_MOST_REPAIRS):
            try:
                return ParsedFile(tomllib.loads("\n".join(lines) + "\n"), lines, typed)
            except ValueError as error:
                place = re.search(r"at line (\d+)", str(error))
                index = min(int(place[1]), len(lines)) - 1 if place else len(lines) - 1
                if (mended := repaired(lines[index])) == lines[index]:
                    raise Unclear(_explain(str(error))) from None
                lines[index] = mended
    except RecursionError:
        raise _Unreadable("is nested too deeply. Start again from the example") from None
    except Unclear as problem:
        raise _Unreadable(f"line {index + 1} {problem}", quote(typed, index, ALL_KEYS)) from None
    raise _Unreadable("has too many lines that are not TOML. Start again from the example")


def _explain(error: str) -> str:
    """Put tomllib's error in other words, since its own may quote a piece of a secret."""
    if re.search("twice|overwrite|redefine", error):
        return "repeats a key or a [table] that stands above it. Keep one, and put all of a table's keys under it"
    return (
        'is not valid TOML. Write key = value, with text in "straight quotes", '
        "or in 'single quotes' if it holds a quote or a backslash"
    )
