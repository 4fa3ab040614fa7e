"""Keeps the log of incidents: follows each meter's troubles, looks through the ledger's news, and tells of both."""

import contextlib
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

from agent.history.collect.bookkeeper import Bookkeeper
from agent.history.collect.meter_clock import clock_amount
from agent.history.incidents.detector import IncidentDetector
from agent.history.incidents.journal import Journal
from agent.history.status import HistoryStatus
from agent.history.store.books import Books
from agent.history.store.database import LedgerUnavailable
from agent.history.store.logbook import Incident, Kind, Logbook
from agent.language import Text
from agent.meters.driver import Ability
from agent.meters.info import MeterInfo
from agent.polling.meter import Meter
from agent.util.backoff import Backoff
from agent.util.signal import Signal

_TICK = 1.0
_RETRY = 30.0


class Condition(NamedTuple):
    kind: Kind
    channel: int | None
    is_present: bool | None  # None while that cannot be told
    message: str = ""
    since: float | None = None  # monotonic


def conditions(meter: Meter, history: HistoryStatus) -> Iterator[Condition]:
    yield _silence(meter)
    yield _clock(meter, history.clock_error)
    for channel in meter.driver.channels:
        yield _fault(meter, channel)


def _silence(meter: Meter) -> Condition:
    """A failed poll or two are no silence. They count once the meter is offline, or if it has never answered."""
    if meter.is_online:
        return Condition(Kind.SILENT, None, False)
    if (since := meter.silent_since) is None:
        return Condition(Kind.SILENT, None, None)
    message = Text("incident.mix_up") if meter.identity.mix_up else Text("incident.silent")
    return Condition(Kind.SILENT, None, True, message, since)


def _clock(meter: Meter, ahead: int | None) -> Condition:
    reading = meter.device.clock_reading
    if reading is not None and reading.shown is None and meter.info.has(Ability.CLOCK):
        return Condition(Kind.CLOCK, None, True, Text("fault.clock"))
    if not ahead:
        return Condition(Kind.CLOCK, None, None if ahead is None else False)
    key = "incident.clock_ahead" if ahead > 0 else "incident.clock_behind"
    return Condition(Kind.CLOCK, None, True, Text(key, amount=clock_amount(ahead)))


def _fault(meter: Meter, channel: int) -> Condition:
    if not meter.is_online or (reading := meter.last_reading(channel)) is None:
        return Condition(Kind.FAULT, channel, None)
    if not reading.problem:
        return Condition(Kind.FAULT, channel, False)
    return Condition(Kind.FAULT, channel, True, reading.fault or Text("incident.fault"))


@dataclass
class Debouncer:
    """It counts once the trouble has added up to `after` seconds, and is over after as long without it.

    Times are monotonic.
    """

    after: float
    began: float | None = None
    counts: bool = False
    calm_since: float | None = None
    _trouble: float = 0.0
    _troubled_at: float | None = None

    def note_trouble(self, now: float, since: float | None = None) -> None:
        """`since` is when it began, if that was before it could be seen."""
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


class IncidentSink(Protocol):
    def show_open(self, meter: MeterInfo, incidents: Sequence[Incident]) -> None: ...

    def deliver(self, meter: MeterInfo, incident: Incident) -> bool:
        """False if it is to be tried again."""


class MeterMonitor:
    """Finds, stores and tells one meter's incidents. It goes on telling while the ledger fails."""

    def __init__(self, meter: Meter, history: HistoryStatus, books: Books, after: float, sink: IncidentSink) -> None:
        self.meter = meter
        self.shown: list[Incident] | None = None  # the open incidents, as the sink last got them
        self.has_readings = True  # in the ledger, that the detector has yet to see
        self.fetches: deque[float] = deque(maxlen=4)  # when each download that it has yet to see began
        self.journal = Journal(meter.id, Logbook(books.ledger))
        self._detector = IncidentDetector(meter, books, self.journal, after)
        self._history = history
        self._books = books
        self._after = after
        self._sink = sink
        self._debouncers: dict[tuple[Kind, int | None], Debouncer] = {}
        self._detect_backoff, self._save_backoff = (Backoff(meter.clock, _RETRY, _RETRY) for _ in range(2))

    def start_over(self) -> None:
        """Carry the open incidents into a ledger that has replaced a damaged one."""
        self.journal.restore()
        self._detector = IncidentDetector(self.meter, self._books, self.journal, self._after)

    def run(self) -> bool:
        """Do all that is due. Return True if an incident was written to the ledger."""
        if (self.has_readings or self.fetches) and self._detect_backoff.is_due:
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
        with self._history.troubles.boundary("incident search"), contextlib.suppress(LedgerUnavailable):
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
        if (incidents := sorted(self.journal.open.values(), key=lambda own: own.start)) != self.shown:
            self.shown = incidents
            self._sink.show_open(self.meter.info, incidents)
        self.journal.tell(partial(self._sink.deliver, self.meter.info))

    def _observe(self) -> None:
        """Open and end the incidents that can be seen in the meter now."""
        now = self.meter.clock.monotonic()
        seen = {(own.kind, own.channel): own for own in conditions(self.meter, self._history)}
        for key, condition in seen.items():
            if condition.is_present or key in self._debouncers or key in self.journal.open:
                self._follow(condition, now)
        for key in self.journal.open.keys() - seen.keys():  # Its channel was taken out of the configuration.
            self._end(self.journal.open[key], 0)

    def _follow(self, condition: Condition, now: float) -> None:
        key, is_present = (condition.kind, condition.channel), condition.is_present
        debouncer = self._debouncers.setdefault(key, Debouncer(0 if condition.kind is Kind.CLOCK else self._after))
        if is_present is None:
            debouncer.note_nothing_known()
        elif is_present:
            debouncer.note_trouble(now, condition.since)
        else:
            debouncer.note_calm(now)
        incident = self.journal.open.get(key)
        if is_present and debouncer.counts and incident is None:
            start = round(self.meter.clock.now() - (now - (debouncer.began or now)))
            self.journal.record(Incident(*key, start, None, condition.message))
        elif is_present is False and debouncer.is_over(now):
            del self._debouncers[key]
            if incident:
                self._end(incident, now - (debouncer.calm_since or now))

    def _end(self, incident: Incident, seconds_ago: float) -> None:
        self.journal.record(incident._replace(end=max(incident.start, round(self.meter.clock.now() - seconds_ago))))


class IncidentMonitor:
    """The job that runs each meter's monitor, once a second and whenever the ledger has news."""

    def __init__(self, meters: Sequence[Meter], bookkeeper: Bookkeeper, after: float, sink: IncidentSink) -> None:
        self.saved: Signal[[str]] = Signal()  # with the id of a meter whose incidents were written
        self._monitors = {
            meter.id: MeterMonitor(meter, bookkeeper.statuses[meter.id], bookkeeper.books, after, sink)
            for meter in meters
        }
        self._database = bookkeeper.books.ledger.database
        self._times_replaced = 0

    def note_readings(self, meter_id: str) -> None:
        self._monitors[meter_id].has_readings = True

    def note_fetch(self, meter_id: str, began: float) -> None:
        self._monitors[meter_id].fetches.append(began)

    def open_incidents(self, meter_id: str) -> Sequence[Incident]:
        return self._monitors[meter_id].shown or ()

    def run(self) -> float:
        if self._times_replaced != self._database.times_replaced:
            self._times_replaced = self._database.times_replaced
            for monitor in self._monitors.values():
                monitor.start_over()
        for meter_id, monitor in self._monitors.items():
            if monitor.run():
                self.saved.emit(meter_id)
        return _TICK
