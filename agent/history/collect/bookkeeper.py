"""Keeps the stored bookings in step with the observations, and tells the views what has changed."""

import heapq
import logging
import threading
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, groupby, takewhile
from operator import itemgetter

from agent.history.rows import as_published
from agent.history.rules.booking import Booking
from agent.history.rules.dating import FOREVER
from agent.history.rules.installations import Installation
from agent.history.rules.points import ChannelSpec
from agent.history.rules.reconcile import unjudged
from agent.history.spec import channel_spec
from agent.history.status import HistoryStatus
from agent.history.store.books import Books, Changes, Summary
from agent.history.store.database import LedgerUnavailable
from agent.history.store.format import PAGE_SECONDS, pack
from agent.history.store.ledger import Key
from agent.history.store.revision import Reviser, Revision, fingerprint
from agent.language import Text
from agent.meters.driver import Ability
from agent.meters.info import MeterInfo
from agent.note import Note, VolumeRule
from agent.observation import ARCHIVES, Source, to_cubic_metres
from agent.periods import to_stamp
from agent.util.signal import Signal

log = logging.getLogger(__name__)

MOST_ASKINGS_AGAIN = 6  # for one doubted entry
_RETRY = 30.0
_MANY_PAGES = 100


class ChangeFeed:
    """Gathers for one reader the channels whose books have changed, each with the first end that did."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._since: dict[Key, int] = {}

    def put(self, key: Key, since: int) -> None:
        with self._lock:
            self._since[key] = min(since, self._since.get(key, since))

    def take(self) -> dict[Key, int]:
        with self._lock:
            taken, self._since = self._since, {}
        return taken


class Bookkeeper:
    """The job that runs the rules over new observations, and stores the bookings that come of them."""

    def __init__(self, meters: Sequence[MeterInfo], books: Books) -> None:
        self.books = books
        self.meters = {meter.id: meter for meter in meters}
        self.statuses = {meter.id: HistoryStatus(meter.id, has_archive=meter.has(Ability.ARCHIVE)) for meter in meters}
        # This gives a channel and the first end that has changed. Each channel is announced once from its beginning,
        # as soon as its books fit the configuration.
        self.changed: Signal[[Key, int]] = Signal()
        self._lock = threading.Lock()
        # The meters whose observations or notes may be newer than their books. Each is first looked at after its first
        # poll, which shows whether a weight that has changed is this meter's or a new one's.
        self._stale: set[str] = set()
        self._announced: set[Key] = set()
        self._fetched_until: dict[str, int] = {}

    def note_observations(self, meter_id: str) -> None:
        """Have the next run look at this meter."""
        self._stale.add(meter_id)

    def note_repair(self) -> None:
        """Keep the views off books that may have holes, until the next run has made them again."""
        for meter_id, status in self.statuses.items():
            status.until = None
            self._stale.add(meter_id)

    def is_stale(self, meter_id: str) -> bool:
        """Whether the meter has observations that no refresh has begun to look at."""
        return meter_id in self._stale

    @property
    def is_busy(self) -> bool:
        """Whether some meter's books are being made just now."""
        return self._lock.locked()

    def run(self) -> float | None:
        """Refresh the books of the meters that have new observations."""
        has_failed = False
        for meter in [meter for meter in self.meters.values() if meter.id in self._stale]:
            try:
                has_failed |= not self.refresh(meter)
            except LedgerUnavailable:
                return _RETRY
        return _RETRY if has_failed else None

    def refresh(self, meter: MeterInfo, fetched_until: int | None = None) -> bool:
        """Bring one meter's books up to date. `fetched_until` says how far its archive was asked, if that is news.

        Return False after an unexpected error, which becomes that meter's trouble. Raise LedgerUnavailable.
        """
        self._stale.discard(meter.id)
        has_succeeded = False
        try:
            with self.statuses[meter.id].troubles.boundary("bookkeeping", expected=(LedgerUnavailable,)):
                self._refresh(meter, fetched_until)
                has_succeeded = True
        finally:
            if not has_succeeded:
                self._stale.add(meter.id)
        return has_succeeded

    def _refresh(self, meter: MeterInfo, fetched_until: int | None) -> None:
        keys, status = [(meter.id, channel) for channel in meter.channels], self.statuses[meter.id]
        with self._lock:
            self._store(meter, keys)
            self._warn_of_averages(meter)
            if fetched_until is not None:
                self._fetched_until[meter.id] = fetched_until
            before, status.until = status.until, self._booked_until(meter.id, keys)
            unannounced = [key for key in keys if key not in self._announced]
            self._announced.update(unannounced)
            for key in unannounced:
                self.changed.emit(key, -FOREVER)
        if status.until != before:
            status.advanced.emit()

    def _booked_until(self, meter_id: str, keys: Sequence[Key]) -> int | None:
        """The last finished hour that any channel has, or to which the archive was asked and had no more."""
        lasts = (next(self.books.bookings_back(key), None) for key in keys)
        until = max((last.start if last.is_open else last.end for last in lasts if last), default=-FOREVER)
        until = max(until, self._fetched_until.get(meter_id, until))
        return None if until == -FOREVER else until

    def _store(self, meter: MeterInfo, keys: Sequence[Key]) -> None:
        """Store a meter's changed bookings. One write serves all channels, unless years would wait in memory for it."""
        waiting: list[Changes] = []
        for key in keys:
            spec = channel_spec(meter, key[1])
            reviser = Reviser(self.books, key, spec, awaits_archive=self.statuses[meter.id].awaits_archive)
            if revision := reviser.revise():
                waiting.append(_find_changes(self.books, key, spec, reviser, revision))
                _log_kept_weights(meter, key[1], reviser.summary, revision.survey.installations)
            if waiting and (key == keys[-1] or len(waiting[-1].pages) > _MANY_PAGES):
                self.books.apply(waiting)
                # Until all its channels fit the configuration, nothing of a meter may be sent.
                for own in waiting:
                    if own.since is not None and own.key in self._announced:
                        self.changed.emit(own.key, own.since)
                waiting = []

    def _warn_of_averages(self, meter: MeterInfo) -> None:
        """Warn of a note whose average has nothing to go on, as then its time keeps what was counted."""
        status, warning = self.statuses[meter.id], None
        for note in meter.notes if status.has_all_the_past else ():
            channels = [n for n in meter.channels if note.volume is VolumeRule.AVERAGE and note.is_about(n)]
            if not all(self._is_booked((meter.id, channel), note) for channel in channels):
                warning = Text("books.no_average", start=to_stamp(note.start, meter.zone))
        status.troubles.set("average", warning)

    def _is_booked(self, key: Key, note: Note) -> bool:
        first = next(self.books.bookings(key, note.start), None)
        return first is not None and (first.calculated is not None or first.is_level)


def _log_kept_weights(meter: MeterInfo, channel: int, before: Summary | None, now: Sequence[Installation]) -> None:
    """Say once that the earlier meters keep another weight than the present one has."""
    *earlier, present = now
    if before and [own.weight for own in before.survey.installations] == [own.weight for own in now]:
        return
    for own in earlier if meter.model.needs_volume_weight else ():
        if own.weight not in (None, present.weight) and own.seen_until is not None:
            until = f"{to_stamp(own.seen_until, meter.zone):%Y-%m-%d %H:%M}"
            weight = f"{to_cubic_metres(own.weight or 0).normalize():f}"
            kept = f"channel {channel}'s earlier meter, last read at {until}, keeps its volume_weight of {weight}"
            note = f"note {meter.id} --channel {channel} --from DATE --to '{until}' --volume-weight WEIGHT"
            log.info("%s: %s. If that was wrong too, run `flowmeter2mqtt %s`", meter.id, kept, note)


def _find_changes(books: Books, key: Key, spec: ChannelSpec, reviser: Reviser, revision: Revision) -> Changes:
    """Compare a channel's stored bookings with those that the rules make now."""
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
    changes.summary = Summary(fingerprint(spec), revision.survey, spec.notes, doubts)
    return changes


def _by_page(
    old: Iterable[Booking], new: Iterable[Booking]
) -> Iterator[tuple[int, dict[int, Booking], dict[int, Booking]]]:
    """Yield each page's number with its old and its new bookings, by their ends."""

    def pages(side: str, bookings: Iterable[Booking]) -> Iterator[tuple[int, str, dict[int, Booking]]]:
        for page, own in groupby(bookings, lambda booking: booking.end // PAGE_SECONDS):
            yield page, side, {booking.end: booking for booking in own}

    for page, both in groupby(heapq.merge(pages("old", old), pages("new", new)), itemgetter(0)):
        sides = {side: bookings for _, side, bookings in both}
        yield page, sides.get("old", {}), sides.get("new", {})


def _note_differences(changes: Changes, old: dict[int, Booking], new: dict[int, Booking]) -> None:
    """Add to the changes where one page first differs, and which of its rows the history topic must get."""
    for end in sorted(old.keys() | new.keys()):
        before, now = old.get(end), new.get(end)
        if before != now:
            if changes.since is None:
                changes.since = end
            if changes.counted_since is None and now and now.counts is not None:
                changes.counted_since = end
            if (published := as_published(before)) != as_published(now):
                (changes.new if published is None else changes.revised).append(end)


def _doubts(books: Books, reviser: Reviser, revision: Revision, key: Key, source: Source) -> list[int]:
    """The positions of the entries to ask for again, without those that have been asked for often enough."""
    first = revision.first_positions.get(source, -FOREVER)
    earlier = reviser.summary.doubts.get(source, ()) if reviser.summary else ()
    positions = {*(position for position in earlier if position < first), *revision.evidence.doubts.get(source, ())}
    slots = books.ledger.read(key, source, min(positions), max(positions)) if positions else ()
    return [
        position
        for position, observation in slots
        if position in positions and (observation.asked_again or 0) < MOST_ASKINGS_AGAIN
    ]
