"""Sends new and revised hours to the history topic: oldest first, each at least once."""

import threading
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise, takewhile

from agent.history.bookkeeper import Bookkeeper
from agent.history.books import Unsent
from agent.history.database import LedgerUnavailable
from agent.history.ledger import Key
from agent.history.rows import as_published, as_row, row_fields, without_own_mean
from agent.observation import Source
from agent.periods import HOUR
from agent.polling.meter import Meter
from agent.reconciler.booking import Booking

_BATCH = 200
_RETRY = 30.0

# Returns once the broker has acknowledged the payload, or False when the agent stops first.
Deliver = Callable[[Meter, dict[str, object]], bool]


class TopicFeed:
    def __init__(
        self, meters: Mapping[str, Meter], bookkeeper: Bookkeeper, deliver: Deliver, stopping: threading.Event
    ) -> None:
        self._meters = meters
        self._books = bookkeeper.books
        self._deliver = deliver
        self._stopping = stopping
        self._news = bookkeeper.subscribe()
        self._due: dict[str, Meter] = {}
        self._batches: dict[Key, int | None] = {}
        # Kept until it is written down, so that a full disk causes no endless repeats.
        self._acknowledged: tuple[str, Sequence[Unsent]] | None = None

    def run(self) -> None:
        while self._news.arrived.wait() and not self._stopping.is_set():
            try:
                self.deliver_all()
            except LedgerUnavailable:
                self._news.arrived.wait(_RETRY)
                self._news.arrived.set()

    def deliver_all(self) -> None:
        """The meters take turns, so that one's far past holds up nobody's last hour."""
        while True:
            self._due |= {meter_id: self._meters[meter_id] for meter_id, _ in self._news.take()}
            if not self._due:
                return
            for meter in list(self._due.values()):
                self._write_down()
                if not (unsent := self._next(meter)):
                    del self._due[meter.id]
                    continue
                if (rows := self._rows(meter, unsent)) and not self._deliver(meter, {"rows": rows}):
                    return
                self._acknowledged = (meter.id, unsent)
                self._write_down()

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
