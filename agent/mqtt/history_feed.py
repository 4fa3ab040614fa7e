"""Sends new and revised hours to the history topic: oldest first, each at least once.

Hours that a broker acknowledged on 3.1.1, but that the agent did not hear come back.

They were either refused or delivered through a write-only access list. So they do not hold up later hours, and are
sent once more as soon as the topic can be heard. Each meter's first such row is remembered, across restarts too.
"""

import heapq
from collections.abc import Iterator, Sequence
from itertools import islice, pairwise, takewhile

from agent.errors import TooLarge, Undelivered, Unheard, retry_pause
from agent.history.collect.bookkeeper import Bookkeeper, ChangeFeed
from agent.history.rows import as_published, as_row, row_fields, without_own_mean
from agent.history.rules.booking import Booking
from agent.history.store.books import Books, Unsent
from agent.history.store.database import LedgerUnavailable
from agent.history.store.ledger import Key
from agent.meters.info import MeterInfo
from agent.mqtt.client.connection import Connection
from agent.mqtt.topics import Topics
from agent.observation import Source
from agent.periods import HOUR
from agent.util.files import StateFile
from agent.util.strict_json import encode
from agent.util.troubles import Troubles

_BATCH = 200
_RETRY = 30.0
_LOOK_AGAIN = 1.0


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

    def first(self, meter: MeterInfo, count: int) -> list[Unsent]:
        return list(islice(heapq.merge(*(self._rows(meter.id, channel) for channel in meter.channels)), count))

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
    """The job that sends the books' unsent hours."""

    def __init__(
        self, bookkeeper: Bookkeeper, connection: Connection, topics: Topics, state_file: StateFile, troubles: Troubles
    ) -> None:
        self.changes = ChangeFeed()
        self._meters = bookkeeper.meters
        self._books = bookkeeper.books
        self._connection = connection
        self._topics = topics
        self._troubles = troubles
        self._unconfirmed = Unconfirmed(self._books, state_file)
        self._due: set[str] = set()
        self._refused: dict[str, tuple[float, float]] = {}  # by meter: since when, and when to try again
        self._batches: dict[Key, int | None] = {}
        # Kept until it is written down, so that a full disk causes no endless repeats.
        self._acknowledged: tuple[str, Sequence[Unsent]] | None = None

    def run(self) -> float | None:
        try:
            self._deliver_all()
        except LedgerUnavailable:
            return _RETRY
        return _LOOK_AGAIN if self._refused else None

    def _deliver_all(self) -> None:
        """The meters take turns, so that one's far past or refusal holds up nobody's last hour."""
        while True:
            self._due |= {meter_id for meter_id, _ in self.changes.take()}
            self._due |= {meter_id for meter_id in self._refused if self._is_worth_a_retry(meter_id)}
            if not self._due:
                return
            for meter in [meter for meter in self._meters.values() if meter.id in self._due]:
                self._write_down()
                if not self._take_turn(meter):
                    return

    def _take_turn(self, meter: MeterInfo) -> bool:
        """Sends at most one message. False when the broker is away."""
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

    def _send_new(self, meter: MeterInfo, unsent: list[Unsent]) -> bool:
        try:
            if not self._send_first_of(meter, unsent):
                return False
        except Unheard:  # the next ones follow all the same, as the agent may only be unable to read
            self._unconfirmed.add(meter.id, unsent)
            self._put_off(meter.id)
        self._acknowledged = (meter.id, unsent)
        self._write_down()
        return True

    def _send_again(self, meter: MeterInfo) -> bool:
        """One row finds out whether the rest would get through."""
        rows = self._unconfirmed.first(meter, 1 if meter.id in self._refused else _BATCH)
        if not self._send_first_of(meter, rows):
            return False
        self._unconfirmed.confirm(meter.id, rows)
        return True

    def _send_first_of(self, meter: MeterInfo, unsent: list[Unsent]) -> bool:
        """Cuts the list down to what fits into a message."""
        while rows := self._rows(meter, unsent):
            try:
                is_sent = self._connection.offer(self._topics.history(meter.id), encode({"rows": rows}))
            except TooLarge:
                if len(unsent) == 1:
                    raise
                del unsent[len(unsent) // 2 :]
            else:
                self._refused.pop(meter.id, None)
                return is_sent
        return True

    def _put_off(self, meter_id: str) -> None:
        now = self._connection.clock.monotonic()
        since, _ = self._refused.get(meter_id, (now, now))
        self._refused[meter_id] = (since, now + retry_pause(now - since))

    def _is_worth_a_retry(self, meter_id: str) -> bool:
        _, retry_at = self._refused.get(meter_id, (0, 0))
        return self._connection.clock.monotonic() >= retry_at and (
            meter_id not in self._unconfirmed or self._connection.gets_through()
        )

    def _write_down(self) -> None:
        if self._acknowledged:
            self._books.mark_sent(*self._acknowledged)
            self._acknowledged = None

    def _next(self, meter: MeterInfo) -> list[Unsent]:
        waiting: list[Unsent] = []
        for key in ((meter.id, channel) for channel in meter.channels):
            own = self._books.unsent(key, _BATCH, self._batches.get(key))
            self._batches[key] = own[0].batch if own else None
            waiting += own
        waiting.sort()
        # A message is oldest first, and what was booked later waits for the next.
        rising = takewhile(lambda pair: pair[0].end <= pair[1].end, pairwise(waiting[:_BATCH]))
        return [*waiting[:1], *(later for _, later in rising)]

    def _rows(self, meter: MeterInfo, unsent: Sequence[Unsent]) -> list[dict[str, object]]:
        found = {}
        for channel in {row.channel for row in unsent}:
            ends = [row.end for row in unsent if row.channel == channel]
            found[channel] = self._books.bookings_at((meter.id, channel), ends)
        rows = []
        for _, end, channel, was_sent in unsent:
            booking = found[channel].get(end)
            if booking is not None and as_published(booking):
                known = without_own_mean(booking, meter.model.row_fields)
                rows.append(as_row(channel, booking, row_fields(booking, meter.model.row_fields), meter.zone, **known))
            elif was_sent:  # it is taken back: all its values are null
                nothing = Booking(end - HOUR, end, end, Source.LIVE, None, None, 0, None, 0, False)
                rows.append(as_row(channel, nothing, meter.model.row_fields, meter.zone))
        return rows
