"""Links that take nothing from another configured meter, and write nothing to it."""

import contextlib
import threading
import time
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from agent.bus.bus import Bus, Priority
from agent.bus.retry import RetryingLink
from agent.errors import MixUp, NoReply, PortUnavailable, Reconnected
from agent.polling.identity import IdentityCheck
from agent.protocols.exchange import Exchange, Link, T


class VouchedPolls(NamedTuple):
    """If wires are traded while the port stays open, the counter jumps, and the meter is then asked who it is."""

    identity: IdentityCheck
    link: Link

    def ask(self, exchange: Exchange[T]) -> T:
        return self.identity.ask(self.link, exchange)


class VouchedLink:
    """For commands and history. Nothing shows a trade of wires there, so the meter names itself first and last."""

    def __init__(
        self,
        identity: IdentityCheck,
        bus: Bus,
        meter_id: str,
        priority: Priority,
        attempts: int,
        cancelled: threading.Event,
    ) -> None:
        retrying = partial(RetryingLink, bus, meter_id, attempts=attempts, cancelled=cancelled)
        self._identity = identity
        self._link, self._urgent_link = retrying(priority), retrying(Priority.TIMED)
        self._begun_at = time.monotonic()
        self._unconfirmed_at: float | None = None
        self.attempts, self.pause = attempts, self._link.pause

    def ask(self, exchange: Exchange[T]) -> T:
        if exchange.deadline is not None:
            with contextlib.suppress(Reconnected):  # as after a gateway's idle minute
                return self._write(exchange)
            return self._write(exchange)
        value = self._identity.ask(self._link, exchange, self._begun_at)
        self._unconfirmed_at = time.monotonic()
        return value

    def confirm(self) -> None:
        """Comes before values are stored or handed on."""
        if self._unconfirmed_at is not None:
            with contextlib.suppress(NoReply, PortUnavailable):  # what it gave before it fell silent stands
                self._identity.verify(self._link, self._unconfirmed_at)
            if mix_up := self._identity.mix_up:
                raise MixUp(*mix_up.args)
            self._unconfirmed_at = None
        self._link.confirm()

    def _write(self, exchange: Exchange[T]) -> T:
        """It cannot be taken back, so the meter is vouched for beforehand."""
        self._identity.verify(self._urgent_link, self._begun_at)
        return self._link.ask(replace(exchange, connection=self._identity.connection))
