"""The thread that keeps the log: it watches each meter, looks through the ledger's news, and tells what it finds.

The troubles that can be seen in a meter now.

Makes one incident of a trouble that comes and goes.
"""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

from agent.history.collect.meter_clock import clock_amount
from agent.history.incidents.detector import IncidentDetector
from agent.history.incidents.journal import Journal
from agent.history.store.books import Books
from agent.history.store.database import LedgerUnavailable
from agent.history.store.logbook import Incident, Kind, Logbook
from agent.language import Text
from agent.meters.driver import Ability
from agent.polling.meter import Meter

_TICK = 1.0
_RETRY = 30.0


class Condition(NamedTuple):
    kind: Kind
    channel: int | None
    is_present: bool | None  # None while that cannot be told
    message: str = ""
    since: float | None = None  # monotonic


def conditions(meter: Meter) -> Iterator[Condition]:
    yield _silence(meter)
    yield _clock(meter)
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


def _clock(meter: Meter) -> Condition:
    reading, ahead = meter.device.clock_reading, meter.device.misdating
    if reading is not None and reading.shown is None and Ability.CLOCK in meter.driver.abilities:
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
    def show_open(self, meter: Meter, incidents: Sequence[Incident]) -> None: ...

    def deliver(self, meter: Meter, incident: Incident) -> bool:
        """False if it is to be tried again."""


class MeterMonitor:
    def __init__(self, meter: Meter, books: Books, after: float) -> None:
        self.meter = meter
        self.journal = Journal(meter.id, Logbook(books.ledger))
        self.detector = IncidentDetector(meter, books, self.journal, after)
        self.shown: list[Incident] | None = None
        self._after = after
        self._debouncers: dict[tuple[Kind, int | None], Debouncer] = {}

    def observe(self) -> None:
        now, seen = time.monotonic(), list(conditions(self.meter))
        for condition in seen:
            if condition.is_present or condition[:2] in self._debouncers or condition[:2] in self.journal.open:
                self._follow(condition, now)
        for key in self.journal.open.keys() - {condition[:2] for condition in seen}:  # its channel was taken out
            self._end(self.journal.open[key], 0)

    def _follow(self, condition: Condition, now: float) -> None:
        key, is_present = condition[:2], condition.is_present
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
    def __init__(
        self, meters: Sequence[Meter], books: Books, after: float, sink: IncidentSink, stopping: threading.Event
    ) -> None:
        self.on_saved: list[Callable[[Meter], None]] = []
        self._watches = {meter.id: MeterMonitor(meter, books, after) for meter in meters}
        self._database = books.ledger.database
        self._after, self._books = after, books
        self._sink = sink
        self._stopping = stopping
        self._has_readings = True
        self._fetches: dict[str, float] = {}  # when each meter's latest fetch began, until it is looked through
        self._has_news = threading.Event()
        self._times_replaced = 0
        self._ledger_retry_at = 0.0

    def note_readings(self) -> None:
        self._has_readings = True
        self._has_news.set()

    def note_fetch(self, meter: Meter, began: float) -> None:
        self._fetches[meter.id] = began
        self._has_news.set()

    def open_incidents(self, meter: Meter) -> Sequence[Incident]:
        return self._watches[meter.id].shown or ()

    def run(self) -> None:
        while not self._stopping.is_set():
            self._has_news.clear()
            self.work()
            self._has_news.wait(_TICK)

    def work(self) -> None:
        self._with_the_ledger(self._inquire)
        for watch in self._watches.values():
            watch.observe()
        self._with_the_ledger(self._save)  # first, so that a kill cannot open an incident twice
        for watch in self._watches.values():
            if (incidents := sorted(watch.journal.open.values(), key=lambda own: own.start)) != watch.shown:
                watch.shown = incidents
                self._sink.show_open(watch.meter, incidents)
            watch.journal.tell(partial(self._sink.deliver, watch.meter))
        self._with_the_ledger(self._save)

    def _with_the_ledger(self, work: Callable[[], None]) -> None:
        if time.monotonic() >= self._ledger_retry_at:
            try:
                work()
            except LedgerUnavailable:
                self._has_readings, self._ledger_retry_at = True, time.monotonic() + _RETRY

    def _inquire(self) -> None:
        if self._times_replaced != self._database.times_replaced:
            self._times_replaced = self._database.times_replaced
            for watch in self._watches.values():
                watch.journal.restore()
                watch.detector = IncidentDetector(watch.meter, self._books, watch.journal, self._after)
        if self._has_readings:
            self._has_readings = False
            for watch in self._watches.values():
                watch.journal.load()
                watch.detector.after_readings()
        while self._fetches:
            meter_id, began = self._fetches.popitem()
            try:
                self._watches[meter_id].detector.after_fetch(began)
            except LedgerUnavailable:
                self._fetches.setdefault(meter_id, began)
                raise

    def _save(self) -> None:
        for watch in self._watches.values():
            if watch.journal.save():
                for listener in self.on_saved:
                    listener(watch.meter)
