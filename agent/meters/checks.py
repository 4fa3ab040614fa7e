"""What can be said of an assumption.

The link of one verification. It keeps to a time limit, and notes all that the meter sends.
"""

from collections.abc import Callable
from dataclasses import replace
from enum import StrEnum
from typing import NamedTuple

from agent.errors import Failure
from agent.polling.link import MeterLink
from agent.protocols.exchange import Exchange, T

_SECONDS = 95  # leaves room within two minutes for the retries of a last exchange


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


class OutOfTime(Failure):
    pass


class Attempt(NamedTuple):
    at: float  # seconds from the start
    request: bytes
    heard: bytes
    lag: float
    may_go_unanswered: bool
    is_answered: bool = False


class RecordingLink:
    def __init__(self, link: MeterLink) -> None:
        self.attempts: list[Attempt] = []
        self.pause, self.clock = link.pause, link.clock
        self._link = link
        self._started = self.clock.monotonic()
        self.ends_at = self._started + _SECONDS

    def ask(self, exchange: Exchange[T]) -> T:
        if self.clock.monotonic() > self.ends_at:
            raise OutOfTime("the two minutes ran out before this was settled")
        probe = exchange.echo_probe and self._witnessed(replace(exchange.echo_probe, may_go_unanswered=True))
        value = self._link.ask(self._witnessed(replace(exchange, echo_probe=probe)))
        self.attempts[-1] = self.attempts[-1]._replace(is_answered=True)
        return value

    @property
    def usual_lag(self) -> float:
        lags = sorted(attempt.lag for attempt in self.attempts if attempt.is_answered)
        return lags[len(lags) // 2] if lags else 0.0

    def _witnessed(self, exchange: Exchange[T]) -> Exchange[T]:
        def witness(heard: bytes, lag: float) -> None:
            at = self.clock.monotonic() - self._started
            self.attempts.append(Attempt(at, exchange.request, heard, max(0.0, lag), exchange.may_go_unanswered))

        return replace(exchange, witness=witness)
