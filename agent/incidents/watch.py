"""The thread that keeps the log: it watches each meter, looks through the ledger's news, and tells what it finds."""

import threading
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Protocol

from agent.history.books import Books
from agent.history.database import LedgerUnavailable
from agent.history.logbook import Logbook
from agent.incidents.conditions import Condition, conditions
from agent.incidents.incident import Incident, Kind
from agent.incidents.inquiry import Inquiry
from agent.incidents.journal import Journal
from agent.incidents.spell import Spell
from agent.polling.meter import Meter

_TICK = 1.0
_RETRY = 30.0


class Audience(Protocol):
    def show_open(self, meter: Meter, incidents: Sequence[Incident]) -> None: ...

    def deliver(self, meter: Meter, incident: Incident) -> bool:
        """False if it is to be tried again."""


class MeterWatch:
    def __init__(self, meter: Meter, books: Books, after: float) -> None:
        self.meter = meter
        self.journal = Journal(meter.id, Logbook(books.ledger))
        self.inquiry = Inquiry(meter, books, self.journal, after)
        self.shown: list[Incident] | None = None
        self._after = after
        self._spells: dict[tuple[Kind, int | None], Spell] = {}

    def observe(self) -> None:
        now, seen = time.monotonic(), list(conditions(self.meter))
        for condition in seen:
            if condition.is_present or condition[:2] in self._spells or condition[:2] in self.journal.open:
                self._follow(condition, now)
        for key in self.journal.open.keys() - {condition[:2] for condition in seen}:  # its channel was taken out
            self._end(self.journal.open[key], 0)

    def _follow(self, condition: Condition, now: float) -> None:
        key, is_present = condition[:2], condition.is_present
        spell = self._spells.setdefault(key, Spell(0 if condition.kind is Kind.CLOCK else self._after))
        if is_present is None:
            spell.note_nothing_known()
        elif is_present:
            spell.note_trouble(now, condition.since)
        else:
            spell.note_calm(now)
        incident = self.journal.open.get(key)
        if is_present and spell.counts and incident is None:
            start = round(self.meter.clock.now() - (now - (spell.began or now)))
            self.journal.record(Incident(*key, start, None, condition.message))
        elif is_present is False and spell.is_over(now):
            del self._spells[key]
            if incident:
                self._end(incident, now - (spell.calm_since or now))

    def _end(self, incident: Incident, seconds_ago: float) -> None:
        self.journal.record(incident._replace(end=max(incident.start, round(self.meter.clock.now() - seconds_ago))))


class Watch:
    def __init__(
        self, meters: Sequence[Meter], books: Books, after: float, audience: Audience, stopping: threading.Event
    ) -> None:
        self.on_saved: list[Callable[[Meter], None]] = []
        self._watches = {meter.id: MeterWatch(meter, books, after) for meter in meters}
        self._database = books.ledger.database
        self._after, self._books = after, books
        self._audience = audience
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
                self._audience.show_open(watch.meter, incidents)
            watch.journal.tell(partial(self._audience.deliver, watch.meter))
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
                watch.inquiry = Inquiry(watch.meter, self._books, watch.journal, self._after)
        if self._has_readings:
            self._has_readings = False
            for watch in self._watches.values():
                watch.journal.load()
                watch.inquiry.after_readings()
        while self._fetches:
            meter_id, began = self._fetches.popitem()
            try:
                self._watches[meter_id].inquiry.after_fetch(began)
            except LedgerUnavailable:
                self._fetches.setdefault(meter_id, began)
                raise

    def _save(self) -> None:
        for watch in self._watches.values():
            if watch.journal.save():
                for listener in self.on_saved:
                    listener(watch.meter)
