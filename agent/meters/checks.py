"""What a model's checks for `verify` are made of: an assumption, a way to try it, and a verdict."""

from collections.abc import Callable, Mapping
from enum import StrEnum
from typing import NamedTuple, Protocol

from agent.clock import Clock
from agent.meters.values import Reading
from agent.protocols.exchange import Link


class Verdict(StrEnum):
    CONFIRMED = "confirmed"
    HANDLED = "differs, and is handled"
    DIFFERS = "differs"  # so the numbers cannot be trusted
    OPEN = "can't tell yet"


Outcome = tuple[Verdict, str]  # with the evidence, in words


class Check(NamedTuple):
    assumption: str
    run: Callable[[], Outcome]


class CheckLink(Link, Protocol):
    """The link that a check is given. It can also wait, and it remembers what the meter has sent."""

    clock: Clock

    def pause(self, seconds: float) -> None:
        """Wait without the bus."""

    def replies(self) -> list[bytes]:
        """All the bytes that came with each good reply so far."""


def as_assumed(is_so: bool, detail: str) -> Outcome:
    """Give the outcome of an assumption that the agent handles whether it holds or not."""
    return Verdict.CONFIRMED if is_so else Verdict.HANDLED, detail


def negative_counter(readings: Mapping[int, Reading], below: int = 0) -> Outcome:
    """Confirm that a counter is signed, if some channel runs backwards and has counted down that far."""
    for channel, reading in readings.items():
        if reading.counts is not None and reading.flow is not None and reading.counts < below and reading.flow < 0:
            return Verdict.CONFIRMED, f"channel {channel} runs backwards, and its counter is {reading.counts}"
    return Verdict.OPEN, f"that awaits a channel that runs backwards, with a counter below {below}"
