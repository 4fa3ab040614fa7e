"""The link for commands and history: a turn for each exchange, and backoff that leaves the bus free."""

import threading
import time
from collections.abc import Hashable
from typing import Any

from tenacity import Retrying, retry_if_exception_type, stop_after_attempt, wait_exponential, wait_random

from agent.bus import attribution
from agent.bus.bus import Bus, Priority
from agent.errors import BadReply, Cancelled, ExchangeFailure, NoReply, Unproved
from agent.protocols.exchange import Exchange, T

_BACKOFF = wait_exponential(multiplier=0.1, max=10) + wait_random(0, 0.05)
_LISTEN_EVERY = 0.2


class RetryingLink:
    def __init__(self, bus: Bus, meter_id: str, priority: Priority, attempts: int, cancelled: threading.Event) -> None:
        self._bus = bus
        self._meter_id = meter_id
        self._priority = priority
        self._cancelled = cancelled
        self._has_listened_on = self._has_turn = self._is_spoilt = False
        self._unconfirmed: dict[Hashable, Exchange[Any]] = {}
        self._confirmed_at = 0.0
        self.attempts = attempts
        self._retrying = Retrying(
            retry=retry_if_exception_type(ExchangeFailure),
            stop=stop_after_attempt(attempts),
            wait=_BACKOFF,
            sleep=self.pause,
            reraise=True,
        )

    def ask(self, exchange: Exchange[T]) -> T:
        if exchange.may_go_unanswered:
            return self._attempt(exchange)
        try:
            return self._retrying(lambda: self._attempt(exchange))
        except NoReply as failure:
            if self._proves_slow():
                return self.ask(exchange)
            raise NoReply(f"{self._meter_id} did not answer {self._effort}") from failure
        except BadReply as failure:
            raise type(failure)(f"{self._meter_id} gave no good reply {self._effort}: {failure}") from failure

    def confirm(self) -> None:
        """Comes before values are stored or handed on. A gateway's second master shows only after its first reply."""
        if self._unconfirmed:
            with self._bus.lock.held(self._priority):
                self._bus.line.listen(max(0.0, self._confirmed_at - time.monotonic()))
                self._judge_unconfirmed()
            self._unconfirmed.clear()
        if self._is_spoilt:
            raise Unproved(f"a second master began to ask {self._meter_id} the same, so nothing is used. Try again")

    def pause(self, seconds: float) -> None:
        if self._cancelled.wait(seconds):
            raise Cancelled("the command was cancelled")

    @property
    def _effort(self) -> str:
        return f"in {self.attempts} attempt{'s' * (self.attempts != 1)} on {self._bus.port}"

    def _attempt(self, exchange: Exchange[T]) -> T:
        line = self._bus.line
        try:
            self._await_turn(exchange)
            value = attribution.ask(line, exchange, self._meter_id, lambda: self._await_turn(exchange))
            if line.unasked.are_coming:
                self._judge_unconfirmed()
            elif line.may_be_shared and not (exchange.is_unmistakable or exchange.is_crucial):
                self._unconfirmed[exchange.shape] = exchange
                self._confirmed_at = time.monotonic() + attribution.queueing(line, exchange)
            return value
        finally:
            self._give_up_turn()

    def _await_turn(self, exchange: Exchange[Any]) -> None:
        line = self._bus.line
        while True:
            self._give_up_turn()
            self.pause(min(max(0.0, line.ready_at(exchange) - time.monotonic()), _LISTEN_EVERY))
            self._bus.lock.take(self._priority if exchange.deadline is None else Priority.TIMED)
            self._has_turn = True
            # Either may have changed while another thread had the turn.
            if not self._cancelled.is_set() and line.ready_at(exchange) <= time.monotonic():
                return
            line.listen()  # the reply that holds us up may have come

    def _judge_unconfirmed(self) -> None:
        self._is_spoilt |= any(map(self._bus.line.unasked.could_pass_for, self._unconfirmed.values()))

    def _give_up_turn(self) -> None:
        if self._has_turn:
            self._has_turn = False
            self._bus.lock.release()

    def _proves_slow(self) -> bool:
        """Listens on for a meter that has never been heard. True if it answered after all."""
        line, lock, meter = self._bus.line, self._bus.lock, self._meter_id
        while meter not in line.timeouts.lags and meter not in line.timeouts.suspects:
            if self._has_listened_on or time.monotonic() > line.late_replies.slow_reply_due(meter):
                return False
            self.pause(_LISTEN_EVERY)
            with lock.held(self._priority):
                line.listen()
        is_first, self._has_listened_on = not self._has_listened_on, True
        return is_first and meter in line.timeouts.suspects
