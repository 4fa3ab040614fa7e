"""Carries the ledger's rows to the broker: oldest first, each at least once."""

import threading
from collections.abc import Callable, Sequence
from itertools import islice

from agent.history.database import LedgerUnavailable
from agent.history.ledger import Ledger, interleave
from agent.meters.rows import Row
from agent.polling.meter import Meter

_BATCH = 200
_RETRY = 30.0
_GAUGES = ("level", "stored_volume")

# Returns once the broker has acknowledged the payload, or False when the agent stops first.
Deliver = Callable[[Meter, dict[str, object]], bool]


class Courier:
    def __init__(self, meters: Sequence[Meter], ledger: Ledger, deliver: Deliver, stopping: threading.Event) -> None:
        self._meters = meters
        self._ledger = ledger
        self._deliver = deliver
        self._stopping = stopping
        self._has_news = ledger.watch()
        # Kept until it is written down, so that a full disk causes no endless repeats.
        self._acknowledged: dict[tuple[str, int], int] = {}

    def run(self) -> None:
        while self._has_news.wait() and not self._stopping.is_set():
            self._has_news.clear()
            try:
                self.deliver_all()
            except LedgerUnavailable:
                self._has_news.wait(_RETRY)
                self._has_news.set()

    def deliver_all(self) -> None:
        for meter in self._meters:
            self._deliver_meter(meter)
        if self._acknowledged:
            self._ledger.mark_delivered(self._acknowledged)
            self._acknowledged.clear()

    def _deliver_meter(self, meter: Meter) -> None:
        rows = interleave(
            self._ledger.rows(
                meter, channel, self._acknowledged.get((meter.id, channel), cursor.delivered), cursor.until
            )
            for channel, cursor in self._ledger.cursors(meter).items()
        )
        while batch := list(islice(rows, _BATCH)):
            if not self._deliver(meter, {"rows": [row.as_json(_fields(meter, row), meter.zone) for row in batch]}):
                return
            self._acknowledged.update(((meter.id, row.channel), row.end) for row in batch)


def _fields(meter: Meter, row: Row) -> list[str]:
    if row.counts is None:
        return [field for field in _GAUGES if getattr(row, field) is not None]
    return [field for field in meter.driver.row_fields if field not in _GAUGES]
