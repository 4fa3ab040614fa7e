"""Hours that a broker acknowledged on 3.1.1, but that the agent did not hear come back.

They were either refused or delivered through a write-only access list. So they do not hold up later hours, and are
sent once more as soon as the topic can be heard. Each meter's first such row is remembered, across restarts too.
"""

import heapq
from collections.abc import Iterator, Sequence
from itertools import islice

from agent.history.books import Books, Unsent
from agent.history.rows import as_published
from agent.notebook import Notebook
from agent.polling.meter import Meter


class Unconfirmed:
    def __init__(self, books: Books, notebook: Notebook | None) -> None:
        self._books = books
        self._notebook = notebook
        self._firsts: dict[str, tuple[int, int]] = {}  # an end and a channel
        for meter_id, note in notebook.read().items() if notebook else ():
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
        if self._notebook:
            self._notebook.write({meter_id: list(first) for meter_id, first in self._firsts.items()})
