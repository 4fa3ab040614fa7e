"""Configuration mistakes, worded for the user. A message quotes no value, since any may be a misplaced secret."""

from collections.abc import Callable, Iterable
from difflib import get_close_matches
from typing import NamedTuple

from pydantic_core import ErrorDetails

from agent.config.misplaced import homes_of
from agent.errors import BadRequest

_TYPE_CURES = {
    "bool": "must be true or false",
    "dict": "must be a table, written as a [section]",
    "float": "must be a number",
    "int": "must be a whole number",
    "model": "must be a table, written as a [section]",
    "path": "must be a path in quotes",
    "string": "must be text in quotes",
}
_EXAMPLES = {"port": '"/dev/serial0"', "model": '"us800-4"'}


class Mistake(NamedTuple):
    key: str
    message: str


class ConfigError(BadRequest):
    def __init__(
        self, source: object, mistakes: Iterable[Mistake], place_of: Callable[[str], str] = lambda key: ""
    ) -> None:
        self.mistakes = list(mistakes)
        lines = [f"  {key}: {message}\n      {place_of(key)}".rstrip() for key, message in self.mistakes]
        count = f"{len(lines)} mistake{'s' * (len(lines) != 1)}"
        super().__init__("\n".join([f"{source} has {count}:", *lines]))


def unknown(word: str, known: Iterable[str]) -> str:
    """The cure for a name that is not among `known`."""
    known = list(known)
    close = get_close_matches(word.lower(), known, n=1, cutoff=0.7) or [k for k in known if word in k.split("_")]
    return f'Did you mean "{close[0]}"?' if close else f"Choose from: {', '.join(known)}"


def unknown_key(key: str, known_keys: Iterable[str]) -> str:
    if homes := homes_of(key):
        return (
            f"stands under the wrong table, as each line belongs to the [table] above it. Put it {' or '.join(homes)}"
        )
    return f"unknown key. {unknown(key, known_keys)}"


def describe(error: ErrorDetails, known_keys: Iterable[str]) -> str:
    kind, key = error["type"], str(error["loc"][-1])
    if kind == "extra_forbidden":
        return unknown_key(key, known_keys)
    if kind == "missing":
        return f"is missing. Add it, as in {key} = {_EXAMPLES.get(key, '...')}"
    if key == "[key]":
        return "a channel goes by its number, as in [meters.well.channels.1]"
    return _TYPE_CURES.get(kind.split("_")[0], reworded(error))


def reworded(error: ErrorDetails) -> str:
    """Pydantic's message, made to follow a key's name."""
    return error["msg"].removeprefix("Value error, ").replace("Input should", "must")
