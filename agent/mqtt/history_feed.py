"""Sends new and revised hours to the history topic: oldest first, each at least once."""

import heapq
from collections.abc import Iterator, Sequence
from itertools import islice, pairwise, takewhile

from agent.errors import Undelivered
from agent.history.collect.bookkeeper import Bookkeeper, ChangeFeed
from agent.history.rows import as_published, as_row, row_fields, without_own_mean
from agent.history.rules.booking import Booking
from agent.history.store.books import Books, Unsent
from agent.history.store.database import LedgerUnavailable
from agent.history.store.ledger import Key
from agent.meters.info import MeterInfo
from agent.mqtt.client.session import ConnectionLost
from agent.mqtt.publisher import Publisher
from agent.mqtt.topics import Topics
from agent.observation import Source
from agent.periods import HOUR
from agent.util.files import StateFile
from agent.util.troubles import Troubles

_BATCH = 200  # rows in a message, at most
_LEDGER_RETRY = 30.0
_LOOK_AGAIN = 1.0  # seconds between looks at the meters that are put off


class HistoryFeed:
    """The job that sends the books' unsent hours.

    The meters take turns, so that one's far past, refusal or unexpected error holds up nobody's last hour. A backlog
    waits while books are being made, as sending it would make a rebuild take several times as long.
    """

    def __init__(
        self, bookkeeper: Bookkeeper, publisher: Publisher, topics: Topics, state_file: StateFile, troubles: Troubles
    ) -> None:
        self.changes = ChangeFeed()
        self._bookkeeper = bookkeeper
        self._meters = bookkeeper.meters
        self._books = bookkeeper.books
        self._publisher = publisher
        self._topics = topics
        self._troubles = troubles
        self._unconfirmed = _Unconfirmed(self._books, state_file)
        self._due: set[str] = set()  # the meters that may have hours to send
        self._put_off: set[str] = set()  # those that are due again after their topic's pause
        self._backlogged: set[str] = set()  # those whose last message was full
        self._batches: dict[Key, int | None] = {}
        # A meter's sent rows are kept until the ledger has noted them, so that a full disk causes no endless repeats.
        self._unnoted: dict[str, Sequence[Unsent]] = {}

    def run(self) -> float | None:
        """Send all that can be sent now."""
        try:
            while meters := self._due_meters():
                for meter in meters:
                    self._take_turn(meter)
        except LedgerUnavailable:
            return _LEDGER_RETRY
        except ConnectionLost:
            return None  # The next connection wakes this job.
        return _LOOK_AGAIN if self._put_off or self._due else None

    def _due_meters(self) -> list[MeterInfo]:
        self._due |= {meter_id for meter_id, _ in self.changes.take()}
        self._due |= {meter_id for meter_id in self._put_off if self._is_worth_a_retry(meter_id)}
        ready = self._due - self._backlogged if self._bookkeeper.is_busy else self._due
        return [meter for meter in self._meters.values() if meter.id in ready]

    def _take_turn(self, meter: MeterInfo) -> None:
        """Send one message. A meter stays due until it has nothing more to send, or fails."""
        with self._troubles.boundary(f"history topic {meter.id}", (LedgerUnavailable, ConnectionLost)) as boundary:
            try:
                if not self._send_next(meter):
                    self._end_turns(meter.id, comes_back=meter.id in self._unconfirmed)
            except Undelivered:
                self._end_turns(meter.id, comes_back=True)
        if boundary.has_failed:
            self._publisher.retries.pause(self._topics.history(meter.id))
            self._end_turns(meter.id, comes_back=True)

    def _end_turns(self, meter_id: str, *, comes_back: bool) -> None:
        self._due.remove(meter_id)
        if comes_back:
            self._put_off.add(meter_id)
        else:
            self._put_off.discard(meter_id)

    def _is_worth_a_retry(self, meter_id: str) -> bool:
        if self._publisher.retries.is_paused(self._topics.history(meter_id)):
            return False
        return meter_id not in self._unconfirmed or self._publisher.gets_through()

    def _send_next(self, meter: MeterInfo) -> bool:
        """Send new rows, or else unconfirmed ones. Return False if there were none to send."""
        self._note_sent(meter.id)
        unsent = self._next(meter)
        if len(unsent) == _BATCH:
            self._backlogged.add(meter.id)
        else:
            self._backlogged.discard(meter.id)
        if unsent:
            self._send_new(meter, unsent)
        elif meter.id in self._unconfirmed and self._is_worth_a_retry(meter.id):
            self._send_again(meter)
        else:
            return False
        return True

    def _send_new(self, meter: MeterInfo, unsent: list[Unsent]) -> None:
        sent, is_confirmed = self._send_first_of(meter, unsent)
        if not is_confirmed:  # The next rows follow all the same, as the agent may only be unable to read.
            self._unconfirmed.add(meter.id, sent)
        self._unnoted[meter.id] = sent
        self._note_sent(meter.id)

    def _send_again(self, meter: MeterInfo) -> None:
        """Repeat unconfirmed rows. After a failure, one row finds out whether the rest would get through."""
        has_failed = self._topics.history(meter.id) in self._publisher.retries
        sent, is_confirmed = self._send_first_of(meter, self._unconfirmed.first(meter, 1 if has_failed else _BATCH))
        if is_confirmed:
            self._unconfirmed.confirm(meter.id, sent)

    def _send_first_of(self, meter: MeterInfo, unsent: list[Unsent]) -> tuple[list[Unsent], bool]:
        """Send what fits into one message. Return the hours that it covers, and whether it was confirmed."""
        topic, rows = self._topics.history(meter.id), self._rows(meter, unsent)
        if not rows:
            return unsent, True
        sent = self._publisher.offer_rows(topic, list(rows.values()))
        if not sent.is_confirmed:
            self._publisher.retries.pause(topic)
        left_out = list(rows)[sent.rows :]
        return unsent[: unsent.index(left_out[0])] if left_out else unsent, sent.is_confirmed

    def _note_sent(self, meter_id: str) -> None:
        if meter_id in self._unnoted:
            self._books.mark_sent(meter_id, self._unnoted[meter_id])
            del self._unnoted[meter_id]

    def _next(self, meter: MeterInfo) -> list[Unsent]:
        """The hours for a meter's next message."""
        waiting: list[Unsent] = []
        for key in ((meter.id, channel) for channel in meter.channels):
            own = self._books.unsent(key, _BATCH, self._batches.get(key))
            self._batches[key] = own[0].batch if own else None
            waiting += own
        waiting.sort()
        # A message is oldest first, and what was booked later waits for the next.
        rising = takewhile(lambda pair: pair[0].end <= pair[1].end, pairwise(waiting[:_BATCH]))
        return [*waiting[:1], *(later for _, later in rising)]

    def _rows(self, meter: MeterInfo, unsent: Sequence[Unsent]) -> dict[Unsent, dict[str, object]]:
        """The row of each hour that subscribers must hear of."""
        found = {}
        for channel in {row.channel for row in unsent}:
            ends = [row.end for row in unsent if row.channel == channel]
            found[channel] = self._books.bookings_at((meter.id, channel), ends)
        rows, fields = {}, meter.model.row_fields
        for hour in unsent:
            booking = found[hour.channel].get(hour.end)
            if booking is not None and as_published(booking):
                known = without_own_mean(booking, fields)
                rows[hour] = as_row(hour.channel, booking, row_fields(booking, fields), meter.zone, **known)
            elif hour.was_sent:  # A row whose values are all null takes the hour back.
                nothing = Booking(hour.end - HOUR, hour.end, hour.end, Source.LIVE, None, None, 0, None, 0, False)
                rows[hour] = as_row(hour.channel, nothing, fields, meter.zone)
        return rows


class _Unconfirmed:
    """The hours that a broker acknowledged on MQTT 3.1.1, but that the agent did not hear come back.

    They were either refused or delivered through a write-only access list. So they do not hold up later hours, and are
    sent once more as soon as the topic can be heard. Each meter's first such row is remembered, across restarts too.
    """

    def __init__(self, books: Books, state_file: StateFile) -> None:
        self._books = books
        self._state_file = state_file
        self._firsts: dict[str, tuple[int, int]] = {}  # an end and a channel
        for meter_id, note in state_file.read().items():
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
        """Move past rows that have got through. No rows mean that none were left."""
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
        self._state_file.write({meter_id: list(first) for meter_id, first in self._firsts.items()})
