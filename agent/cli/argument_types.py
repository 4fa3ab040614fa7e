"""How the values of options are read."""

import argparse
import contextlib
import re
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from agent.errors import BadRequest
from agent.reports.span import parse_day, parse_month

Item = TypeVar("Item")

FAULTS = {
    "lose": "the reply never comes",
    "flip": "one bit is flipped",
    "cut": "the end is missing",
    "pad": "00 and FF bytes surround it",
    "split": "it comes in two pieces, with a pause",
    "late": "it comes after the timeout",
    "zeros": "the meter itself sends zeros",
    "ones": "the meter itself sends all ones",
}


def list_of(parse: Callable[[str], object]) -> dict[str, Any]:
    return {"type": parse, "nargs": "+", "action": "extend", "metavar": "LIST"}


def flattened(lists: Iterable[Iterable[Item]] | None) -> list[Item] | None:
    return None if lists is None else [item for items in lists for item in items]


def words(text: str) -> list[str]:
    return text.replace(",", " ").split()


def number_list(text: str) -> list[int]:
    spans = [re.fullmatch(r"([0-9]{1,3})(?:-([0-9]{1,3}))?", word) for word in words(text.replace("all", "0-255"))]
    numbers = [n for span in spans if span for n in range(int(span[1]), int(span[2] or span[1]) + 1)]
    if None in spans or not numbers:
        raise argparse.ArgumentTypeError("write numbers like 1,3 or 1-4")
    return numbers


def rate(text: str) -> int:
    if not re.fullmatch(r"[0-9]{3,7}", text) or int(text) < 300:
        raise argparse.ArgumentTypeError("write a rate from 300 up, such as 9600")
    return int(text)


def rates(text: str) -> list[int]:
    return [rate(word) for word in words(text)]


def endpoint(text: str) -> tuple[str, int]:
    match = re.fullmatch(r"(?:listen://)?(?:([\w-]{1,63}(?:\.[\w-]{1,63})*|\[[0-9a-fA-F:]+\]):)?([0-9]{1,5})", text)
    if not match or not 0 < int(match[2]) < 65536:
        raise argparse.ArgumentTypeError("write the agent's port, such as 5001 or 192.0.2.7:5001")
    return (match[1] or "127.0.0.1").strip("[]"), int(match[2])


def _parsed_by(parse: Callable[[str], object]) -> Callable[[str], object]:
    def parsed(text: str) -> object:
        try:
            return parse(text)
        except BadRequest as mistake:
            raise argparse.ArgumentTypeError(mistake) from None

    return parsed


month, date = _parsed_by(parse_month), _parsed_by(parse_day)


def positive(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 < float(text) < 1e9:
            return float(text)
    raise argparse.ArgumentTypeError("write a number above 0")


def fault(text: str) -> tuple[str, float]:
    kind, _, share = text.partition("=")
    if kind not in FAULTS or positive(share or "0.1") > 1:
        raise argparse.ArgumentTypeError(f"write one of {', '.join(FAULTS)}, then = and a share up to 1")
    return kind, float(share or "0.1")
