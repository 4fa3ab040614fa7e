"""The link for commands and history: a turn for each exchange, and backoff that leaves the bus free."""

import threading
import time

from tenacity import Retrying, retry_if_exception_type, stop_after_attempt, wait_exponential, wait_random

from agent.bus.bus import Bus
from agent.bus.turns import Priority
from agent.errors import BadReply, Cancelled, ExchangeFailure, NoReply
from agent.protocols.exchange import Exchange, T

_BACKOFF = wait_exponential(multiplier=0.1, max=10) + wait_random(0, 0.05)
_LISTEN_EVERY = 0.2


class RetryingLink:
    def __init__(self, bus: Bus, meter_id: str, priority: Priority, attempts: int, cancelled: threading.Event) -> None:
        self._bus = bus
        self._meter_id = meter_id
        self._priority = priority
        self._cancelled = cancelled
        self._has_listened_on = False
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

    def pause(self, seconds: float) -> None:
        if self._cancelled.wait(seconds):
            raise Cancelled("the command was cancelled")

    @property
    def _effort(self) -> str:
        return f"in {self.attempts} attempt{'s' * (self.attempts != 1)} on {self._bus.port}"

    def _attempt(self, exchange: Exchange[T]) -> T:
        line, turns = self._bus.line, self._bus.turns
        while True:
            self.pause(min(max(0.0, line.ready_at(exchange) - time.monotonic()), _LISTEN_EVERY))
            turns.take(self._priority if exchange.deadline is None else Priority.TIMED)
            try:
                # Either may have changed while another thread had the turn.
                if not self._cancelled.is_set() and line.ready_at(exchange) <= time.monotonic():
                    return line.exchange(exchange, self._meter_id)
                line.listen()  # the reply that holds us up may have come
            finally:
                turns.release()

    def _proves_slow(self) -> bool:
        """Listens on for a meter that has never been heard. True if it answered after all."""
        line, turns, meter = self._bus.line, self._bus.turns, self._meter_id
        while meter not in line.waits.lags and meter not in line.waits.suspects:
            if self._has_listened_on or time.monotonic() > line.late_replies.slow_reply_due(meter):
                return False
            self.pause(_LISTEN_EVERY)
            turns.take(self._priority)
            try:
                line.listen()
            finally:
                turns.release()
        is_first, self._has_listened_on = not self._has_listened_on, True
        return is_first and meter in line.waits.suspects
