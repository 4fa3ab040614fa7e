"""Keeps the stored bookings in step with the observations, and tells the views what has changed."""

import heapq
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, groupby, takewhile

from agent.history.rows import as_published
from agent.history.rules.booking import Booking
from agent.history.rules.dating import FOREVER
from agent.history.rules.points import ChannelSpec
from agent.history.rules.reconcile import unjudged
from agent.history.store.books import Books, Changes, Summary
from agent.history.store.database import LedgerUnavailable
from agent.history.store.format import PAGE_SECONDS, pack
from agent.history.store.ledger import Key
from agent.history.store.revision import Reviser, Revision, fingerprint
from agent.observation import ARCHIVES, Source
from agent.periods import HOUR
from agent.polling.meter import Meter

MOST_ASKINGS_AGAIN = 6
_RETRY = 30.0
_MANY_PAGES = 100


class ChangeFeed:
    """For one reader: the channels whose books have changed, each with the first end that did."""

    def __init__(self) -> None:
        self.arrived = threading.Event()
        self._lock = threading.Lock()
        self._since: dict[Key, int] = {}

    def put(self, key: Key, since: int) -> None:
        with self._lock:
            self._since[key] = min(since, self._since.get(key, since))
            self.arrived.set()

    def take(self) -> dict[Key, int]:
        with self._lock:
            self.arrived.clear()
            taken, self._since = self._since, {}
        return taken


class Bookkeeper:
    def __init__(self, meters: Sequence[Meter], books: Books, stopping: threading.Event) -> None:
        self.books = books
        self._meters = meters
        self._stopping = stopping
        self._lock = threading.Lock()
        self._has_work = threading.Event()
        self._has_work.set()
        self._readers: list[ChangeFeed] = []
        self._announced: set[Key] = set()
        self._fetched_until: dict[str, int] = {}

    def subscribe(self) -> ChangeFeed:
        """Each channel is announced once from its beginning, as soon as its books fit the configuration."""
        self._readers.append(ChangeFeed())
        return self._readers[-1]

    def wake(self) -> None:
        self._has_work.set()

    def run(self) -> None:
        while self._has_work.wait() and not self._stopping.is_set():
            self._has_work.clear()
            try:
                for meter in self._meters:
                    self.refresh(meter)
            except LedgerUnavailable:
                self._has_work.wait(_RETRY)
                self._has_work.set()

    def refresh(self, meter: Meter, fetched_until: int | None = None) -> None:
        """`fetched_until` says how far the meter's archive has been asked, if that is news."""
        keys = [(meter.id, channel) for channel in meter.driver.channels]
        with self._lock:
            has_changed = self._store(meter, keys)
            if fresh := [key for key in keys if key not in self._announced]:
                self._announced.update(fresh)
                self._tell(dict.fromkeys(fresh, -FOREVER))
            if fetched_until is not None:
                self._fetched_until[meter.id] = fetched_until
            elif not (has_changed or fresh):
                return
            until = min(next((b.end for b in self.books.bookings_back(key) if b.is_exact), -FOREVER) for key in keys)
            until = max(until, self._fetched_until.get(meter.id, until))
            before, meter.history_until = meter.history_until, None if until == -FOREVER else until
        if meter.history_until != before:
            meter.state_changed()

    def _store(self, meter: Meter, keys: Sequence[Key]) -> bool:
        """One write serves all channels, unless years of each would have to wait in memory for it."""
        has_changed, waiting = False, []
        for key in keys:
            if changes := _find_changes(self.books, key, meter.terms(key[1])):
                waiting.append(changes)
            if waiting and (key == keys[-1] or len(waiting[-1].pages) > _MANY_PAGES):
                self.books.apply(waiting)
                # Until all its channels fit the configuration, nothing of a meter may be sent.
                self._tell({c.key: c.since for c in waiting if c.since is not None and c.key in self._announced})
                has_changed, waiting = True, []
        return has_changed

    def _tell(self, news: Mapping[Key, int]) -> None:
        for reader in self._readers:
            for key, since in news.items():
                reader.put(key, since)


def _find_changes(books: Books, key: Key, terms: ChannelSpec) -> Changes | None:
    reviser = Reviser(books, key, terms)
    if (revision := reviser.revise()) is None:
        return None
    changes = Changes(key, reviser.extents)
    page_start = revision.since // PAGE_SECONDS * PAGE_SECONDS - 1
    standing = takewhile(lambda booking: booking.end <= revision.since, books.bookings(key, page_start))
    stored: Iterable[Booking] = books.bookings(key, page_start)
    if (delivered := books.delivered_by_format_1(key)) is not None:
        stored = takewhile(lambda booking: booking.end <= delivered, unjudged(reviser.evidence({})))
    for page, old, new in _by_page(stored, chain(standing, revision.bookings)):
        if old != new or delivered is not None:
            changes.pages[page] = pack(list(new.values())) if new else None
            _note_differences(changes, old, new)
    doubts = {source: _doubts(books, reviser, revision, key, source) for source in ARCHIVES.values()}
    changes.summary = Summary(fingerprint(terms), revision.corrections, doubts)
    return changes


def _by_page(
    old: Iterable[Booking], new: Iterable[Booking]
) -> Iterator[tuple[int, dict[int, Booking], dict[int, Booking]]]:
    both = heapq.merge(((b.end, 0, b) for b in old), ((b.end, 1, b) for b in new))
    for page, entries in groupby(both, lambda entry: entry[0] // PAGE_SECONDS):
        sides: tuple[dict[int, Booking], dict[int, Booking]] = ({}, {})
        for end, side, booking in entries:
            sides[side][end] = booking
        yield page, *sides


def _note_differences(changes: Changes, old: dict[int, Booking], new: dict[int, Booking]) -> None:
    for end in sorted(old.keys() | new.keys()):
        if old.get(end) != new.get(end):
            if changes.since is None:
                # A first booking with water needs an hour before it, to open Home Assistant's statistic.
                opens = end in new and new[end].running_total == new[end].water != 0 and not new[end].is_whole
                changes.since = end - HOUR * opens
            if (before := as_published(old.get(end))) != as_published(new.get(end)):
                (changes.new if before is None else changes.revised).append(end)


def _doubts(books: Books, reviser: Reviser, revision: Revision, key: Key, source: Source) -> list[int]:
    """Without those that have been asked for often enough."""
    first = revision.first_positions.get(source, -FOREVER)
    earlier = reviser.summary.doubts.get(source, ()) if reviser.summary else ()
    positions = {*(position for position in earlier if position < first), *revision.evidence.doubts.get(source, ())}
    slots = books.ledger.read(key, source, min(positions), max(positions)) if positions else ()
    return [
        place
        for place, observation in slots
        if place in positions and (observation.asked_again or 0) < MOST_ASKINGS_AGAIN
    ]
