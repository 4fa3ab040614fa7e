"""The ledger as the archive of a meter that has none."""

from collections.abc import Iterator
from datetime import datetime

from agent.history.ledger import Ledger, interleave
from agent.meters.archive import Archive, Query, Slice
from agent.meters.rows import Row, roll_up
from agent.periods import Period, to_stamp
from agent.polling.meter import Meter


class LedgerArchive(Archive):
    def __init__(self, ledger: Ledger, meter: Meter, now: datetime) -> None:
        super().__init__(now, "ledger", meter.driver.row_fields)
        self._ledger = ledger
        self._meter = meter

    def earliest(self, period: Period) -> datetime:
        meter = self._meter
        starts = []
        if self._ledger.database.path.exists():
            firsts = (next(self._ledger.rows(meter, channel, 0), None) for channel in meter.driver.channels)
            starts = [to_stamp(row.start, meter.zone) for row in firsts if row]
        return period.floor(min(starts, default=self.now))

    def read(self, query: Query) -> Iterator[Slice]:
        for row in interleave(self._rows(query, channel) for channel in query.channels):
            if row.end > query.start:
                yield Slice([row], (row.end - query.start) / (query.end - query.start), query.start)

    def _rows(self, query: Query, channel: int) -> Iterator[Row]:
        hours = self._ledger.rows(self._meter, channel, query.start - 1, query.end)
        return hours if query.period is Period.HOUR else roll_up(hours, query.period, self._meter.zone)
