"""Keeps the log of incidents: follows each meter's troubles, looks through the ledger's news, and tells of both."""

import contextlib
import math
from collections import deque
from collections.abc import Sequence
from functools import partial
from itertools import filterfalse
from typing import Protocol

from agent.history.collect.bookkeeper import Bookkeeper, ChangeFeed
from agent.history.collect.host_time import HostTime
from agent.history.incidents.conditions import conditions
from agent.history.incidents.detector import IncidentDetector
from agent.history.incidents.explanation import explanation
from agent.history.incidents.journal import Journal
from agent.history.incidents.stall import StallCheck
from agent.history.incidents.watcher import Watcher
from agent.history.status import HistoryStatus
from agent.history.store.books import Books
from agent.history.store.database import LedgerUnavailable
from agent.history.store.ledger import Key
from agent.history.store.logbook import Incident, Logbook
from agent.meters.info import MeterInfo
from agent.polling.meter import Meter
from agent.util.backoff import Backoff
from agent.util.signal import Signal

_TICK = 1.0
_RETRY = 30.0


class IncidentSink(Protocol):
    """Where incidents are told."""

    def show_open(self, meter: MeterInfo, incidents: Sequence[Incident]) -> None:
        """Replace the list of a meter's open incidents."""

    def deliver(self, meter: MeterInfo, incident: Incident) -> bool:
        """Tell of an incident that has opened or ended. Return False if that is to be tried again."""


class IncidentMonitor:
    """The job that runs every meter's monitor once a second, and in between those for which the ledger has news."""

    def __init__(
        self, meters: Sequence[Meter], bookkeeper: Bookkeeper, host_time: HostTime, after: float, sink: IncidentSink
    ) -> None:
        self.saved: Signal[[str]] = Signal()  # with the id of a meter whose incidents were written
        self.abandoned: Signal[[str]] = Signal()  # with the id of a removed meter whose open incidents were ended
        self._monitors = {
            meter.id: _MeterMonitor(meter, bookkeeper.statuses[meter.id], bookkeeper.books, host_time, after, sink)
            for meter in meters
        }
        self._clock = meters[0].clock
        self._database = bookkeeper.books.ledger.database
        self._logbook = Logbook(bookkeeper.books.ledger)
        self._changes = ChangeFeed()
        self._times_replaced = 0
        self._tidy_at = -math.inf  # monotonic
        self._tick_at = -math.inf  # monotonic

    def note_readings(self, meter_id: str) -> None:
        self._monitors[meter_id].has_readings = True
        for check in self._monitors[meter_id].stall_checks.values():
            check.note_saved()

    def note_booked(self, key: Key, since: int) -> None:
        meter_id, channel = key
        self._monitors[meter_id].stall_checks[channel].note_booked()
        self._changes.put(key, since)

    def note_fetch(self, meter_id: str, began: float) -> None:
        self._monitors[meter_id].fetches.append(began)

    def open_incidents(self, meter_id: str) -> Sequence[Incident]:
        return self._monitors[meter_id].shown or ()

    def run(self) -> float:
        """Run the monitors that are due, and return the seconds until the next tick."""
        self._start_over_if_ledger_is_new()
        now = self._clock.monotonic()
        if now >= self._tidy_at:
            self._end_those_of_removed_meters(now)
        for (meter_id, _), since in self._changes.take().items():
            self._monitors[meter_id].note_change(since)
        is_tick = now >= self._tick_at
        if is_tick:
            self._tick_at = now + _TICK
        for meter_id, monitor in self._monitors.items():
            if (is_tick or monitor.has_news) and monitor.run():
                self.saved.emit(meter_id)
        return self._tick_at - now

    def _end_those_of_removed_meters(self, now: float) -> None:
        self._tidy_at = now + _RETRY
        with contextlib.suppress(LedgerUnavailable):
            for meter_id in self._logbook.end_all_but(self._monitors.keys()):
                self.abandoned.emit(meter_id)
            self._tidy_at = math.inf

    def _start_over_if_ledger_is_new(self) -> None:
        if self._times_replaced != self._database.times_replaced:
            self._times_replaced = self._database.times_replaced
            for monitor in self._monitors.values():
                monitor.start_over()


class _MeterMonitor:
    """Finds, stores and tells one meter's incidents. It goes on telling while the ledger fails."""

    def __init__(
        self, meter: Meter, history: HistoryStatus, books: Books, host_time: HostTime, after: float, sink: IncidentSink
    ) -> None:
        self.meter = meter
        self.stall_checks = {channel: StallCheck(meter, channel, host_time) for channel in meter.info.channels}
        self.shown: list[Incident] | None = None  # the open incidents, as the sink last got them
        self.has_readings = True  # in the ledger, that the detector has yet to see
        self.fetches: deque[float] = deque(maxlen=4)  # when each download that it has yet to see began
        self._changed_from: int | None = None  # the first end of the bookings that it has yet to see
        self.journal = Journal(meter.id, Logbook(books.ledger))
        self._detector = IncidentDetector(meter, books, self.journal, host_time, after)
        self._watcher = Watcher(self.journal, meter.clock, host_time, after)
        self._host_time = host_time
        self._history = history
        self._books = books
        self._after = after
        self._sink = sink
        self._detect_backoff, self._save_backoff = (Backoff(meter.clock, _RETRY, _RETRY) for _ in range(2))

    @property
    def has_news(self) -> bool:
        """Whether the detector has something to look at."""
        has_come_in = self.has_readings or bool(self.fetches) or self._changed_from is not None
        return has_come_in or self._detector.power.has_waited_enough

    def note_change(self, since: int) -> None:
        self._changed_from = since if self._changed_from is None else min(since, self._changed_from)

    def start_over(self) -> None:
        """Carry the open incidents into a ledger that has replaced a damaged one."""
        self.journal.restore()
        self._detector = IncidentDetector(self.meter, self._books, self.journal, self._host_time, self._after)

    def run(self) -> bool:
        """Do all that is due. Return True if an incident was written to the ledger."""
        if self.has_news and self._detect_backoff.is_due:
            self._detect()
        has_saved = False
        with self._history.troubles.boundary("incidents"):
            self._observe()
            has_saved = self._save()  # Saving comes first, so that a kill cannot open an incident twice.
            self._tell()
            has_saved |= self._save()
        return has_saved

    def _detect(self) -> None:
        """Look through the ledger's news. After any failure, all of it is looked at again."""
        self.has_readings = False
        boundary = self._history.troubles.boundary("incident search", expected=(LedgerUnavailable,))
        with contextlib.suppress(LedgerUnavailable), boundary:
            self.journal.load()
            self._detector.after_readings()
            if self._changed_from is not None:
                self._detector.after_booking(self._changed_from)
                self._changed_from = None
            while self.fetches:
                self._detector.after_fetch(self.fetches[0])
                self.fetches.popleft()
            return
        self.has_readings = True
        self._detect_backoff.fail()

    def _save(self) -> bool:
        try:
            return self._save_backoff.is_due and self.journal.save()
        except LedgerUnavailable:
            self._save_backoff.fail()
            return False

    def _tell(self) -> None:
        incidents = sorted(filterfalse(self._is_explained, self.journal.open.values()), key=lambda own: own.start)
        if incidents != self.shown:
            self._sink.show_open(self.meter.info, incidents)
            self.shown = incidents
        self.journal.tell(partial(self._sink.deliver, self.meter.info), self._is_explained)

    def _is_explained(self, incident: Incident) -> bool:
        return explanation(incident, self.meter.info.notes, self.meter.clock.now()) is not None

    def _observe(self) -> None:
        """Follow what can be seen in the meter now."""
        self._watcher.observe(conditions(self.meter, self._history.clock_error, self._host_time.recent_steps()))
        warnings = [check.warning() for check in self.stall_checks.values()]
        self._history.troubles.set("stall", next(filter(None, warnings), None))
