"""The link for scheduled polls, whose thread already holds the bus's turn."""

import time
from collections.abc import Callable
from typing import Any

from agent.bus import attribution
from agent.bus.bus import Priority
from agent.errors import BadReply, Cancelled, NoReply, TooLate, Unproved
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
        line, attempts_left = self._meter.bus.line, self._attempts
        while True:
            self._prepare(exchange)
            if exchange.rest_key and line.rested_at(exchange) > time.monotonic():
                raise Resting(line.rested_at(exchange), line.rest_after(exchange))
            try:
                value = attribution.ask(line, exchange, self._meter.id, lambda: self._prepare(exchange))
            except (NoReply, BadReply) as failure:
                self._meter.errors[failure.code] += 1
                if exchange.rest_key:
                    raise Resting(line.rested_at(exchange), line.rest_after(exchange), failure) from failure
                attempts_left -= 1
                if not attempts_left or isinstance(failure, Unproved):  # which has had dozens
                    raise
            else:
                self._attempts = ATTEMPTS
                return value

    def _prepare(self, exchange: Exchange[Any]) -> None:
        bus = self._meter.bus
        if bus.lock.is_wanted(Priority.TIMED):
            bus.lock.release()
            bus.lock.take(Priority.POLL)
        if not self._may_go_on(bus.line.timeout(exchange, self._meter.id)):
            raise Cancelled("the agent is stopping")
