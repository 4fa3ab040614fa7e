"""What can be said of an assumption."""

from collections.abc import Callable
from enum import StrEnum
from typing import NamedTuple


class Verdict(StrEnum):
    CONFIRMED = "confirmed"
    HANDLED = "differs, and is handled"
    DIFFERS = "differs"  # so the numbers cannot be trusted
    OPEN = "can't tell yet"


Outcome = tuple[Verdict, str]


class Check(NamedTuple):
    assumption: str
    run: Callable[[], Outcome]


def as_assumed(is_so: bool, detail: str) -> Outcome:
    """For what the agent handles either way."""
    return Verdict.CONFIRMED if is_so else Verdict.HANDLED, detail
