"""A configuration line by line: which key stands where, and what may be quoted from it.

tomllib tells no positions, and a mistake is worth far more with its line.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence

HEADER = re.compile(r"(\s*\[)([^\[\]]+)(\]\s*(?:#.*)?)")
_LIST_HEADER = re.compile(r"\s*\[\[([^\[\]]+)\]\]\s*(?:#.*)?")
ASSIGNMENT = re.compile(r"""(\s*)((?:"[^"]*"|'[^']*'|[^=#"'\[])+?)(\s*=\s*)(.*?)\s*""")
_PART = re.compile(r"""\s*("[^"]*"|'[^']*'|[^.]+)""")
_SECRET_WORDS = ("password", "token", "secret", "greeting", "пароль", "токен")
_LOOKS_SECRET = re.compile(r"=.*=|pass|pwd|psw|token|secret|парол|токен|@|eyJ|[A-Za-z0-9+_-]{32}", re.IGNORECASE)
_LONGEST_QUOTE = 100


def key_parts(dotted: str) -> list[str]:
    """Split a dotted key into its parts, without their quotes."""
    return [part.strip().strip("\"'") for part in _PART.findall(dotted)] or [""]


def statements(lines: Sequence[str]) -> Iterator[tuple[int, str]]:
    """Yield the index and the whole dotted key of each header and assignment. The tables of a list count from 1."""
    table: list[str] = []
    entries: Counter[tuple[str, ...]] = Counter()
    is_inside_a_text = False
    for index, line in enumerate(lines):
        if not is_inside_a_text:
            if header := HEADER.fullmatch(line):
                table = key_parts(header[2])
                yield index, ".".join(table)
            elif header := _LIST_HEADER.fullmatch(line):
                name = tuple(key_parts(header[1]))
                entries[name] += 1
                table = [*name, str(entries[name])]
                yield index, ".".join(table)
            elif assignment := ASSIGNMENT.fullmatch(line):
                yield index, ".".join(table + key_parts(assignment[2]))
        triple_quotes = line.count('"""') + line.count("'''")
        if triple_quotes % 2 and not line.lstrip().startswith("#"):
            is_inside_a_text = not is_inside_a_text


def line_of(key: str, lines: Sequence[str]) -> int | None:
    """Find the index of the line where a key stands, or else of the table that lacks it."""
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
    """Give a line's number, and its text unless that may hold a secret. An unknown key may be a mistyped `password`."""
    from difflib import get_close_matches  # Only a mistake needs it.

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
