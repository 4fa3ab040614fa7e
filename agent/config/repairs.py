"""Mends a line that is not the TOML that its writer meant, if it can mean only one thing."""

import json
import re
from collections.abc import Callable

from agent.config.lines import ASSIGNMENT, HEADER, key_parts
from agent.settings.spelling import latin

_TEXT_KEYS = ("password", "token", "username", "name", "place", "organisation", "serial", "text")
_UNQUOTED_TEXT = re.compile(rf"((?:^\s*|[.{{,]\s*)(?:{'|'.join(_TEXT_KEYS)})\s*=\s*)([-+\w.:]+)(?=\s*(?:$|[,}}])|\s+#)")
_QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'[^']*')""")
_BARE = re.compile(r"[A-Za-z0-9_-]+")
_SPACES = str.maketrans("\xa0\u202f\u2009", "   ", "\u200b\ufeff")


class Unclear(Exception):
    """A line could mean several things, or nothing. The message has the cause and the cure."""


def with_text_as_typed(line: str) -> str:
    """Quote the bare value of a key that holds text. TOML would drop the last digit of password = 1234.50."""
    assignment = ASSIGNMENT.fullmatch(line)
    if assignment and key_parts(assignment[2])[-1] in ("password", "token") and re.match(r"[^\s\"'#]+#", assignment[4]):
        raise Unclear("has a # that would cut the secret short. Put the secret in 'single quotes'")
    if not assignment or (key_parts(assignment[2])[-1] in _TEXT_KEYS and "," in assignment[4]):
        return line
    return _outside_quotes(line, lambda part: _UNQUOTED_TEXT.sub(r'\1"\2"', part))


def repaired(line: str) -> str:
    """Mend one thing in a line that TOML has refused. Return the line as it is if nothing can be mended."""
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
    """Quote the parts of a key that TOML does not allow bare. They are judged later, with the other mistakes."""
    if all(_BARE.fullmatch(part.strip()) for part in _QUOTED.sub("quoted", dotted).split(".")):
        return dotted
    parts = map(latin, key_parts(dotted))
    return ".".join(part if _BARE.fullmatch(part) else _quoted(part) for part in parts)


def _value(typed: str, is_text: bool) -> str:
    """Write a value as TOML wants it: text in straight quotes, true and false in lower case, no leading zeros."""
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
    """Mend a backslash that escapes nothing, or a pair of quotes within the quotes."""
    if (match := re.fullmatch(r'"([^"]*|[^#]*)"(\s*(?:#.*)?)', typed)) is None:
        return typed
    text, comment = match.groups()
    if "\\\\" in text or '\\"' in text or text.count('"') % 2:
        return typed
    return _quoted(text) + comment


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def _outside_quotes(line: str, change: Callable[[str], str]) -> str:
    """Change only those parts of a line that are not in quotes."""
    return "".join(part if index % 2 else change(part) for index, part in enumerate(_QUOTED.split(line)))
