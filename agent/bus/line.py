"""Carries one exchange at a time. The caller holds the bus's turn.

A reply is framed by its length and a deadline, never by pauses. After a request goes unanswered, no
other request whose reply would look the same goes out until the missing one is two timeouts late.
"""

import logging
import time
from collections import Counter
from collections.abc import Hashable
from typing import Any, NamedTuple

from agent.bus.chores import Chores
from agent.bus.connector import Connector
from agent.bus.local_echo import IDLE_NOISE, PROOFS_NEEDED, LocalEcho
from agent.bus.ports import Port
from agent.config.schema import BusSettings
from agent.errors import ExchangeFailure, Garbled, NoReply, PortUnavailable, TooLate
from agent.protocols.exchange import Exchange, T

trace = logging.getLogger("agent.trace")

_GAP_CHARACTERS = 3.5
_SILENCE_MARGIN = 1.05  # the meter's timer is not ours
_REST_FACTOR = 101  # an ЭХО wants more than 100 times the exchange
_FASTEST_RESTING_CHARACTER = 10 / 9600
_LATE_TIMEOUTS = 2
_MOST_NOISE = 1024
_NAP_MARGIN = 0.0004  # seconds
_OVERSLEEP = 0.00015
_TIME_FOR_CHORES = 0.001


class _Overdue(NamedTuple):
    repeatable: bytes | None  # the request that may go out meanwhile
    until: float


class Line:
    def __init__(self, settings: BusSettings) -> None:
        self.settings = settings
        self.connector = Connector(settings)
        self.chores = Chores()
        self.exchanges = 0
        self.errors: Counter[str] = Counter()
        self.busy_seconds = 0.0
        self._character = settings.bits_per_character / settings.baud
        self._gap = _GAP_CHARACTERS * self._character if settings.frame_gap is None else settings.frame_gap
        self._timeout = settings.timeout or (1.0 if settings.is_remote else 0.5)
        self._echo = LocalEcho(settings.local_echo)
        self._quiet_since = 0.0
        self._overdue: dict[Hashable, _Overdue] = {}
        self._resting_until: dict[Hashable, float] = {}

    def ready_at(self, exchange: Exchange[Any]) -> float:
        """The monotonic time before which `exchange` would only wait."""
        overdue = self._overdue.get(exchange.shape)
        late = overdue.until if overdue and overdue.repeatable != exchange.request else 0.0
        return max(late, self.rested_at(exchange))

    def rested_at(self, exchange: Exchange[Any]) -> float:
        return self._resting_until.get(exchange.rest_key, 0.0)

    def rest_after(self, exchange: Exchange[Any]) -> float:
        size = len(exchange.request) + exchange.reply_size
        return _REST_FACTOR * size * max(self._character, _FASTEST_RESTING_CHARACTER)

    def patience(self, exchange: Exchange[Any]) -> float:
        """Seconds from sending a request to giving up on its reply."""
        wire = (len(exchange.request) + exchange.reply_size) * self._character
        return wire + exchange.silence + self._timeout

    def open(self) -> Port:
        if (port := self.connector.port) is None:
            port = self.connector.open()
            self._echo = LocalEcho(self.settings.local_echo)  # it may be another adapter now
            self._quiet_since = time.monotonic()
        return port

    def exchange(self, exchange: Exchange[T]) -> T:
        started = time.monotonic()
        try:
            port = self.open()
            try:
                if exchange.echo_probe:
                    self._learn_echo(port, exchange.echo_probe)
                return exchange.decode(self._carry(port, exchange))
            except PortUnavailable as failure:
                self.connector.fail(failure)
                raise
        except ExchangeFailure as failure:
            self.errors[failure.code] += 1
            raise
        finally:
            self.busy_seconds += time.monotonic() - started

    def _learn_echo(self, port: Port, probe: Exchange[Any]) -> None:
        for _ in range(PROOFS_NEEDED):
            if not self._echo.known:
                self._carry(port, probe)

    def _carry(self, port: Port, exchange: Exchange[Any]) -> bytes:
        patience = self.patience(exchange)
        self._await_silence(port, exchange, patience)
        if exchange.deadline is not None and time.monotonic() > exchange.deadline:
            raise TooLate("the line was busy at the moment that mattered")
        port.write(exchange.request)
        sent = time.monotonic()
        self._trace(">", exchange.request)
        self.exchanges += 1
        self._quiet_since = sent + len(exchange.request) * self._character

        # After a repeated request, either of its replies may be the one still on its way.
        earlier = self._overdue.get(exchange.shape)
        is_repeat = earlier is not None and earlier.until > sent
        self._overdue[exchange.shape] = _Overdue(exchange.request, sent + (1 + _LATE_TIMEOUTS) * patience)
        self.chores.do()
        try:
            data = self._receive(port, exchange, sent + patience)
        finally:
            if exchange.rest_key is not None:
                self._resting_until[exchange.rest_key] = time.monotonic() + self.rest_after(exchange)
        if is_repeat:  # one more repeat would only pass the doubt on
            self._overdue[exchange.shape] = self._overdue[exchange.shape]._replace(repeatable=None)
        else:
            del self._overdue[exchange.shape]
        self.connector.confirm()
        return data

    def _await_silence(self, port: Port, exchange: Exchange[Any], patience: float) -> None:
        gap = max(self._gap, exchange.silence * _SILENCE_MARGIN)
        ready_at = self.ready_at(exchange)
        give_up = max(ready_at, time.monotonic()) + gap + 2 * patience
        if max(ready_at, self._quiet_since + gap) - time.monotonic() > _TIME_FOR_CHORES:
            self.chores.do()
        while True:
            wait = max(ready_at, self._quiet_since + gap) - time.monotonic()
            if stray := port.read(max(0.0, wait - _OVERSLEEP)):  # the last of it is spent awake
                self._quiet_since = time.monotonic()
                self._trace("?", stray)
                if self._quiet_since > give_up:
                    raise Garbled("the line never falls silent. Look for a second master or a missing bias")
            elif wait <= 0:
                return

    def _receive(self, port: Port, exchange: Exchange[Any], deadline: float) -> bytes:
        heard = b""
        try:
            while chunk := port.read(max(0.0, deadline - time.monotonic())):
                self._quiet_since = time.monotonic()
                heard += chunk
                if frame := self._echo.find_reply(exchange, heard):
                    return frame.data
                if len(heard) > _MOST_NOISE or self._quiet_since > deadline:
                    break
                # Sleeping through most of a reply is cheaper than waking for each byte of it.
                arrived = len(self._echo.without_echo(exchange.request, heard))
                nap = (exchange.reply_size - arrived - 1) * self._character - _NAP_MARGIN
                if arrived and nap > _NAP_MARGIN and not exchange.request.startswith(heard):
                    time.sleep(nap)
        finally:
            self._trace("<", heard)
        if heard.replace(exchange.request, b"", 1).strip(IDLE_NOISE):
            raise Garbled("the reply was garbled or cut short")
        raise NoReply("no reply")

    def _trace(self, direction: str, data: bytes) -> None:
        if trace.isEnabledFor(logging.DEBUG):
            trace.debug("%s %s %s", self.settings.port, direction, data.hex(" ").upper() or "(nothing)")
