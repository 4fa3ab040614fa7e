"""Sends new and revised hours to the history topic: oldest first, each at least once.

Hours that a broker acknowledged on 3.1.1, but that the agent did not hear come back.

They were either refused or delivered through a write-only access list. So they do not hold up later hours, and are
sent once more as soon as the topic can be heard. Each meter's first such row is remembered, across restarts too.
"""

import heapq
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import islice, pairwise, takewhile

from agent.errors import TooLarge, Undelivered, Unheard, retry_pause
from agent.history.collect.bookkeeper import Bookkeeper
from agent.history.rows import as_published, as_row, row_fields, without_own_mean
from agent.history.rules.booking import Booking
from agent.history.store.books import Books, Unsent
from agent.history.store.database import LedgerUnavailable
from agent.history.store.ledger import Key
from agent.observation import Source
from agent.periods import HOUR
from agent.polling.meter import Meter
from agent.util.files import StateFile

_BATCH = 200
_RETRY = 30.0
_LOOK_AGAIN = 1.0

# Returns once the broker has passed the payload on, or False when the agent stops first. Raises Undelivered.
Deliver = Callable[[Meter, dict[str, object]], bool]


class Unconfirmed:
    def __init__(self, books: Books, state_file: StateFile | None) -> None:
        self._books = books
        self._state_file = state_file
        self._firsts: dict[str, tuple[int, int]] = {}  # an end and a channel
        for meter_id, note in state_file.read().items() if state_file else ():
            match note:
                case [int(end), int(channel)]:
                    self._firsts[meter_id] = (end, channel)

    def __contains__(self, meter_id: str) -> bool:
        return meter_id in self._firsts

    def add(self, meter_id: str, rows: Sequence[Unsent]) -> None:
        first = min((row.end, row.channel) for row in rows)
        self._firsts[meter_id] = min(first, self._firsts.get(meter_id, first))
        self._save()

    def first(self, meter: Meter, count: int) -> list[Unsent]:
        return list(islice(heapq.merge(*(self._rows(meter.id, channel) for channel in meter.driver.channels)), count))

    def confirm(self, meter_id: str, rows: Sequence[Unsent]) -> None:
        """No rows mean that none were left."""
        if rows:
            self._firsts[meter_id] = (rows[-1].end, rows[-1].channel + 1)
        else:
            del self._firsts[meter_id]
        self._save()

    def _rows(self, meter_id: str, channel: int) -> Iterator[Unsent]:
        first = self._firsts[meter_id]
        for booking in self._books.bookings((meter_id, channel), first[0] - 1):
            if as_published(booking) and (booking.end, channel) >= first:
                yield Unsent(0, booking.end, channel, was_sent=True)

    def _save(self) -> None:
        if self._state_file:
            self._state_file.write({meter_id: list(first) for meter_id, first in self._firsts.items()})


class HistoryFeed:
    def __init__(
        self,
        meters: Mapping[str, Meter],
        bookkeeper: Bookkeeper,
        deliver: Deliver,
        stopping: threading.Event,
        state_file: StateFile | None = None,
        gets_through: Callable[[], bool] = lambda: True,
    ) -> None:
        """`gets_through` says whether any message of the agent's is known to. If none is, a repeat proves nothing."""
        self._meters = meters
        self._books = bookkeeper.books
        self._deliver = deliver
        self._stopping = stopping
        self._gets_through = gets_through
        self._news = bookkeeper.subscribe()
        self._unconfirmed = Unconfirmed(self._books, state_file)
        self._due: set[str] = set()
        self._refused: dict[str, tuple[float, float]] = {}  # by meter: since when, and when to try again
        self._batches: dict[Key, int | None] = {}
        # Kept until it is written down, so that a full disk causes no endless repeats.
        self._acknowledged: tuple[str, Sequence[Unsent]] | None = None

    def run(self) -> None:
        while not self._stopping.is_set():
            try:
                self.deliver_all()
            except LedgerUnavailable:
                self._news.arrived.wait(_RETRY)
            else:
                self._news.arrived.wait(_LOOK_AGAIN if self._refused else None)

    def deliver_all(self) -> None:
        """The meters take turns, so that one's far past or refusal holds up nobody's last hour."""
        while True:
            self._due |= {meter_id for meter_id, _ in self._news.take()}
            self._due |= {meter_id for meter_id in self._refused if self._is_worth_a_retry(meter_id)}
            if not self._due:
                return
            for meter in [meter for meter in self._meters.values() if meter.id in self._due]:
                self._write_down()
                if not self._take_turn(meter):
                    return

    def _take_turn(self, meter: Meter) -> bool:
        """Sends at most one message. False when the agent stops."""
        try:
            if unsent := self._next(meter):
                return self._send_new(meter, unsent)
            if meter.id in self._unconfirmed and self._is_worth_a_retry(meter.id):
                return self._send_again(meter)
        except Undelivered:
            self._put_off(meter.id)
        else:
            if meter.id not in self._unconfirmed:
                self._refused.pop(meter.id, None)
            elif meter.id not in self._refused:
                self._put_off(meter.id)
        self._due.remove(meter.id)
        return True

    def _send_new(self, meter: Meter, unsent: list[Unsent]) -> bool:
        try:
            if not self._send_first_of(meter, unsent):
                return False
        except Unheard:  # the next ones follow all the same, as the agent may only be unable to read
            self._unconfirmed.add(meter.id, unsent)
            self._put_off(meter.id)
        self._acknowledged = (meter.id, unsent)
        self._write_down()
        return True

    def _send_again(self, meter: Meter) -> bool:
        """One row finds out whether the rest would get through."""
        rows = self._unconfirmed.first(meter, 1 if meter.id in self._refused else _BATCH)
        if not self._send_first_of(meter, rows):
            return False
        self._unconfirmed.confirm(meter.id, rows)
        return True

    def _send_first_of(self, meter: Meter, unsent: list[Unsent]) -> bool:
        """Cuts the list down to what fits into a message."""
        while rows := self._rows(meter, unsent):
            try:
                is_sent = self._deliver(meter, {"rows": rows})
            except TooLarge:
                if len(unsent) == 1:
                    raise
                del unsent[len(unsent) // 2 :]
            else:
                self._refused.pop(meter.id, None)
                return is_sent
        return True

    def _put_off(self, meter_id: str) -> None:
        now = time.monotonic()
        since, _ = self._refused.get(meter_id, (now, now))
        self._refused[meter_id] = (since, now + retry_pause(now - since))

    def _is_worth_a_retry(self, meter_id: str) -> bool:
        _, retry_at = self._refused.get(meter_id, (0, 0))
        return time.monotonic() >= retry_at and (meter_id not in self._unconfirmed or self._gets_through())

    def _write_down(self) -> None:
        if self._acknowledged:
            self._books.mark_sent(*self._acknowledged)
            self._acknowledged = None

    def _next(self, meter: Meter) -> list[Unsent]:
        waiting: list[Unsent] = []
        for key in ((meter.id, channel) for channel in meter.driver.channels):
            own = self._books.unsent(key, _BATCH, self._batches.get(key))
            self._batches[key] = own[0].batch if own else None
            waiting += own
        waiting.sort()
        # A message is oldest first, and what was booked later waits for the next.
        rising = takewhile(lambda pair: pair[0].end <= pair[1].end, pairwise(waiting[:_BATCH]))
        return [*waiting[:1], *(later for _, later in rising)]

    def _rows(self, meter: Meter, unsent: Sequence[Unsent]) -> list[dict[str, object]]:
        found = {}
        for channel in {row.channel for row in unsent}:
            ends = [row.end for row in unsent if row.channel == channel]
            found[channel] = self._books.bookings_at((meter.id, channel), ends)
        rows = []
        for _, end, channel, was_sent in unsent:
            booking = found[channel].get(end)
            if booking is not None and as_published(booking):
                known = without_own_mean(booking, meter.driver.row_fields)
                rows.append(as_row(channel, booking, row_fields(booking, meter.driver.row_fields), meter.zone, **known))
            elif was_sent:  # it is taken back: all its values are null
                nothing = Booking(end - HOUR, end, end, Source.LIVE, None, None, 0, None, 0, False)
                rows.append(as_row(channel, nothing, meter.driver.row_fields, meter.zone))
        return rows
