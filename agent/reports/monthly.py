"""Writes each finished month's files, and writes them again when what they would say has changed."""

import contextlib
import logging
import threading
import zlib
from collections.abc import Iterator
from datetime import datetime
from typing import TYPE_CHECKING

from agent.clock import Clock
from agent.history.collect.bookkeeper import Bookkeeper, ChangeFeed
from agent.history.rules.dating import FOREVER
from agent.history.store.database import LedgerUnavailable
from agent.meters.driver import Ability
from agent.meters.info import MeterInfo
from agent.periods import DAY, HOUR, Period, last_month, to_instant, to_stamp
from agent.settings import Settings
from agent.util.files import StateFile
from agent.util.log_once import LogOnce
from agent.util.signal import Signal
from agent.util.troubles import Troubles

if TYPE_CHECKING:
    from agent.reports.month_files import MonthFiles

log = logging.getLogger(__name__)

_RETRY = 60.0


class MonthlyReports:
    """The job that keeps the monthly files in step with the books."""

    def __init__(
        self, settings: Settings, bookkeeper: Bookkeeper, clock: Clock, troubles: Troubles, stopping: threading.Event
    ) -> None:
        self.changes = ChangeFeed()
        self.written: Signal[[str, dict[str, object]]] = Signal()  # with a meter's id and its latest month's figures
        self._settings = settings
        self._meters = bookkeeper.meters
        self._statuses = bookkeeper.statuses
        self._books = bookkeeper.books
        self._clock = clock
        self._troubles = troubles
        self._stopping = stopping
        self._state_file = StateFile(settings.state_path("reports.json"))
        # By meter and month, a checksum of what its files say.
        self._written = {meter_id: own for meter_id, own in self._state_file.read().items() if isinstance(own, dict)}
        self._changed_from: dict[str, int] = {}
        self._announced: dict[str, int] = {}
        self._stop_waiting_at = self._clock.monotonic() + HOUR
        self._trouble = LogOnce(log)

    def note_news(self, meter_id: str) -> None:
        """Have a meter's last month looked at for news that is not in the books, such as an incident's end."""
        self.changes.put((meter_id, 0), FOREVER)

    def run(self) -> float | None:
        for (meter_id, _), since in self.changes.take().items():
            self._changed_from[meter_id] = min(since, self._changed_from.get(meter_id, since))
        for meter_id, since in list(self._changed_from.items()):
            with self._troubles.boundary(f"report of {meter_id}"), contextlib.suppress(LedgerUnavailable):
                if self._update(self._meters[meter_id], since):
                    del self._changed_from[meter_id]
        return _RETRY if self._changed_from else None

    def _update(self, meter: MeterInfo, since: int) -> bool:
        if (until := self._statuses[meter.id].until) is None:
            return False
        latest = last_month(to_stamp(until, meter.zone))
        first = next(self._books.bookings((meter.id, meter.channels[0])), None)
        if first is None or (first.end > to_instant(latest, meter.zone) and self._is_fetching_its_past(meter)):
            return False
        try:
            for month in self._months(meter, latest, since, first.end):
                self._file(meter, month, is_latest=month == latest)
        except OSError as error:
            self._trouble.report(f"cannot write a monthly report: {error.strerror}. Check state_dir and its disk")
            return False
        return True

    def _is_fetching_its_past(self, meter: MeterInfo) -> bool:
        is_unfinished = meter.has(Ability.ARCHIVE) and not self._statuses[meter.id].has_all_the_past
        return is_unfinished and self._clock.monotonic() < self._stop_waiting_at

    def _months(self, meter: MeterInfo, latest: datetime, since: int, history_begins: int) -> Iterator[datetime]:
        """Newest first. They begin with the month that was the last one when reports were turned on."""
        written, month = self._written.get(meter.id, {}), latest
        oldest = min([f"{latest:%Y-%m}", *written])
        while f"{month:%Y-%m}" >= oldest and not self._stopping.is_set():
            end = to_instant(Period.MONTH.shift(month, 1), meter.zone)
            # A reading that stands in for a month's end may lie well after it.
            if history_begins < end and (month == latest or f"{month:%Y-%m}" not in written or since <= end + 31 * DAY):
                yield month
            month = Period.MONTH.shift(month, -1)

    def _file(self, meter: MeterInfo, month: datetime, *, is_latest: bool) -> None:
        if (filing := self._filing(meter, month)) is None:
            return
        written, checksum = self._written.setdefault(meter.id, {}), zlib.crc32(filing.content().encode())
        if (before := written.get(f"{month:%Y-%m}")) != checksum or (is_latest and not filing.is_on_disk()):
            filing.write()
            self._trouble.clear("reports can be written again")
            log.info("%s: %s the report for %s", meter.id, "revised" if before else "wrote", f"{month:%Y-%m}")
            written[f"{month:%Y-%m}"] = checksum
            self._state_file.write(self._written)
        if is_latest and self._announced.get(meter.id) != checksum:
            self._announced[meter.id] = checksum
            self.written.emit(meter.id, filing.payload())

    def _filing(self, meter: MeterInfo, month: datetime) -> "MonthFiles | None":
        from agent.reports.month_files import MonthFiles  # only once a month is over

        return MonthFiles.of(self._books, self._settings, meter, month, self._clock.now())
