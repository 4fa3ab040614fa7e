"""Keeps the log of incidents: follows each meter's troubles, looks through the ledger's news, and tells of both."""

import contextlib
import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

from agent.history.collect.bookkeeper import Bookkeeper
from agent.history.collect.host_time import HostTime
from agent.history.collect.meter_clock import clock_amount
from agent.history.incidents.detector import IncidentDetector
from agent.history.incidents.journal import Journal
from agent.history.incidents.stall import StallCheck
from agent.history.status import HistoryStatus
from agent.history.store.books import Books
from agent.history.store.database import LedgerUnavailable
from agent.history.store.ledger import Key
from agent.history.store.logbook import Incident, Kind, Logbook, Subject
from agent.language import Text
from agent.meters.driver import Ability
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
        self._monitors = {
            meter.id: _MeterMonitor(meter, bookkeeper.statuses[meter.id], bookkeeper.books, host_time, after, sink)
            for meter in meters
        }
        self._clock = meters[0].clock
        self._database = bookkeeper.books.ledger.database
        self._times_replaced = 0
        self._tick_at = -math.inf  # monotonic

    def note_readings(self, meter_id: str) -> None:
        self._monitors[meter_id].has_readings = True
        for check in self._monitors[meter_id].stall_checks.values():
            check.note_saved()

    def note_booked(self, key: Key, since: int) -> None:
        meter_id, channel = key
        self._monitors[meter_id].stall_checks[channel].note_booked()

    def note_fetch(self, meter_id: str, began: float) -> None:
        self._monitors[meter_id].fetches.append(began)

    def open_incidents(self, meter_id: str) -> Sequence[Incident]:
        return self._monitors[meter_id].shown or ()

    def run(self) -> float:
        """Run the monitors that are due, and return the seconds until the next tick."""
        self._start_over_if_ledger_is_new()
        now = self._clock.monotonic()
        is_tick = now >= self._tick_at
        if is_tick:
            self._tick_at = now + _TICK
        for meter_id, monitor in self._monitors.items():
            if (is_tick or monitor.has_readings or monitor.fetches) and monitor.run():
                self.saved.emit(meter_id)
        return self._tick_at - now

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
        self.journal = Journal(meter.id, Logbook(books.ledger))
        self._detector = IncidentDetector(meter, books, self.journal, after)
        self._history = history
        self._books = books
        self._after = after
        self._sink = sink
        self._debouncers: dict[Subject, _Debouncer] = {}
        self._detect_backoff, self._save_backoff = (Backoff(meter.clock, _RETRY, _RETRY) for _ in range(2))

    def start_over(self) -> None:
        """Carry the open incidents into a ledger that has replaced a damaged one."""
        self.journal.restore()
        self._detector = IncidentDetector(self.meter, self._books, self.journal, self._after)

    def run(self) -> bool:
        """Do all that is due. Return True if an incident was written to the ledger."""
        if (self.has_readings or self.fetches or self._detector.has_waited_enough) and self._detect_backoff.is_due:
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
        incidents = sorted(self.journal.open.values(), key=lambda own: own.start)
        if incidents != self.shown:
            self._sink.show_open(self.meter.info, incidents)
            self.shown = incidents
        self.journal.tell(partial(self._sink.deliver, self.meter.info))

    def _observe(self) -> None:
        """Open and end the incidents that can be seen in the meter now."""
        now = self.meter.clock.monotonic()
        seen = {Subject(own.kind, own.channel): own for own in _conditions(self.meter, self._history)}
        for subject, condition in seen.items():
            if condition.is_present or subject in self._debouncers or subject in self.journal.open:
                self._follow(subject, condition, now)
        for subject in self.journal.open.keys() - seen.keys():  # Its channel was taken out of the configuration.
            self._end(self.journal.open[subject], 0)

    def _follow(self, subject: Subject, condition: "_Condition", now: float) -> None:
        """Debounce a condition, and open or end its incident."""
        is_present = condition.is_present
        debouncer = self._debouncers.setdefault(subject, _Debouncer(0 if subject.kind is Kind.CLOCK else self._after))
        if is_present is None:
            debouncer.note_nothing_known()
        elif is_present:
            debouncer.note_trouble(now, condition.since)
        else:
            debouncer.note_calm(now)
        incident = self.journal.open.get(subject)
        if is_present and debouncer.counts and incident is None:
            start = round(self.meter.clock.now() - (now - (debouncer.began or now)))
            self.journal.record(Incident(subject.kind, subject.channel, start, None, condition.message))
        elif is_present is False and debouncer.is_over(now):
            del self._debouncers[subject]
            if incident:
                self._end(incident, now - (debouncer.calm_since or now))

    def _end(self, incident: Incident, seconds_ago: float) -> None:
        self.journal.record(incident._replace(end=max(incident.start, round(self.meter.clock.now() - seconds_ago))))


@dataclass
class _Debouncer:
    """Makes one incident of a trouble that comes and goes. Its times are monotonic.

    A trouble counts once it has added up to `after` seconds, and is over after as long without it.
    """

    after: float
    began: float | None = None
    counts: bool = False
    calm_since: float | None = None
    _trouble: float = 0.0
    _troubled_at: float | None = None

    def note_trouble(self, now: float, since: float | None = None) -> None:
        """Add to the trouble's time. `since` is when it began, if that was before it could be seen."""
        since = self._troubled_at or since or now
        self.began = self.began or since
        self._trouble += now - since
        self._troubled_at, self.calm_since = now, None
        self.counts |= self._trouble >= self.after

    def note_calm(self, now: float) -> None:
        self._troubled_at, self.calm_since = None, self.calm_since or now

    def note_nothing_known(self) -> None:
        self._troubled_at = None

    def is_over(self, now: float) -> bool:
        return self.calm_since is not None and now - self.calm_since >= self.after


class _Condition(NamedTuple):
    """Whether a meter shows one kind of trouble now."""

    kind: Kind
    channel: int | None
    is_present: bool | None  # None while that cannot be told
    message: str = ""
    since: float | None = None  # monotonic


def _conditions(meter: Meter, history: HistoryStatus) -> Iterator[_Condition]:
    yield _silence(meter)
    yield _clock(meter, history.clock_error)
    for channel in meter.driver.channels:
        yield _fault(meter, channel)


def _silence(meter: Meter) -> _Condition:
    """Whether the meter is silent. Failed polls count only once it is offline, or if it has never answered."""
    if meter.is_online:
        return _Condition(Kind.SILENT, None, False)
    if (since := meter.silent_since) is None:
        return _Condition(Kind.SILENT, None, None)
    message = Text("incident.mix_up") if meter.identity.mix_up else Text("incident.silent")
    return _Condition(Kind.SILENT, None, True, message, since)


def _clock(meter: Meter, ahead: int | None) -> _Condition:
    """Whether the meter's clock is broken or far out."""
    reading = meter.device.clock_reading
    if reading is not None and reading.shown is None and meter.info.has(Ability.CLOCK):
        return _Condition(Kind.CLOCK, None, True, Text("fault.clock"))
    if not ahead:
        return _Condition(Kind.CLOCK, None, None if ahead is None else False)
    key = "incident.clock_ahead" if ahead > 0 else "incident.clock_behind"
    return _Condition(Kind.CLOCK, None, True, Text(key, amount=clock_amount(ahead)))


def _fault(meter: Meter, channel: int) -> _Condition:
    """Whether the meter reports a fault of this channel."""
    if not meter.is_online or (reading := meter.last_reading(channel)) is None:
        return _Condition(Kind.FAULT, channel, None)
    if not reading.problem:
        return _Condition(Kind.FAULT, channel, False)
    return _Condition(Kind.FAULT, channel, True, reading.fault or Text("incident.fault"))
