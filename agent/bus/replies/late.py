"""Keeps a late reply from being credited to another request.

While a reply is owed, no other request whose reply would look the same goes out. It is owed until it is heard, whole
or recognisably damaged, or until it is two timeouts late, or as late as an earlier reply has proved to be. With no
configured timeout the line also holds out after mere silence, for as long as it takes to show that a meter is slow.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from agent.bus.replies.filters import IDLE_NOISE
from agent.bus.replies.timeouts import LONGEST_LAG, AdaptiveTimeout
from agent.bus.replies.unasked import reply_in
from agent.clock import Clock
from agent.protocols.exchange import Exchange

_LATE_TIMEOUTS = 2
_MOST_SILENT_REQUESTS = 256
_SLOWEST_LINK = 3 * LONGEST_LAG  # A reply that never came casts doubt for this long.
_RUN_MEMORY = 120.0  # seconds, which is above the gap between the probes of an offline meter
# Late replies in a row that make a steady lag. While a wait is being learnt, each attempt of a command gives one.
_STEADY, _STEADY_WHILE_LEARNING = 3, 7


class Sent(NamedTuple):
    """A request that has gone out."""

    exchange: Exchange[Any]
    meter: str
    at: float  # monotonic
    timeout: float


@dataclass
class _Debt:
    """The replies that are owed for one request and its repeats."""

    last: Sent
    sent_at: list[float] = field(default_factory=list)
    replies: int = 0
    damaged: int = 0
    may_repeat: bool = True  # whether the same request may go out again meanwhile
    if_slow_until: float = 0.0  # when the replies will have come, if the meter is only slow
    heard: bytes = b""  # the last stray bytes, which may be part of a reply

    @property
    def until(self) -> float:
        """The monotonic time until which look-alike requests are held back."""
        return max(self.last.at + (1 + _LATE_TIMEOUTS) * self.last.timeout, self.if_slow_until)

    @property
    def is_accounted_for(self) -> bool:
        """Whether every reply came, though some were damaged. It takes a good one to tell those from mere noise."""
        return self.replies > 0 and self.replies + self.damaged >= len(self.sent_at)

    @property
    def if_slowest_until(self) -> float:
        return self.last.at + self.last.timeout + LONGEST_LAG

    def came_as_damaged_copy_of(self, reply: bytes) -> bool:
        """Whether the only reply that is owed has come after all, as half of its repeat's reply was heard then.

        Noise makes no such half, unless an idle line or a damaged echo could make the same bytes.
        """
        middle, request = len(reply) // 2, self.last.exchange.request
        halves = [half for half in (reply[:middle], reply[middle:]) if half.strip(IDLE_NOISE) and half not in request]
        return len(self.sent_at) == 1 and any(half in self.heard for half in halves)


class _LateRun(NamedTuple):
    """A meter's late replies in a row."""

    length: int = 0
    last_at: float = 0.0


class LateReplies:
    """The replies that one line's meters still owe. The line tells it how each request ended."""

    def __init__(self, timeouts: AdaptiveTimeout, clock: Clock) -> None:
        self._clock = clock
        self._timeouts = timeouts
        self._debts: dict[Hashable, _Debt] = {}  # by shape
        self._silent_since: dict[bytes, float] = {}  # by request
        self._given_up: dict[tuple[str, Hashable], Sent] = {}  # the latest, by meter and shape
        self._proved_at: dict[str, float] = {}  # by meter
        self._late_runs: dict[str, _LateRun] = {}  # by meter

    def clear_at(self, exchange: Exchange[Any]) -> float:
        """The monotonic time from which the exchange's reply could not be confused with one that is owed."""
        debt = self._debts.get(exchange.shape)
        return 0.0 if debt is None or (debt.may_repeat and _is_repeat(debt, exchange)) else debt.until

    def slow_reply_due(self, meter: str) -> float:
        """The monotonic time until which a silent meter may yet prove to be only slow."""
        return max((debt.if_slow_until for debt in list(self._debts.values()) if debt.last.meter == meter), default=0.0)

    def has_given_up_on(self, exchange: Exchange[Any]) -> bool:
        """Whether another request's look-alike reply never came, and may still be on its way over a very slow link."""
        owed = [debt.last for debt in self._debts.values() if not debt.is_accounted_for]
        since = self._clock.monotonic() - _SLOWEST_LINK
        return any(
            sent.at > max(since, self._proved_at.get(sent.meter, since))
            for sent in (*owed, *self._given_up.values())
            if sent.exchange.shape == exchange.shape and sent.exchange.request != exchange.request
        )

    def is_steadily_late(self, meter: str) -> bool:
        run = self._late_runs.get(meter, _LateRun())
        enough = _STEADY_WHILE_LEARNING if self._timeouts.is_learning else _STEADY
        return run.length >= enough and run.last_at > self._clock.monotonic() - _RUN_MEMORY

    def note_new_connection(self) -> None:
        self._silent_since.clear()

    def note_silence(self, sent: Sent) -> None:
        debt = self._charge(sent)
        self._timeouts.suspects.discard(sent.meter)
        if self._timeouts.is_learning:
            if len(self._silent_since) > _MOST_SILENT_REQUESTS:
                self._silent_since.clear()
            # A slow meter's first reply gives it away, so a dead one holds up the others only once.
            first = self._silent_since.setdefault(sent.exchange.request, sent.at)
            debt.if_slow_until = first + self._timeouts.usual + max(sent.timeout, LONGEST_LAG)

    def note_damage(self, sent: Sent) -> None:
        """Note that garbled bytes came in the silence. The reply stays owed, since they may have been noise."""
        if debt := self._debts.get(sent.exchange.shape):
            debt.damaged += 1

    def note_proof(self, meter: str) -> None:
        """End the doubt about the meter's missing replies. It answers in order, so they would have come by now."""
        self._proved_at[meter] = self._clock.monotonic()

    def note_reply(self, sent: Sent, now: float, lag: float, reply: bytes = b"") -> None:
        """Note a reply that came within the timeout. After a repeat, another may still be owed."""
        self._silent_since.pop(sent.exchange.request, None)
        owed = self._debts.get(sent.exchange.shape)
        if owed and _is_repeat(owed, sent.exchange) and owed.came_as_damaged_copy_of(reply):
            del self._debts[sent.exchange.shape]
        if self._debts and len((debt := self._charge(sent)).sent_at) > 1:
            # The reply may be an earlier request's. Then the next comes as much later as that request's repeat did.
            first, second = debt.sent_at[:2]
            debt.if_slow_until = now + second - first + sent.timeout
            debt.may_repeat = False  # One more repeat would only pass the doubt on.
            self._pay(debt)
            return
        self._timeouts.note_lag(sent.meter, lag)
        self._late_runs.pop(sent.meter, None)
        self._debts.pop(sent.exchange.shape, None)
        for shape, debt in list(self._debts.items()):
            if debt.last.meter == sent.meter:
                debt.if_slow_until = 0.0  # Even a steadily slow meter answers in order.
            if now > self._forgotten_at(debt):
                self._give_up(self._debts.pop(shape))

    def note_refusal(self, sent: Sent, now: float, lag: float) -> None:
        """Note a refusal. It names no request, so it is this one's only if the meter owes nothing else."""
        own = [debt for debt in self._debts.values() if debt.last.meter == sent.meter and debt.until > sent.at]
        if any(not _is_repeat(debt, sent.exchange) for debt in own):
            self._charge(sent)
        else:
            self.note_reply(sent, now, lag)

    def overhear(self, stray: bytes) -> list[bytes]:
        """Look through bytes that were not taken for a reply, and return the owed replies that end in them."""
        paid, now = [], self._clock.monotonic()
        for debt in list(self._debts.values()):
            exchange = debt.last.exchange
            heard = (debt.heard + stray).replace(exchange.request, b"")  # An echo can pass for a reply.
            while (reply := reply_in(exchange, heard)) and self._debts.get(exchange.shape):
                heard = heard.partition(reply)[2]
                paid.append(reply)
                self._note_late_reply(debt, now)
            debt.heard = heard[-exchange.reply_size :]
        return paid

    def _note_late_reply(self, debt: _Debt, now: float) -> None:
        meter = debt.last.meter
        self._timeouts.note_late_reply(meter)
        self._late_runs[meter] = _LateRun(self._late_runs.get(meter, _LateRun()).length + 1, now)
        lateness = LONGEST_LAG if self._timeouts.is_learning else min(now - debt.sent_at[debt.replies], LONGEST_LAG)
        debt.if_slow_until, debt.may_repeat = debt.last.at + debt.last.timeout + lateness, False
        self._pay(debt)

    def _charge(self, sent: Sent) -> _Debt:
        """Add a request to its shape's debt, and give up on the replies that are too old to come."""
        debt = self._debts.get(sent.exchange.shape)
        if debt is None or not _is_repeat(debt, sent.exchange) or sent.at >= self._forgotten_at(debt):
            if debt is not None:
                self._give_up(debt)
            debt = self._debts[sent.exchange.shape] = _Debt(sent)
        reach = self._forgotten_at(debt) - debt.last.at
        recent = [at for at in debt.sent_at if at > sent.at - reach]
        expired = [at for at in debt.sent_at if at <= sent.at - reach]
        if len(expired) > debt.replies:
            self._given_up[sent.meter, sent.exchange.shape] = sent._replace(at=expired[-1])
        debt.replies = max(0, debt.replies - len(expired))
        debt.last, debt.sent_at, debt.may_repeat = sent, [*recent, sent.at], True
        return debt

    def _give_up(self, debt: _Debt) -> None:
        if not debt.is_accounted_for:
            self._given_up[debt.last.meter, debt.last.exchange.shape] = debt.last

    def _forgotten_at(self, debt: _Debt) -> float:
        return max(debt.until, debt.if_slowest_until) if debt.may_repeat else debt.until

    def _pay(self, debt: _Debt) -> None:
        """Count one reply, and end the debt with the last."""
        debt.replies += 1
        if debt.replies >= len(debt.sent_at):
            del self._debts[debt.last.exchange.shape]
            self._silent_since.pop(debt.last.exchange.request, None)


def _is_repeat(debt: _Debt, exchange: Exchange[Any]) -> bool:
    return debt.last.exchange.request == exchange.request
