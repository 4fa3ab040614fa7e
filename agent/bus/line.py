"""Carries one exchange at a time. The caller holds the bus's turn.

A reply is framed by its length and a deadline, never by pauses.
"""

import logging
import time
from collections import Counter
from collections.abc import Hashable
from typing import Any

from agent.bus.connector import Connector
from agent.bus.late_replies import LateReplies, Sent
from agent.bus.local_echo import IDLE_NOISE, PROOFS_NEEDED, LocalEcho
from agent.bus.ports import Port
from agent.bus.waits import Waits
from agent.config.schema import BusSettings
from agent.errors import BadReply, ExchangeFailure, Garbled, NoReply, PortUnavailable, TooLate
from agent.protocols import modbus
from agent.protocols.exchange import Exchange, Frame, T

trace = logging.getLogger("agent.trace")

_SILENCE_MARGIN = 1.05  # the meter's timer is not ours
_REST_FACTOR = 101  # an ЭХО wants more than 100 times the exchange
_FASTEST_RESTING_CHARACTER = 10 / 9600
_MOST_NOISE = 1024


class Line:
    def __init__(self, settings: BusSettings) -> None:
        self.settings = settings
        self.connector = Connector(settings)
        self.waits = Waits(settings)
        self.late_replies = LateReplies(self.waits)
        self.exchanges = 0
        self.errors: Counter[str] = Counter()
        self.busy_seconds = 0.0
        self._character = settings.bits_per_character / settings.baud
        self._usual_gap = modbus.frame_gap(settings.baud, settings.bits_per_character)
        self._gap = self._usual_gap if settings.frame_gap is None else settings.frame_gap
        self._came_in_pieces = False  # the last reply, as on a wire. A gateway hands one over whole.
        self._echo = LocalEcho(settings.local_echo)
        self._quiet_since = 0.0
        self._resting_until: dict[Hashable, float] = {}

    def ready_at(self, exchange: Exchange[Any]) -> float:
        """The monotonic time before which `exchange` would only wait."""
        return max(self.late_replies.clear_at(exchange), self.rested_at(exchange))

    def rested_at(self, exchange: Exchange[Any]) -> float:
        return self._resting_until.get(exchange.rest_key, 0.0)

    def rest_after(self, exchange: Exchange[Any]) -> float:
        size = len(exchange.request) + exchange.reply_size
        return _REST_FACTOR * size * max(self._character, _FASTEST_RESTING_CHARACTER)

    def patience(self, exchange: Exchange[Any], meter: str) -> float:
        """Seconds from sending a request to giving up on its reply."""
        return self._least_time(exchange) + self.waits.timeout(meter)

    def open(self) -> Port:
        if (port := self.connector.port) is None:
            port = self.connector.open()
            self._echo = LocalEcho(self.settings.local_echo)  # it may be another adapter now
            self.late_replies.note_new_connection()
            self._quiet_since = time.monotonic()
        return port

    def listen(self) -> None:
        """Takes in what has come since the last exchange, and sends nothing."""
        try:
            if self.connector.port is not None:
                self._take_strays(self.connector.port, 0.0)
        except PortUnavailable as failure:
            self.connector.fail(failure)

    def exchange(self, exchange: Exchange[T], meter: str = "") -> T:
        started = time.monotonic()
        try:
            port = self.open()
            try:
                if exchange.echo_probe:
                    self._learn_echo(port, exchange.echo_probe, meter)
                return exchange.decode(self._carry(port, exchange, meter))
            except PortUnavailable as failure:
                self.connector.fail(failure)
                raise
        except ExchangeFailure as failure:
            self.errors[failure.code] += 1
            raise
        finally:
            self.busy_seconds += time.monotonic() - started

    def _least_time(self, exchange: Exchange[Any]) -> float:
        return (len(exchange.request) + exchange.reply_size) * self._character + exchange.silence

    def _learn_echo(self, port: Port, probe: Exchange[Any], meter: str) -> None:
        for _ in range(PROOFS_NEEDED):
            if not self._echo.known:
                self._carry(port, probe, meter)

    def _carry(self, port: Port, exchange: Exchange[Any], meter: str) -> bytes:
        self._await_silence(port, exchange)
        if exchange.deadline is not None and time.monotonic() > exchange.deadline:
            raise TooLate("the line was busy at the moment that mattered")
        port.write(exchange.request)
        sent = Sent(exchange, meter, time.monotonic(), self.patience(exchange, meter))
        self._trace(">", exchange.request)
        self.exchanges += 1
        self._quiet_since = sent.at + len(exchange.request) * self._character
        earliest, late = sent.at + self._least_time(exchange), self.late_replies
        try:
            frame, heard = self._receive(port, exchange, earliest, sent.at + sent.patience)
        except BadReply:
            late.note_refusal(sent, self._quiet_since, self._quiet_since - earliest)
            raise
        except PortUnavailable:
            late.note_silence(sent)
            raise
        finally:
            if exchange.rest_key is not None:
                self._resting_until[exchange.rest_key] = time.monotonic() + self.rest_after(exchange)
        if frame is None:
            late.note_silence(sent)
            late.overhear(heard)
            if heard.replace(exchange.request, b"", 1).strip(IDLE_NOISE):
                raise Garbled("the reply was garbled or cut short")
            raise NoReply("no reply")
        late.note_reply(sent, self._quiet_since, self._quiet_since - earliest)
        if len(heard) > exchange.reply_size:
            late.overhear(heard[: frame.offset] + heard[frame.offset + exchange.reply_size :])
        self.connector.confirm()
        return frame.data

    def _await_silence(self, port: Port, exchange: Exchange[Any]) -> None:
        gap = max(self._gap, exchange.silence * _SILENCE_MARGIN)
        started = time.monotonic()
        while True:
            ready_at = self.ready_at(exchange)
            if not self._take_strays(port, max(0.0, max(ready_at, self._quiet_since + gap) - time.monotonic())):
                return
            if self._quiet_since > max(ready_at, started) + gap + 2 * (self._least_time(exchange) + self.waits.usual):
                raise Garbled("the line never falls silent. Look for a second master or a missing bias")

    def _take_strays(self, port: Port, wait: float) -> bool:
        if stray := port.read(wait):
            self._quiet_since = time.monotonic()
            self._trace("?", stray)
            self.late_replies.overhear(stray)
        return bool(stray)

    def _receive(
        self, port: Port, exchange: Exchange[Any], earliest: float, deadline: float
    ) -> tuple[Frame | None, bytes]:
        if self._came_in_pieces:
            self._sleep_almost(earliest + self._usual_gap - time.monotonic())
        heard, self._came_in_pieces = b"", False
        try:
            while chunk := port.read(max(0.0, deadline - time.monotonic())):
                self._quiet_since = time.monotonic()
                heard += chunk
                if frame := self._echo.find_reply(exchange, heard):
                    return frame, heard
                if len(heard) > _MOST_NOISE or self._quiet_since > deadline:
                    break
                if arrived := self._echo.count_reply(exchange.request, heard):
                    self._came_in_pieces = True
                    self._sleep_almost((exchange.reply_size - arrived) * self._character)
        finally:
            self._trace("<", heard)
            if exchange.witness:
                exchange.witness(heard, self._quiet_since - earliest)
        return None, heard

    def _sleep_almost(self, until_last_byte: float) -> None:
        """Sleeping through most of a reply is cheaper than waking for each byte of it."""
        if (nap := until_last_byte - 0.8 * self._character) > self._gap:
            time.sleep(nap)

    def _trace(self, direction: str, data: bytes) -> None:
        if trace.isEnabledFor(logging.DEBUG):
            trace.debug("%s %s %s", self.settings.port, direction, data.hex(" ").upper() or "(nothing)")
