"""Carries one exchange at a time: waits for silence, sends the request, and finds its reply among what is heard.

A reply is framed by its length and a deadline, never by pauses.
"""

import logging
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

from agent.bus.connector import Connector, OpenPort, open_port
from agent.bus.ports.diagnosis import explain_telnet
from agent.bus.ports.port import Port
from agent.bus.replies.filters import IDLE_NOISE, PROOFS_NEEDED, LocalEcho, without_heartbeats
from agent.bus.replies.late import LateReplies, Sent
from agent.bus.replies.timeouts import LONGEST_LAG, AdaptiveTimeout
from agent.bus.replies.unasked import UnaskedFrames
from agent.clock import Clock
from agent.errors import BadReply, ExchangeFailure, Garbled, NoReply, PortUnavailable, Reconnected, TooLate
from agent.language import Text
from agent.protocols import modbus
from agent.protocols.exchange import Exchange, Frame, T
from agent.protocols.recognition import frames_in
from agent.settings import BusSettings

if TYPE_CHECKING:
    from agent.bus.modems.dial_in import DialIn

trace = logging.getLogger("agent.trace")

_SILENCE_MARGIN = 1.05  # The meter's timer is not ours.
_REST_FACTOR = 101  # A meter with a rest rule wants more than 100 times the exchange.
_FASTEST_RESTING_CHARACTER = 10 / 9600
_MOST_NOISE = 1024
_MODEM_REDIALS = 600.0  # seconds between hang-ups on a modem whose meters stay silent, as each call is paid for
_SECOND_MASTER, _STEADY_LAG = Text("warning.second_master"), Text("warning.steady_lag")


class Line:
    """One serial line, whatever port leads to it. Whoever sends or listens holds the bus's lock.

    `timeouts`, `late_replies` and `unasked` are for this package alone. Everyone else asks the line's own methods.
    """

    def __init__(self, settings: BusSettings, clock: Clock, open_port: OpenPort = open_port) -> None:
        self.settings = settings
        self.clock = clock
        self.may_be_shared = settings.is_remote and not settings.is_dial_in  # with a gateway's other clients
        self.timeouts = AdaptiveTimeout(settings)
        self.late_replies = LateReplies(self.timeouts, clock)
        self.unasked = UnaskedFrames(clock)

        # The present connection has a number, which counts from 1.
        self.connections = 0
        self.opened_at = 0.0
        self.has_answered = False
        # The last reply came so many seconds after its request, and these bytes came with it.
        self.last_delay, self.last_surplus = 0.0, b""
        # The agent's state publishes these counts.
        self.exchanges = 0
        self.errors: Counter[str] = Counter()
        self.busy_seconds = 0.0

        self._connector = Connector(settings, clock, open_port)
        self._character = settings.bits_per_character / settings.baud  # seconds
        self._usual_gap = modbus.frame_gap(settings.baud, settings.bits_per_character)
        self._gap = self._usual_gap if settings.frame_gap is None else settings.frame_gap
        self._came_in_pieces = False  # The last reply did, as on a wire. A gateway hands one over whole.
        self._echo = LocalEcho(settings.local_echo)
        self._quiet_since = 0.0
        self._resting_until: dict[Hashable, float] = {}

    def ready_at(self, exchange: Exchange[Any]) -> float:
        """The monotonic time before which `exchange` would only wait."""
        return max(self.late_replies.clear_at(exchange), self.rested_at(exchange))

    def rested_at(self, exchange: Exchange[Any]) -> float:
        """The monotonic time at which the meter has rested from the last such exchange."""
        return self._resting_until.get(exchange.rest_key, 0.0)

    def rest_after(self, exchange: Exchange[Any]) -> float:
        """The seconds of rest that a meter with the rest rule needs after this exchange."""
        size = len(exchange.request) + exchange.reply_size
        return _REST_FACTOR * size * max(self._character, _FASTEST_RESTING_CHARACTER)

    def timeout(self, exchange: Exchange[Any], meter: str) -> float:
        """The seconds from sending a request to giving up on its reply."""
        return self.least_time(exchange) + self.timeouts.timeout(meter)

    def least_time(self, exchange: Exchange[Any]) -> float:
        """The seconds that the request and its reply take on the wire."""
        return (len(exchange.request) + exchange.reply_size) * self._character + exchange.silence

    def gap(self, exchange: Exchange[Any]) -> float:
        """The seconds of silence that must come before the request."""
        return max(self._gap, exchange.silence * _SILENCE_MARGIN)

    def warnings(self, meter: str = "") -> list[str]:
        """What is wrong with the line, as it bears on that meter."""
        warnings: list[str] = []
        if self.unasked.are_coming:
            warnings.append(_SECOND_MASTER)
        if self.late_replies.is_steadily_late(meter):
            warnings.append(_STEADY_LAG)
        if self.errors and self._connector.is_telnet:
            warnings.append(explain_telnet(self.settings.port))
        return warnings

    @property
    def hears_unasked_frames(self) -> bool:
        """Whether a second master is at work, or replies come later than any wait."""
        return self.unasked.are_coming

    def has_heard_look_alike(self, exchange: Exchange[Any]) -> bool:
        """Whether a frame that nobody asked for could have passed for this exchange's reply."""
        return self.unasked.could_pass_for(exchange)

    def has_heard(self, meter: str) -> bool:
        """Whether the meter has ever answered, in time or not."""
        return meter in self.timeouts.lags or self.has_answered_late(meter)

    def has_answered_late(self, meter: str) -> bool:
        return meter in self.timeouts.suspects

    def may_yet_answer(self, meter: str) -> bool:
        """Whether a meter that has not answered may still prove to be only slow."""
        return self.clock.monotonic() <= self.late_replies.slow_reply_due(meter)

    def is_silent(self, meter: str) -> bool:
        """Whether a meter that has not answered is silent, and not slow or drowned out."""
        is_slow = self.may_yet_answer(meter) or self.has_answered_late(meter)
        return not (is_slow or self.late_replies.is_steadily_late(meter) or self.hears_unasked_frames)

    @property
    def usual_timeout(self) -> float:
        """The seconds that a meter gets to answer, until it has shown that it needs more."""
        return self.timeouts.usual

    @property
    def slowest_lag(self) -> float | None:
        """The most seconds that a meter's last reply took beyond the wire's time. None before any reply."""
        return max(self.timeouts.lags.values(), default=None)

    def shorten_timeout(self, seconds: float) -> None:
        self.timeouts.usual = min(self.timeouts.usual, seconds)

    @property
    def is_open(self) -> bool:
        return self._connector.port is not None

    @property
    def reopens_at(self) -> float:
        """The monotonic time before which a port that has failed is not tried again."""
        return self._connector.retry_at

    @property
    def dial_in(self) -> "DialIn | None":
        """Where the line's modem calls, if it has one."""
        return self._connector.dial_in

    def diagnose(self, *addresses: int, reads: Sequence[bytes]) -> str | None:
        """Name the cause and its cure if the link itself is at fault. It may take seconds, and close the port.

        A gateway's mode is tried with these Modbus reads, sent to the silent meters' addresses.
        """
        return self._connector.diagnose(addresses, reads)

    def reopen_after_silence(self) -> None:
        """Close the port, as a half-open connection and a hung adapter sound just like silent meters.

        A connection that has never answered stays for long enough to show that it is only slow.
        """
        grace = _MODEM_REDIALS if self.settings.is_dial_in else LONGEST_LAG
        if self.has_answered or self.clock.monotonic() > self.opened_at + grace:
            self._connector.drop()

    def close(self) -> None:
        self._connector.close()

    def open(self) -> Port:
        if (port := self._connector.port) is None:
            port = self._connector.open()
            self._echo = LocalEcho(self.settings.local_echo)  # It may be another adapter now.
            self.late_replies.note_new_connection()
            self._quiet_since = self.opened_at = self.clock.monotonic()
            self.connections += 1
            self.has_answered = False
        return port

    def listen(self, seconds: float = 0.0) -> bytes:
        """Return what has come since the last exchange, and what comes in this time. Nothing is sent."""
        heard, until = b"", self.clock.monotonic() + seconds
        try:
            while port := self._connector.port:
                heard = heard[-_MOST_NOISE:] + self._take_strays(port, max(0.0, until - self.clock.monotonic()))
                if self.clock.monotonic() >= until:
                    return heard
        except PortUnavailable:
            self._connector.drop()  # The next exchange finds out whether the port is lost.
        self.clock.sleep(max(0.0, until - self.clock.monotonic()))
        return heard

    def exchange(self, exchange: Exchange[T], meter: str = "") -> T:
        """Make one exchange and return its value, on a new connection if the old one turns out to be gone."""
        started = self.clock.monotonic()
        try:
            if port := self._connector.port:
                try:
                    return self._ask(port, exchange, meter)
                except PortUnavailable:  # Gateways hang up when idle, and modems dial again.
                    self._connector.drop()
            port = self.open()
            try:
                return self._ask(port, exchange, meter)
            except PortUnavailable as failure:
                self._connector.fail(failure)
                raise
        except ExchangeFailure as failure:
            self.errors[failure.code] += 1
            raise
        finally:
            self.busy_seconds += self.clock.monotonic() - started

    def _ask(self, port: Port, exchange: Exchange[T], meter: str) -> T:
        """Carry the exchange. If its reply may equal its request, first find out whether the adapter echoes."""
        if exchange.echo_probe:
            for _ in range(PROOFS_NEEDED):
                if not self._echo.known:
                    self._carry(port, exchange.echo_probe, meter)
        return exchange.decode(self._carry(port, exchange, meter))

    def _carry(self, port: Port, exchange: Exchange[Any], meter: str) -> bytes:
        """Send the request and return its reply's data. Every outcome is noted, as a missing reply may yet come."""
        self._await_silence(port, exchange)
        if exchange.deadline is not None and self.clock.monotonic() > exchange.deadline:
            raise TooLate("the line was busy at the moment that mattered")
        if exchange.connection not in (None, self.connections):
            raise Reconnected("the port was opened anew at the moment that mattered")
        port.write(exchange.request)
        sent = Sent(exchange, meter, self.clock.monotonic(), self.timeout(exchange, meter))
        self._trace(">", exchange.request)
        self.exchanges += 1
        self.unasked.note_request(exchange)
        self._quiet_since = sent.at + len(exchange.request) * self._character
        earliest, late = sent.at + self.least_time(exchange), self.late_replies
        try:
            frame, heard = self._receive(port, exchange, earliest, sent.at + sent.timeout)
        except BadReply:
            late.note_refusal(sent, self._quiet_since, self._quiet_since - earliest)
            raise
        except PortUnavailable:
            late.note_silence(sent)
            raise
        finally:
            if exchange.rest_key is not None:
                self._resting_until[exchange.rest_key] = self.clock.monotonic() + self.rest_after(exchange)
        if frame is None:
            late.note_silence(sent)
            failure = self._failure(exchange.request, heard)
            if isinstance(failure, Garbled):
                late.note_damage(sent)
            raise failure
        reply = heard[frame.offset : frame.offset + exchange.reply_size]
        late.note_reply(sent, self._quiet_since, self._quiet_since - earliest, reply)
        self.has_answered = True
        self.last_delay, self.last_surplus = self._quiet_since - sent.at, heard[frame.offset + exchange.reply_size :]
        if len(heard) > exchange.reply_size:
            self._overhear(heard[: frame.offset] + self.last_surplus)
        self._connector.confirm()
        return frame.data

    def _failure(self, request: bytes, heard: bytes) -> NoReply | Garbled:
        """Tell silence from a garbled reply. A whole frame counts only if it is from the meter that was asked."""
        rest = heard.replace(request, b"", 1)
        frames = [frame for _, frame in frames_in(rest)]
        answer = [frame for frame in frames if frame[:2] == request[:2]][:1]
        self.unasked.overhear(heard, owed=self.late_replies.overhear(heard) + answer)
        for frame in frames:
            rest = rest.replace(frame, b"", 1)
        is_garbled = answer or rest.strip(IDLE_NOISE)
        return Garbled(Text("warning.garbled")) if is_garbled else NoReply(Text("warning.no_reply"))

    def _await_silence(self, port: Port, exchange: Exchange[Any]) -> None:
        gap, started = self.gap(exchange), self.clock.monotonic()
        while True:
            ready_at = self.ready_at(exchange)
            if not self._take_strays(port, max(0.0, max(ready_at, self._quiet_since + gap) - self.clock.monotonic())):
                return
            if self._quiet_since > max(ready_at, started) + gap + 2 * (self.least_time(exchange) + self.timeouts.usual):
                raise Garbled("the line never falls silent. Look for a second master or a missing bias")

    def _take_strays(self, port: Port, wait: float) -> bytes:
        if stray := port.read(wait):
            self._quiet_since = self.clock.monotonic()
            self._trace("?", stray)
            self._overhear(stray.replace(self.settings.heartbeat or b"", b""))
        return stray

    def _overhear(self, stray: bytes) -> None:
        self.unasked.overhear(stray, owed=self.late_replies.overhear(stray))

    def _receive(
        self, port: Port, exchange: Exchange[Any], earliest: float, deadline: float
    ) -> tuple[Frame | None, bytes]:
        """Read until the reply is whole or the deadline has passed. Return the reply, and all that was heard."""
        if self._came_in_pieces:
            self._sleep_almost(earliest + self._usual_gap - self.clock.monotonic())
        raw, heard, heartbeat, self._came_in_pieces = b"", b"", self.settings.heartbeat, False
        try:
            while chunk := port.read(max(0.0, deadline - self.clock.monotonic())):
                self._quiet_since = self.clock.monotonic()
                raw += chunk
                heard = without_heartbeats(raw, heartbeat, exchange) if heartbeat else raw
                if frame := self._echo.find_reply(exchange, heard):
                    return frame, heard
                if len(raw) > _MOST_NOISE or self._quiet_since > deadline:
                    break
                if arrived := self._echo.count_reply(exchange.request, heard):
                    self._came_in_pieces = True
                    self._sleep_almost((exchange.reply_size - arrived) * self._character)
        finally:
            self._trace("<", raw)
            if exchange.witness:
                exchange.witness(heard, self._quiet_since - earliest)
        return None, heard

    def _sleep_almost(self, until_last_byte: float) -> None:
        """Sleep through most of a reply, which is cheaper than waking for each byte of it."""
        if (nap := until_last_byte - 0.8 * self._character) > self._gap:
            self.clock.sleep(nap)

    def _trace(self, direction: str, data: bytes) -> None:
        if trace.isEnabledFor(logging.DEBUG):
            trace.debug("%s %s %s", self.settings.label, direction, data.hex(" ").upper() or "(nothing)")
