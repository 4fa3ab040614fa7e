"""Writes each finished month's files, and writes them again when what they would say has changed."""

import contextlib
import logging
import threading
import zlib
from collections.abc import Iterator
from datetime import datetime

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

log = logging.getLogger(__name__)

_RETRY = 60.0
_WAIT_FOR_BACKFILL = HOUR
_FARTHEST_STAND_IN = 31 * DAY  # A reading that stands in for a month's end may lie well after it.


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
        self._checksums: dict[str, dict[str, int]] = {
            meter_id: own for meter_id, own in self._state_file.read().items() if isinstance(own, dict)
        }
        self._changed_from: dict[str, int] = {}  # by meter, the first instant whose change has yet to be looked at
        self._announced: dict[str, int] = {}  # by meter, the checksum of the month that was last announced
        self._stop_waiting_at = clock.monotonic() + _WAIT_FOR_BACKFILL
        self._write_failures = LogOnce(log)

    def note_news(self, meter_id: str) -> None:
        """Have a meter's last month looked at for news that is not in the books, such as an incident's end."""
        self.changes.put((meter_id, 0), FOREVER)

    def run(self) -> float | None:
        """Update the reports of each meter that has news. Return the seconds until a retry, if one is left over."""
        for (meter_id, _), since in self.changes.take().items():
            self._changed_from[meter_id] = min(since, self._changed_from.get(meter_id, since))
        for meter_id, since in list(self._changed_from.items()):
            with self._troubles.boundary(f"report of {meter_id}"), contextlib.suppress(LedgerUnavailable):
                if self._update(self._meters[meter_id], since):
                    del self._changed_from[meter_id]
        return _RETRY if self._changed_from else None

    def _update(self, meter: MeterInfo, since: int) -> bool:
        """Write a meter's months that are new or have changed. Return False if that must be tried again."""
        if (until := self._statuses[meter.id].until) is None:
            return False
        latest = last_month(to_stamp(until, meter.zone))
        first = next(self._books.bookings((meter.id, meter.channels[0])), None)
        if first is None:
            return False
        lacks_the_months_start = first.end > to_instant(latest, meter.zone)
        if lacks_the_months_start and self._awaits_backfill(meter):
            return False
        try:
            for month in self._months_to_check(meter, latest, since, first.end):
                self._update_month(meter, month, is_latest=month == latest)
        except OSError as error:
            self._write_failures.report(
                f"cannot write a monthly report: {error.strerror}. Check state_dir and its disk"
            )
            return False
        return True

    def _awaits_backfill(self, meter: MeterInfo) -> bool:
        """Whether older hours are still being fetched, so that a report written now would soon be revised."""
        is_unfinished = meter.has(Ability.ARCHIVE) and not self._statuses[meter.id].has_all_the_past
        return is_unfinished and self._clock.monotonic() < self._stop_waiting_at

    def _months_to_check(
        self, meter: MeterInfo, latest: datetime, since: int, history_begins: int
    ) -> Iterator[datetime]:
        """Yield the months whose files may be missing or out of date, newest first.

        They reach back to the month that was the last one when reports were turned on.
        """
        written, month = self._checksums.get(meter.id, {}), latest
        oldest = min([_name(latest), *written])
        while _name(month) >= oldest and not self._stopping.is_set():
            end = to_instant(Period.MONTH.shift(month, 1), meter.zone)
            may_have_changed = month == latest or since <= end + _FARTHEST_STAND_IN
            if history_begins < end and (may_have_changed or _name(month) not in written):
                yield month
            month = Period.MONTH.shift(month, -1)

    def _update_month(self, meter: MeterInfo, month: datetime, *, is_latest: bool) -> None:
        """Write a month's files if they are out of date. Only the latest month is announced, or replaced if deleted."""
        from agent.reports.month_files import MonthFiles  # It takes no memory until a month is over.

        files = MonthFiles.of(self._books, self._settings, meter, month, self._clock.now())
        if files is None:
            return
        written = self._checksums.setdefault(meter.id, {})
        before, checksum = written.get(_name(month)), zlib.crc32(files.content().encode())
        if before != checksum or (is_latest and not files.is_on_disk()):
            files.write()
            self._write_failures.clear("reports can be written again")
            log.info("%s: %s the report for %s", meter.id, "revised" if before else "wrote", _name(month))
            written[_name(month)] = checksum
            self._state_file.write(self._checksums)
        if is_latest and self._announced.get(meter.id) != checksum:
            self.written.emit(meter.id, files.payload())
            self._announced[meter.id] = checksum


def _name(month: datetime) -> str:
    return f"{month:%Y-%m}"
