"""The link for scheduled polls, whose thread already holds the bus's turn."""

import time
from collections.abc import Callable

from agent.bus.turns import Priority
from agent.errors import BadReply, Cancelled, NoReply, TooLate
from agent.polling.meter import Meter
from agent.protocols.exchange import Exchange, T

ATTEMPTS = 4


class Resting(TooLate):
    """The poll needs an exchange that the meter's rest rule forbids before `until`."""

    def __init__(self, until: float, rest: float, failure: NoReply | BadReply | None = None) -> None:
        self.until = until
        self.rest = rest
        self.failure = failure


class PollLink:
    def __init__(self, meter: Meter, attempts: int, may_go_on: Callable[[float], bool]) -> None:
        """`attempts` holds until the meter has answered. `may_go_on` is told how long an exchange can take."""
        self._meter = meter
        self._attempts = attempts
        self._may_go_on = may_go_on

    def ask(self, exchange: Exchange[T]) -> T:
        line, turns = self._meter.bus.line, self._meter.bus.turns
        attempts_left = self._attempts
        while True:
            if turns.is_wanted(Priority.TIMED):
                turns.release()
                turns.take(Priority.POLL)
            if not self._may_go_on(line.patience(exchange, self._meter.id)):
                raise Cancelled("the agent is stopping")
            if exchange.rest_key and line.rested_at(exchange) > time.monotonic():
                raise Resting(line.rested_at(exchange), line.rest_after(exchange))
            try:
                value = line.exchange(exchange, self._meter.id)
            except (NoReply, BadReply) as failure:
                self._meter.errors[failure.code] += 1
                if exchange.rest_key:
                    raise Resting(line.rested_at(exchange), line.rest_after(exchange), failure) from failure
                attempts_left -= 1
                if not attempts_left:
                    raise
            else:
                self._attempts = ATTEMPTS
                return value
