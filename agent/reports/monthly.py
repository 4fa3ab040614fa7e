"""Writes each finished month's files, and revises them when what they would say has changed.

Files are never replaced by ones that know less, and their earlier versions are kept beside them.
"""

import contextlib
import logging
import threading
import zlib
from collections.abc import Iterator
from datetime import datetime
from typing import TYPE_CHECKING, NamedTuple

from agent.clock import Clock
from agent.history.collect.bookkeeper import Bookkeeper, ChangeFeed
from agent.history.rules.dating import FOREVER
from agent.history.statement import being_fetched
from agent.history.store.database import LedgerUnavailable
from agent.history.store.logbook import Logbook
from agent.meters.driver import Ability
from agent.meters.info import MeterInfo
from agent.periods import DAY, HOUR, Period, last_month, to_instant, to_seconds, to_stamp
from agent.settings import Settings
from agent.util.files import StateFile
from agent.util.log_once import LogOnce
from agent.util.signal import Signal
from agent.util.troubles import Troubles

if TYPE_CHECKING:
    from agent.reports.month_files import MonthFiles

log = logging.getLogger(__name__)

_RETRY = 60.0
_PATIENCE = HOUR  # with a month's last hour that does not come, or a download that brings nothing new for it
_FARTHEST_NEWS = 31 * DAY  # A month's sheet also tells of the gap across its end, which may close well after it.
_SECOND_LOOK = DAY  # after a revision. Only the flows after a change of the weight show that it does not fit the past.
_BEING_WRITTEN = "being written"  # in place of a checksum, while a month's three files may be of two versions


class _Month(NamedTuple):
    meter: MeterInfo
    first: datetime

    @property
    def name(self) -> str:
        return f"{self.first:%Y-%m}"

    @property
    def after(self) -> datetime:
        return Period.MONTH.shift(self.first, 1)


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
        # By meter and month, a checksum of what its files say. A number is that of an agent that worded sheets
        # otherwise, and a string is this one's.
        self._checksums: dict[str, dict[str, int | str]] = {
            meter_id: own for meter_id, own in self._state_file.read().items() if isinstance(own, dict)
        }
        self._changed_from: dict[str, int] = {}  # by meter, the first instant whose change has yet to be looked at
        self._notes = {meter.id: set(meter.notes) for meter in self._meters.values()}  # as they were last looked at
        self._latest: dict[str, str] = {}  # by meter, the name of the last month that is over
        self._announced: dict[str, str] = {}  # by meter, the checksum of the month that was last announced
        self._waiting: dict[_Month, tuple[str, float]] = {}  # for a download: with its checksum, and since when
        self._revised: dict[_Month, float] = {}  # those that have yet to get their second look, and since when
        self._staying: set[_Month] = set()  # those whose files know more than the books
        self._write_failures = LogOnce(log)

    def note_news(self, meter_id: str) -> None:
        """Have a meter's last month looked at for news that is not in the books, such as an incident's end."""
        self.changes.put((meter_id, 0), FOREVER)

    def note_notes(self, meter_id: str) -> None:
        """Have the months of a meter's changed notes looked at. A note with only a text changes no booking."""
        self.note_news(meter_id)

    def run(self) -> float:
        """Update the reports of each meter that has news, or whose month has ended. Return the seconds to wait."""
        self._note_what_is_due()
        for (meter_id, _), since in self.changes.take().items():
            self._changed_from[meter_id] = min(since, self._changed_from.get(meter_id, since))
        for meter_id in list(self._changed_from):
            with self._troubles.boundary(f"report of {meter_id}"), contextlib.suppress(LedgerUnavailable):
                try:
                    if self._update(self._meters[meter_id]):
                        del self._changed_from[meter_id]
                except OSError as error:
                    cure = "Check state_dir and its disk"
                    self._write_failures.report(f"cannot write a monthly report: {error.strerror}. {cure}")
        return _RETRY if self._changed_from else _PATIENCE

    def _note_what_is_due(self) -> None:
        """Have the months looked at that only the passing of time brings up."""
        for meter in self._meters.values():
            if (latest := self._latest_month(meter)) and latest.name != self._latest.get(meter.id):
                self._latest[meter.id] = latest.name
                self.note_news(meter.id)
        for month, since in list(self._revised.items()):
            if self._clock.monotonic() > since + _SECOND_LOOK:
                del self._revised[month]
                self.changes.put((month.meter.id, 0), to_instant(month.after, month.meter.zone))

    def _latest_month(self, meter: MeterInfo) -> _Month | None:
        """The last month that is over by the books, or else by a trusted clock, as the meter may be away or dead."""
        if (until := self._statuses[meter.id].until) is None:
            return None
        overdue = self._clock.now() - _PATIENCE if self._clock.is_trusted() else until
        return _Month(meter, last_month(to_stamp(max(until, overdue), meter.zone)))

    def _update(self, meter: MeterInfo) -> bool:
        """Write a meter's months that are new or have changed. Return False if that must be tried again."""
        if (latest := self._latest_month(meter)) is None:
            return False
        notes = set(meter.notes)
        changed_notes = notes ^ self._notes[meter.id]
        since = min([self._changed_from[meter.id], *(note.start for note in changed_notes)])
        self._changed_from[meter.id] = since
        filed = self._filed_months(meter)
        # Books that are being filled again may not yet reach the month that was last announced.
        by_the_clock = _Month(meter, last_month(to_stamp(self._clock.now(), meter.zone)))
        is_behind = any(latest.name < name <= by_the_clock.name for name in filed)
        outcomes = [
            self._update_month(month, is_latest=month == latest and not is_behind, may_wait=not changed_notes)
            for month in self._months_to_check(latest, filed, since)
        ]
        self._notes[meter.id] = notes
        return all(outcomes)

    def _filed_months(self, meter: MeterInfo) -> set[str]:
        """The names of the months that have or had files, under the meter's id or its former one."""
        names: set[str] = set()
        for meter_id in filter(None, (meter.id, meter.settings.former_id)):
            paths = self._settings.state_path("reports").glob(f"{meter_id}-20[0-9][0-9]-[01][0-9].csv")
            names.update(self._checksums.get(meter_id, ()), (path.stem.removeprefix(f"{meter_id}-") for path in paths))
        return names

    def _months_to_check(self, latest: _Month, filed: set[str], since: int) -> Iterator[_Month]:
        """Yield the months whose files may be missing or out of date, newest first.

        They reach back to the month that was the last one when reports were turned on.
        """
        meter, month = latest.meter, latest
        oldest = min([latest.name, *filed])
        firsts = (next(self._books.bookings((meter.id, channel)), None) for channel in meter.channels)
        history_begins = min((first.end for first in firsts if first), default=FOREVER)
        while month.name >= oldest and not self._stopping.is_set():
            if (end := to_instant(month.after, meter.zone)) <= history_begins:
                return
            if month == latest or since <= end + _FARTHEST_NEWS or month.name not in filed:
                yield month
            month = _Month(meter, Period.MONTH.shift(month.first, -1))

    def _update_month(self, month: _Month, *, is_latest: bool, may_wait: bool) -> bool:
        """Bring a month's files up to date. Return False if they wait for a download.

        Only the latest month is announced, or replaced if it was deleted.
        """
        from agent.reports.month_files import MonthFiles  # It takes no memory until a month is over.

        meter = month.meter
        files = MonthFiles.of(self._books, self._settings, meter, month.first, self._clock.now())
        if files is None:
            return True
        before, checksum = self._checksum(month), f"{zlib.crc32(files.content().encode()):08x}"
        is_up_to_date = before == checksum or (
            before != _BEING_WRITTEN and files.says_the_same(in_any_words=isinstance(before, int))
        )
        if not is_up_to_date:
            if may_wait and self._waits(month, checksum):
                return False
            if files.knows_less(self._books):
                self._log_that_it_stays(month)
                return True
            self._write(month, files)
        elif is_latest:
            files.write_missing()
        self._write_failures.clear("reports can be written again")
        self._remember(month, checksum)
        self._waiting.pop(month, None)
        if is_latest and self._announced.get(meter.id) != checksum:
            self.written.emit(meter.id, files.payload())
            self._announced[meter.id] = checksum
        return True

    def _waits(self, month: _Month, checksum: str) -> bool:
        """Whether files written now would soon be revised. A download that is stuck does not hold them up for ever."""
        now = self._clock.monotonic()
        if not self._is_being_fetched(month):
            self._waiting.pop(month, None)
            return False
        waited_with, since = self._waiting.get(month, (None, now))
        self._waiting[month] = checksum, (since := since if waited_with == checksum else now)
        return now < since + _PATIENCE

    def _is_being_fetched(self, month: _Month) -> bool:
        """Whether the meter's newest entries, the month's first ones or its interruptions are still to come."""
        meter, status = month.meter, self._statuses[month.meter.id]
        if status.awaits_archive:
            return True
        begins = min(being_fetched(self._books, (meter.id, channel), status).before for channel in meter.channels)
        if to_instant(month.first, meter.zone) < begins:
            return True
        logged_until = Logbook(self._books.ledger).facts(meter.id).log_complete_until or 0
        return meter.has(Ability.INTERRUPTIONS) and logged_until < to_seconds(month.after)

    def _write(self, month: _Month, files: "MonthFiles") -> None:
        before = self._checksum(month)
        is_revision = files.filed.exists() or before not in (None, _BEING_WRITTEN)
        if before != _BEING_WRITTEN:  # A writing that was cut short has kept them already.
            files.keep_earlier()
        self._remember(month, _BEING_WRITTEN)
        files.write()
        self._staying.discard(month)
        if is_revision:
            self._revised[month] = self._clock.monotonic()
        log.info("%s: %s the report for %s", month.meter.id, "revised" if is_revision else "wrote", month.name)

    def _log_that_it_stays(self, month: _Month) -> None:
        if month not in self._staying:
            self._staying.add(month)
            log.warning(
                "%s: the report for %s stays as it is, since the ledger lacks readings that it was made from. "
                "To have it written from what is left, move its files out of %s",
                month.meter.id,
                month.name,
                self._settings.state_path("reports"),
            )

    def _checksum(self, month: _Month) -> int | str | None:
        """The checksum that was last remembered for a month, under the meter's id or else its former one."""
        own, former = (self._checksums.get(key or "", {}) for key in (month.meter.id, month.meter.settings.former_id))
        return own.get(month.name, former.get(month.name))

    def _remember(self, month: _Month, checksum: str) -> None:
        written = self._checksums.setdefault(month.meter.id, {})
        if written.get(month.name) != checksum:
            written[month.name] = checksum
            self._state_file.write(self._checksums)
