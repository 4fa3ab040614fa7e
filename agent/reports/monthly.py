"""Writes each finished month's files, and writes them again when what they would say has changed."""

import contextlib
import logging
import threading
import time
import zlib
from collections.abc import Callable, Iterator
from datetime import datetime
from typing import TYPE_CHECKING

from agent.history.collect.bookkeeper import Bookkeeper
from agent.history.rules.dating import FOREVER
from agent.history.store.database import LedgerUnavailable
from agent.meters.driver import Ability
from agent.periods import DAY, HOUR, Period, last_month, to_instant, to_stamp
from agent.polling.meter import Meter
from agent.polling.plant import Plant
from agent.util.files import StateFile
from agent.util.log_once import LogOnce

if TYPE_CHECKING:
    from agent.reports.month_files import MonthFiles

log = logging.getLogger(__name__)

_GATHERING = 2.0  # seconds in which the rest of an hour's news comes in
_RETRY = 60.0


class MonthlyReports:
    def __init__(
        self,
        plant: Plant,
        bookkeeper: Bookkeeper,
        announce: Callable[[Meter, dict[str, object]], None],
        stopping: threading.Event,
    ) -> None:
        self._plant = plant
        self._books = bookkeeper.books
        self._announce = announce
        self._stopping = stopping
        self._news = bookkeeper.subscribe()
        self._state_file = StateFile.of(plant.settings, "reports")
        # By meter and month, a checksum of what its files say.
        self._written = {meter_id: own for meter_id, own in self._state_file.read().items() if isinstance(own, dict)}
        self._changed_from: dict[str, int] = {}
        self._announced: dict[str, int] = {}
        self._stop_waiting_at = time.monotonic() + HOUR
        self._trouble = LogOnce(log)

    def wake(self, meter: Meter) -> None:
        """For news that is not in the books, such as an incident's end."""
        self._news.put((meter.id, 0), FOREVER)

    def run(self) -> None:
        while not self._stopping.wait(_GATHERING):
            self._news.arrived.wait(_RETRY if self.work() else None)

    def work(self) -> bool:
        """Returns whether something is left to try again."""
        for (meter_id, _), since in self._news.take().items():
            self._changed_from[meter_id] = min(since, self._changed_from.get(meter_id, since))
        for meter_id, since in list(self._changed_from.items()):
            with contextlib.suppress(LedgerUnavailable):
                if self._update(self._plant.meters[meter_id], since):
                    del self._changed_from[meter_id]
        return bool(self._changed_from)

    def _update(self, meter: Meter, since: int) -> bool:
        if meter.history_until is None:
            return False
        latest = last_month(to_stamp(meter.history_until, meter.zone))
        first = next(self._books.bookings((meter.id, meter.driver.channels[0])), None)
        if first is None or (first.end > to_instant(latest, meter.zone) and self._is_fetching_its_past(meter)):
            return False
        try:
            for month in self._months(meter, latest, since, first.end):
                self._file(meter, month, is_latest=month == latest)
        except OSError as error:
            self._trouble.report(f"cannot write a monthly report: {error.strerror}. Check state_dir and its disk")
            return False
        return True

    def _is_fetching_its_past(self, meter: Meter) -> bool:
        is_unfinished = Ability.ARCHIVE in meter.driver.abilities and not meter.has_all_the_past
        return is_unfinished and time.monotonic() < self._stop_waiting_at

    def _months(self, meter: Meter, latest: datetime, since: int, history_begins: int) -> Iterator[datetime]:
        """Newest first. They begin with the month that was the last one when reports were turned on."""
        written, month = self._written.get(meter.id, {}), latest
        oldest = min([f"{latest:%Y-%m}", *written])
        while f"{month:%Y-%m}" >= oldest and not self._stopping.is_set():
            end = to_instant(Period.MONTH.shift(month, 1), meter.zone)
            # A reading that stands in for a month's end may lie well after it.
            if history_begins < end and (month == latest or f"{month:%Y-%m}" not in written or since <= end + 31 * DAY):
                yield month
            month = Period.MONTH.shift(month, -1)

    def _file(self, meter: Meter, month: datetime, *, is_latest: bool) -> None:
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
            self._announce(meter, filing.payload())

    def _filing(self, meter: Meter, month: datetime) -> "MonthFiles | None":
        from agent.reports.month_files import MonthFiles  # only once a month is over

        return MonthFiles.of(self._books, self._plant.settings, meter, month)
