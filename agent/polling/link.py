"""A driver's way to its meter. Each `ask` takes the bus, tries, retries, and checks which meter answered."""

import contextlib
import math
import threading
from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

from tenacity import Retrying, retry_if_exception_type, stop_after_attempt, wait_exponential, wait_random

from agent.bus import attribution
from agent.bus.bus import Bus, Priority
from agent.errors import (
    BadReply,
    Cancelled,
    ExchangeFailure,
    MixUp,
    NoReply,
    PortUnavailable,
    Reconnected,
    TooLate,
    Unproved,
)
from agent.polling.identity import MOST_RECONNECTS, IdentityCheck
from agent.protocols.exchange import Exchange, T

POLL_ATTEMPTS = 4
_NEVER = -math.inf
_BACKOFF = wait_exponential(multiplier=0.1, max=10) + wait_random(0, 0.05)
_LISTEN_EVERY = 0.2


class MeterLink:
    """The link of one command or download. It takes the bus for each exchange, and leaves it free while it waits."""

    def __init__(
        self, bus: Bus, identity: IdentityCheck, priority: Priority, attempts: int, cancelled: threading.Event
    ) -> None:
        self.attempts = attempts
        self.clock = bus.clock
        self._bus = bus
        self._line = bus.line
        self._identity = identity
        self._meter_id = identity.meter_id
        self._priority = priority
        self._cancelled = cancelled
        # Nothing in a download shows that wires were traded, so the meter must name itself anew, first and last.
        self._identify_after = self.clock.monotonic()
        self._holds_bus = self._is_identifying = self._has_listened_on = False
        self._connections: set[int] = set()  # that the last value may have come over
        # What `confirm` has yet to check: the time of the last value, and the exchanges on a shared line.
        self._last_value_at: float | None = None
        self._unconfirmed: dict[Hashable, Exchange[Any]] = {}
        self._listen_until = 0.0
        self._has_heard_look_alike = False

    def ask(self, exchange: Exchange[T]) -> T:
        """Return the reply's value, provided that this meter has named itself on the connection that brought it."""
        if exchange.deadline is not None:
            return self._write(exchange)
        if self._is_identifying or not self._identity.can_be_mixed_up:
            return self._retry(exchange)
        if self._identity.mix_up:  # It may be put right at any moment, such as just after the value.
            self.verify_identity()
        for _ in range(MOST_RECONNECTS):
            value, connection = self._retry(exchange), self._connection
            self.verify_identity(self._identify_after)
            if self._identity.accepts_value_from(connection):
                self._last_value_at = self.clock.monotonic()
                return value
        raise Unproved("the connection is lost after every reply, so the replies may be another meter's")

    def pause(self, seconds: float) -> None:
        """Wait without the bus. Raise Cancelled as soon as the work is cancelled."""
        if self.clock.wait(self._cancelled, seconds):
            raise Cancelled("the command was cancelled")

    def confirm(self) -> None:
        """Raise if what was read may be another meter's or another master's. Call this before values are used."""
        if self._last_value_at is not None:
            with contextlib.suppress(NoReply, PortUnavailable):  # What it gave before it fell silent stands.
                self.verify_identity(self._last_value_at)
            if mix_up := self._identity.mix_up:
                raise MixUp(*mix_up.args)
            self._last_value_at = None
        if self._unconfirmed:  # A gateway's second master shows only after its first reply.
            with self._bus.lock.held(self._priority):
                self._line.listen(max(0.0, self._listen_until - self.clock.monotonic()))
                self._look_for_second_master()
            self._unconfirmed.clear()
        if self._has_heard_look_alike:
            raise Unproved(f"a second master began to ask {self._meter_id} the same, so nothing is used. Try again")

    def identify(self, after: float = _NEVER) -> None:
        """Ask the meter who it is, unless it has said so lately, and after that monotonic time."""
        if self._identity.is_fresh(after):
            return
        asked_at, self._is_identifying = self.clock.monotonic(), True
        self._connections.clear()
        try:
            nameplate = self._identity.driver.identify(self)
        finally:
            self._is_identifying = False
        self._identity.admit(nameplate, asked_at, self._connection)

    def verify_identity(self, after: float = _NEVER) -> None:
        """Raise unless the meter that answers now may be taken for the configured one."""
        identity = self._identity
        if not identity.can_be_mixed_up:
            return
        is_known = identity.has_known_serial
        try:
            self.identify(after if is_known else _NEVER)
        except (NoReply, BadReply):
            if is_known or identity.mix_up or identity.nameplate is None:
                raise
            identity.admit_unnamed()

    @property
    def _connection(self) -> int | None:
        """The one connection that brought the last value. None if its proof was spread over several."""
        return next(iter(self._connections)) if len(self._connections) == 1 else None

    def _write(self, exchange: Exchange[T]) -> T:
        """Send a timed write. It cannot be taken back, so the identity is checked beforehand."""

        def write_to_this_meter() -> T:
            self.verify_identity(self._identify_after)
            return self._retry(replace(exchange, connection=self._identity.connection))

        usual, self._priority = self._priority, Priority.TIMED
        try:
            with contextlib.suppress(Reconnected):  # A gateway may have hung up in the idle minute.
                return write_to_this_meter()
            return write_to_this_meter()
        finally:
            self._priority = usual

    def _retry(self, exchange: Exchange[T]) -> T:
        """Try until a reply is good or the attempts are used up, with a growing pause between them."""
        if exchange.may_go_unanswered:
            return self._try_in_turn(exchange)
        try:
            return self._retrying(lambda: self._try_in_turn(exchange))
        except NoReply as failure:
            if self._proves_slow():
                return self._retry(exchange)
            raise NoReply(f"{self._meter_id} did not answer {self._effort}") from failure
        except BadReply as failure:
            raise type(failure)(f"{self._meter_id} gave no good reply {self._effort}: {failure}") from failure

    @property
    def _effort(self) -> str:
        """What was tried, for the message of a failure."""
        attempts = "1 attempt" if self.attempts == 1 else f"{self.attempts} attempts"
        return f"in {attempts} on {self._bus.port}"

    @cached_property
    def _retrying(self) -> Retrying:
        return Retrying(
            retry=retry_if_exception_type(ExchangeFailure),
            stop=stop_after_attempt(self.attempts),
            wait=_BACKOFF,
            sleep=self.pause,
            reraise=True,
        )

    def _try_in_turn(self, exchange: Exchange[T]) -> T:
        """Take the bus for one attempt, and note what `confirm` must check."""
        try:
            self._take_bus(exchange)
            value = self._try(exchange)
            if self._line.hears_unasked_frames:
                self._look_for_second_master()
            elif self._line.may_be_shared and not (exchange.is_unmistakable or exchange.is_crucial):
                self._unconfirmed[exchange.shape] = exchange
                self._listen_until = self.clock.monotonic() + attribution.queueing(self._line, exchange)
            return value
        finally:
            self._release_bus()

    def _try(self, exchange: Exchange[T]) -> T:
        """Make one attempt on the bus that is held. It takes several exchanges if the reply must be proved ours."""
        if not self._is_identifying:
            self._connections.clear()
        value = attribution.ask(self._line, exchange, self._meter_id, partial(self._lend_bus, exchange))
        self._connections.add(self._line.connections)
        return value

    def _lend_bus(self, exchange: Exchange[Any]) -> None:
        """Note the last exchange's connection, and let others have the bus in a proof. They may open the port anew."""
        self._connections.add(self._line.connections)
        self._take_bus(exchange)

    def _take_bus(self, exchange: Exchange[Any]) -> None:
        """Queue for the bus, and keep it only once the line is ready for this exchange."""
        line = self._line
        while True:
            self._release_bus()
            self.pause(min(max(0.0, line.ready_at(exchange) - self.clock.monotonic()), _LISTEN_EVERY))
            self._bus.lock.take(self._priority)
            self._holds_bus = True
            # Either may have changed while another thread had the bus.
            if not self._cancelled.is_set() and line.ready_at(exchange) <= self.clock.monotonic():
                return
            line.listen()  # The reply that holds us up may have come.

    def _release_bus(self) -> None:
        if self._holds_bus:
            self._holds_bus = False
            self._bus.lock.release()

    def _look_for_second_master(self) -> None:
        self._has_heard_look_alike |= any(map(self._line.has_heard_look_alike, self._unconfirmed.values()))

    def _proves_slow(self) -> bool:
        """Listen on, once, for a meter that has never been heard. Return True if it answers late after all."""
        line, meter = self._line, self._meter_id
        if self._has_listened_on:
            return False
        while not line.has_heard(meter):
            if not line.may_yet_answer(meter):
                return False
            self.pause(_LISTEN_EVERY)
            with self._bus.lock.held(self._priority):
                line.listen()
        self._has_listened_on = True
        return line.has_answered_late(meter)


class Resting(TooLate):
    """A poll needs an exchange that the meter's rest rule forbids before `until`."""

    def __init__(self, until: float, rest: float, failure: NoReply | BadReply | None = None) -> None:
        self.until = until
        self.rest = rest
        self.failure = failure


class PollLink(MeterLink):
    """The link of one scheduled poll. The poller holds the bus for its whole sweep, so this link never waits."""

    def __init__(
        self,
        bus: Bus,
        identity: IdentityCheck,
        attempts: int,
        stopping: threading.Event,
        errors: Counter[str],
        on_exchange: Callable[[float], None],
    ) -> None:
        """`attempts` holds until the meter has answered. `on_exchange` is told how long each exchange can take."""
        super().__init__(bus, identity, Priority.POLL, attempts, stopping)
        # If wires are traded while the port stays open, the counter jumps, and the meter is then asked who it is.
        self._identify_after = _NEVER
        self._errors = errors
        self._on_exchange = on_exchange

    def _retry(self, exchange: Exchange[T]) -> T:
        """Try again at once. If the meter must rest first, raise Resting, so that the sweep goes on meanwhile."""
        line, attempts_left = self._line, self.attempts
        while True:
            self._take_bus(exchange)
            if exchange.rest_key and line.rested_at(exchange) > self.clock.monotonic():
                raise Resting(line.rested_at(exchange), line.rest_after(exchange))
            try:
                value = self._try(exchange)
            except (NoReply, BadReply) as failure:
                self._errors[failure.code] += 1
                if exchange.rest_key:
                    raise Resting(line.rested_at(exchange), line.rest_after(exchange), failure) from failure
                attempts_left -= 1
                if not attempts_left or isinstance(failure, Unproved):  # A failed proof has had dozens.
                    raise
            else:
                self.attempts = POLL_ATTEMPTS
                return value

    def _take_bus(self, exchange: Exchange[Any]) -> None:
        """Keep the bus, unless a timed write is waiting for it."""
        lock = self._bus.lock
        if lock.is_wanted(Priority.TIMED):
            lock.release()
            lock.take(Priority.POLL)
        if self._cancelled.is_set():
            raise Cancelled("the agent is stopping")
        self._on_exchange(self._line.timeout(exchange, self._meter_id))
