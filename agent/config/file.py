"""Reads a TOML file however an editor saved it, and refuses to guess where that is unclear.

A configuration line by line: which key stands where, and what may be quoted from it.

Mends a line that is not the TOML that its writer meant, if it can mean only one thing.
"""

import codecs
import json
import re
import tomllib
from collections.abc import Callable, Iterator, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any, NamedTuple

from agent.config.keys import ALL_KEYS
from agent.config.mistakes import ConfigError, Mistake
from agent.settings.spelling import latin

_LARGEST = 1_000_000
_MARKS = {  # UTF-32's marks begin with UTF-16's, so they come first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_PUNCTUATION = "«»№°–—“”„‘’…\xa0·"
_MOST_REPAIRS = 500

HEADER = re.compile(r"(\s*\[)([^\[\]]+)(\]\s*(?:#.*)?)")
ASSIGNMENT = re.compile(r"""(\s*)((?:"[^"]*"|'[^']*'|[^=#"'\[])+?)(\s*=\s*)(.*?)\s*""")
_PART = re.compile(r"""\s*("[^"]*"|'[^']*'|[^.]+)""")
_SECRET_WORDS = ("password", "token", "secret", "greeting", "пароль", "токен")
_LOOKS_SECRET = re.compile(r"=.*=|pass|pwd|psw|token|secret|парол|токен|@|eyJ|[A-Za-z0-9+_-]{32}", re.IGNORECASE)
_LONGEST_QUOTE = 100

_TEXT_KEYS = ("password", "token", "username", "name", "place", "organisation", "serial")
_UNQUOTED_TEXT = re.compile(rf"((?:^\s*|[.{{,]\s*)(?:{'|'.join(_TEXT_KEYS)})\s*=\s*)([-+\w.:]+)(?=\s*(?:$|[,}}])|\s+#)")
_QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'[^']*')""")
_BARE = re.compile(r"[A-Za-z0-9_-]+")
_SPACES = str.maketrans("\xa0\u202f\u2009", "   ", "\u200b\ufeff")


class _Unreadable(Exception):
    def __init__(self, problem: str, place: str = "") -> None:
        self.problem, self.place = problem, place


class ParsedFile(NamedTuple):
    data: dict[str, Any]
    lines: list[str]  # as valid TOML
    typed: list[str]


def read_file(path: Path) -> ParsedFile:
    place = ""
    try:
        with path.open("rb") as file:
            content = file.read(_LARGEST + 1)
        if len(content) > _LARGEST:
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


def _parse(text: str) -> ParsedFile:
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
    """tomllib's own words may quote a piece of a secret."""
    if re.search("twice|overwrite|redefine", error):
        return "repeats a key or a [table] that stands above it. Keep one, and put all of a table's keys under it"
    return (
        'is not valid TOML. Write key = value, with text in "straight quotes", '
        "or in 'single quotes' if it holds a quote or a backslash"
    )


def key_parts(dotted: str) -> list[str]:
    return [part.strip().strip("\"'") for part in _PART.findall(dotted)] or [""]


def statements(lines: Sequence[str]) -> Iterator[tuple[int, str]]:
    """The index and the whole dotted key of each header and assignment."""
    table: list[str] = []
    is_inside_a_text = False
    for index, line in enumerate(lines):
        if is_inside_a_text:
            pass
        elif header := HEADER.fullmatch(line):
            yield index, ".".join(table := key_parts(header[2]))
        elif assignment := ASSIGNMENT.fullmatch(line):
            yield index, ".".join(table + key_parts(assignment[2]))
        is_inside_a_text ^= bool((line.count('"""') + line.count("'''")) % 2) and not line.lstrip().startswith("#")


def line_of(key: str, lines: Sequence[str]) -> int | None:
    """Where the key stands, or else the table that lacks it."""
    found = list(statements(lines))
    parts = key.split(".")
    for length in range(len(parts), 0, -1):
        wanted = ".".join(parts[:length])
        exact = (index for index, own in found if own == wanted)
        inner = (index for index, own in found if own.startswith(f"{wanted}."))
        if (index := next(exact, next(inner, None))) is not None:
            return index
    return None


def quote(lines: Sequence[str], index: int, known_keys: Sequence[str]) -> str:
    """Its number, and its text unless that may hold a secret. A key that is not known may be a mistyped `password`."""
    line, place = lines[index].strip(), f"line {index + 1}"
    if assignment := ASSIGNMENT.fullmatch(line):
        key = key_parts(assignment[2])[-1]
        if key not in known_keys or get_close_matches(key, _SECRET_WORDS, 1, 0.8):
            return place
    elif not line.startswith("["):
        return place
    line = line.partition(" #")[0].rstrip()
    is_safe = line.isprintable() and len(line) <= _LONGEST_QUOTE and not _LOOKS_SECRET.search(line)
    return f"{place}: {line}" if is_safe else place


class Unclear(Exception):
    """Its message has the cause and the cure."""


def with_text_as_typed(line: str) -> str:
    """TOML would take password = 1234.50 for a number, and drop its last digit."""
    assignment = ASSIGNMENT.fullmatch(line)
    if assignment and key_parts(assignment[2])[-1] in ("password", "token") and re.match(r"[^\s\"'#]+#", assignment[4]):
        raise Unclear("has a # that would cut the secret short. Put the secret in 'single quotes'")
    if not assignment or (key_parts(assignment[2])[-1] in _TEXT_KEYS and "," in assignment[4]):
        return line
    return _outside_quotes(line, lambda part: _UNQUOTED_TEXT.sub(r'\1"\2"', part))


def repaired(line: str) -> str:
    """One that TOML has refused. Each call mends one thing."""
    # Odd spaces come with text pasted from a web page. Inside quotes they are the user's own.
    if (spaced := _outside_quotes(line, lambda part: part.translate(_SPACES))) != line:
        return spaced
    if header := HEADER.fullmatch(line):
        return f"{header[1]}{_key(header[2])}{header[3]}"
    if not (assignment := ASSIGNMENT.fullmatch(line)):
        return line
    indent, key, equals, value = assignment.groups()
    mended = (_key(key), _value(value, key_parts(key)[-1] in _TEXT_KEYS))
    return line if mended == (key, value) else f"{indent}{mended[0]}{equals}{mended[1]}"


def _key(dotted: str) -> str:
    """What is quoted here is judged later, with the other mistakes."""
    if all(_BARE.fullmatch(part.strip()) for part in _QUOTED.sub("quoted", dotted).split(".")):
        return dotted
    parts = map(latin, key_parts(dotted))
    return ".".join(part if _BARE.fullmatch(part) else _quoted(part) for part in parts)


def _value(typed: str, is_text: bool) -> str:
    if typed.startswith(('"""', "'", "[", "{")) or not typed:
        return typed
    if typed.startswith('"'):
        return _inside_quotes(typed)
    value, comment = re.split(r"(?=\s+#)|$", typed, maxsplit=1)
    if curly := re.fullmatch(r"[“”„‘’](.*)[“”‘’]" if is_text else r"[“”„‘’«](.*)[“”‘’»]", value):
        return _quoted(curly[1]) + comment
    if is_text:
        return _quoted(value) + comment
    if value.lower() in ("true", "false"):
        return value.lower() + comment
    if re.fullmatch(r"[0-9]{1,9}", value):
        return str(int(value)) + comment
    return typed if re.fullmatch(r"[+-]?[0-9]+(\.[0-9]+)?", value) or '"' in value else _quoted(value) + comment


def _inside_quotes(typed: str) -> str:
    """A backslash that escapes nothing, or a pair of quotes within the quotes."""
    if (match := re.fullmatch(r'"([^"]*|[^#]*)"(\s*(?:#.*)?)', typed)) is None:
        return typed
    text, comment = match.groups()
    if "\\\\" in text or '\\"' in text or text.count('"') % 2:
        return typed
    return _quoted(text) + comment


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def _outside_quotes(line: str, change: Callable[[str], str]) -> str:
    return "".join(part if index % 2 else change(part) for index, part in enumerate(_QUOTED.split(line)))
