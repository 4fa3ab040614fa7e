"""Reads a TOML file however an editor saved it, and refuses to guess where that is unclear."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from agent.config.mistakes import ConfigError, Mistake

_LARGEST = 1_000_000
_MARKS = {  # UTF-32's marks begin with UTF-16's, so they come first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_PUNCTUATION = "«»№°–—“”„‘’…\xa0·"
_SPACES = str.maketrans("\xa0\u202f\u2009", "   ", "\u200b\ufeff")
_ASSIGNMENT = re.compile(r"\s*([\w.-]+)\s*=\s*([^#]*)(#.*)?")
_NUMBER_WITH_UNIT = re.compile(r"[0-9]+(?:[.,][0-9]+)?\s*[^\W\d_]*")
_MOST_REPAIRS = 500


class _Unreadable(Exception):
    pass


def read_toml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            content = file.read(_LARGEST + 1)
        if len(content) > _LARGEST:
            raise _Unreadable("is over 1 MB, so it is no configuration. Check the path")
        return _parse(_decode(content))
    except FileNotFoundError:
        problem = "does not exist. Make one with `flowmeter2mqtt scan PORT`, or name yours with --config"
    except OSError as error:
        problem = f"cannot be read: {error.strerror}. Check the path and its permissions, or use sudo"
    except _Unreadable as error:
        problem = str(error)
    raise ConfigError(path, [Mistake("the file", problem)])


def _decode(content: bytes) -> str:
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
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
    """Other code pages, read as Windows-1251, give stray symbols, mixed alphabets or inverted case."""
    foreign = re.search(f"[^\0-\x7fА-яЁё{_PUNCTUATION}]", text)
    mixed = re.search("[a-z][А-я]|[А-я][a-z]", text)
    inverted = re.search(r"\b[а-я][А-Я]{2}", text)
    return not (foreign or mixed or inverted)


def _parse(text: str) -> dict[str, Any]:
    lines = re.split(r"\r*\n|\r", text.rstrip("\x1a\0"))
    for _ in range(_MOST_REPAIRS):
        try:
            return tomllib.loads("\n".join(lines) + "\n")
        except RecursionError:
            raise _Unreadable("is nested too deeply. Start again from the example") from None
        except ValueError as error:
            place = re.search(r"at line (\d+)", str(error))
            index = min(int(place[1]), len(lines)) - 1 if place else len(lines) - 1
            repaired = _repair(lines[index])
            if repaired == lines[index]:
                raise _Unreadable(
                    f"is not valid TOML: {error}. Each key stands once, as key = value, "
                    'with text in "straight quotes" and true or false in lower case'
                ) from None
            lines[index] = repaired
    raise _Unreadable("has too many lines that are not TOML. Start again from the example")


def _repair(line: str) -> str:
    """Mends a line that TOML refused, if it can mean only one thing."""
    # Odd spaces come with text pasted from a web page. Inside quotes they are the user's own.
    parts = re.split(r"""("[^"]*"|'[^']*')""", line)
    spaced = "".join(part if i % 2 else part.translate(_SPACES) for i, part in enumerate(parts))
    if spaced != line:
        return spaced
    if match := _ASSIGNMENT.fullmatch(line):
        key, value = match[1], match[2].strip()
        if _NUMBER_WITH_UNIT.fullmatch(value) and not value.isdigit():
            return f'{key} = "{value}"'
        if value.lower() in ("true", "false") and not value.islower():
            return f"{key} = {value.lower()}"
    return line
