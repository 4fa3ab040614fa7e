"""Keeps a late reply from being credited to another request.

While a reply is owed, no other request whose reply would look the same goes out. It is owed until it is heard, or
until it is two timeouts late. With no configured timeout the meter may also be steadily slow, so the line holds out
for as long as it takes to show that.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from agent.bus.waits import LONGEST_LAG, Waits
from agent.errors import BadReply
from agent.protocols.exchange import Exchange

_LATE_TIMEOUTS = 2
_MOST_SILENT_REQUESTS = 256


class Sent(NamedTuple):
    exchange: Exchange[Any]
    meter: str
    at: float  # monotonic
    patience: float


@dataclass
class _Debt:
    """The replies that are owed for one request and its repeats."""

    last: Sent
    sent_at: list[float] = field(default_factory=list)
    replies: int = 0
    may_repeat: bool = True
    if_slow_until: float = 0.0
    heard: bytes = b""

    @property
    def until(self) -> float:
        return max(self.last.at + (1 + _LATE_TIMEOUTS) * self.last.patience, self.if_slow_until)

    @property
    def if_slowest_until(self) -> float:
        return self.last.at + self.last.patience + LONGEST_LAG


class LateReplies:
    def __init__(self, waits: Waits) -> None:
        self._waits = waits
        self._debts: dict[Hashable, _Debt] = {}
        self._silent_since: dict[bytes, float] = {}

    def clear_at(self, exchange: Exchange[Any]) -> float:
        """The monotonic time from which its reply could not be confused."""
        debt = self._debts.get(exchange.shape)
        return 0.0 if debt is None or (debt.may_repeat and _is_repeat(debt, exchange)) else debt.until

    def slow_reply_due(self, meter: str) -> float:
        """Until this monotonic time a silent meter may yet prove to be only slow."""
        return max((debt.if_slow_until for debt in list(self._debts.values()) if debt.last.meter == meter), default=0.0)

    def note_new_connection(self) -> None:
        self._silent_since.clear()

    def note_silence(self, sent: Sent) -> None:
        debt = self._charge(sent)
        self._waits.suspects.discard(sent.meter)
        if self._waits.is_learning:
            if len(self._silent_since) > _MOST_SILENT_REQUESTS:
                self._silent_since.clear()
            # A slow meter's first reply gives it away, so a dead one holds up the others only once.
            first = self._silent_since.setdefault(sent.exchange.request, sent.at)
            debt.if_slow_until = first + self._waits.usual + max(sent.patience, LONGEST_LAG)

    def note_reply(self, sent: Sent, now: float, lag: float) -> None:
        self._silent_since.pop(sent.exchange.request, None)
        if self._debts and len((debt := self._charge(sent)).sent_at) > 1:
            # It may be an earlier request's. Then the next comes as much later as that request's repeat did.
            first, second = debt.sent_at[:2]
            debt.if_slow_until = now + second - first + sent.patience if self._waits.is_learning else 0.0
            debt.may_repeat = False  # one more repeat would only pass the doubt on
            self._pay(debt)
            return
        self._waits.note_lag(sent.meter, lag)
        self._debts.pop(sent.exchange.shape, None)
        for shape, debt in list(self._debts.items()):
            if debt.last.meter == sent.meter:
                debt.if_slow_until = 0.0  # a steadily slow meter answers in order
            if now > self._forgotten_at(debt):
                del self._debts[shape]

    def note_refusal(self, sent: Sent, now: float, lag: float) -> None:
        """It does not say what it refuses, so it is this request's only if the meter owes nothing else."""
        own = [debt for debt in self._debts.values() if debt.last.meter == sent.meter and debt.until > sent.at]
        if any(not _is_repeat(debt, sent.exchange) for debt in own):
            self._charge(sent)
        else:
            self.note_reply(sent, now, lag)

    def overhear(self, stray: bytes) -> None:
        """Bytes that were not taken for a reply."""
        for debt in list(self._debts.values()):
            exchange = debt.last.exchange
            heard = (debt.heard + stray).replace(exchange.request, b"")  # an echo can pass for a reply
            while (end := _end_of_reply(exchange, heard)) and self._debts.get(exchange.shape):
                heard, debt.may_repeat = heard[end:], False
                self._waits.note_late_reply(debt.last.meter)
                debt.if_slow_until = debt.if_slowest_until if self._waits.is_learning else 0.0
                self._pay(debt)
            debt.heard = heard[-exchange.reply_size :]

    def _charge(self, sent: Sent) -> _Debt:
        debt = self._debts.get(sent.exchange.shape)
        if debt is None or not _is_repeat(debt, sent.exchange) or sent.at >= self._forgotten_at(debt):
            debt = self._debts[sent.exchange.shape] = _Debt(sent)
        reach = self._forgotten_at(debt) - debt.last.at
        recent = [at for at in debt.sent_at if at > sent.at - reach]
        debt.replies = max(0, debt.replies - (len(debt.sent_at) - len(recent)))
        debt.last, debt.sent_at, debt.may_repeat = sent, [*recent, sent.at], True
        return debt

    def _forgotten_at(self, debt: _Debt) -> float:
        may_be_slow = self._waits.is_learning and debt.may_repeat
        return max(debt.until, debt.if_slowest_until) if may_be_slow else debt.until

    def _pay(self, debt: _Debt) -> None:
        debt.replies += 1
        if debt.replies >= len(debt.sent_at):
            del self._debts[debt.last.exchange.shape]
            self._silent_since.pop(debt.last.exchange.request, None)


def _is_repeat(debt: _Debt, exchange: Exchange[Any]) -> bool:
    return debt.last.exchange.request == exchange.request


def _end_of_reply(exchange: Exchange[Any], heard: bytes) -> int:
    """Zero if there is none."""
    try:
        frame = exchange.find(heard)
    except BadReply:  # a refusal, which may be another request's
        return 0
    return frame.offset + exchange.reply_size if frame else 0
