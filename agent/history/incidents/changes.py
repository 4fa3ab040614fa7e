"""Keeps the log's replacements and resets level with the bookings, which later evidence may change."""

from collections.abc import Callable, Iterator
from itertools import chain, islice

from agent.history.incidents.deduction import changes_in
from agent.history.incidents.journal import Journal
from agent.history.rules.booking import Booking
from agent.history.rules.dating import FOREVER
from agent.history.store.books import Books
from agent.history.store.logbook import Incident, Kind
from agent.meters.info import MeterInfo
from agent.periods import HOUR

# When a logged incident is one that the bookings show, surest first: as it was, of another kind, or at another time.
_LIKENESSES: tuple[Callable[[Incident, Incident], bool], ...] = (
    Incident.repeats,
    lambda logged, shown: logged.overlaps(shown.start, shown.end),
    lambda logged, shown: (logged.subject, logged.message) == (shown.subject, shown.message),
)


class ChangeLog:
    """Records, amends and takes back one meter's incidents of those two kinds. None is told twice."""

    def __init__(self, meter: MeterInfo, books: Books, journal: Journal) -> None:
        self._meter, self._books, self._journal = meter, books, journal
        self._taken_back: list[Incident] = []

    def revise(self, since: int, news_from: int) -> None:
        """Follow the bookings that end at `since` or later. Raise LedgerUnavailable.

        Before `news_from`, only what is logged already is looked at, so that a start need not read years of books.
        """
        first = self._last_unchanged(since)
        logged = [own for own in self._journal.incidents(first, FOREVER) if self._is_mine(own) and _end(own) >= first]
        shown = self._shown(max(first, news_from), FOREVER)
        for old in logged:
            if _end(old) < news_from:
                around = self._shown(max(first, old.start), _end(old))
                shown += [own for own in around if own.overlaps(old.start, old.end) and own not in shown]
        for is_like in _LIKENESSES:
            for new in list(shown):
                if match := next((own for own in logged if is_like(own, new)), None):
                    self._journal.amend(match, new)
                    logged.remove(match)
                    shown.remove(new)
        for old in logged:
            self._journal.drop(old)
        self._taken_back += logged
        for new in shown:
            if _end(new) < news_from or any(map(new.repeats, self._taken_back)):
                self._journal.keep_quietly(new)
            else:
                self._journal.record(new)

    def _is_mine(self, incident: Incident) -> bool:
        return incident.kind in (Kind.REPLACED, Kind.RESET) and incident.channel in (None, *self._meter.channels)

    def _last_unchanged(self, since: int) -> int:
        """When the last booking before the changes was read, or else the first of all. Nothing earlier is judged."""
        instants = []
        for channel in self._meter.channels:
            key = (self._meter.id, channel)
            nearest = chain(self._books.bookings_back(key, since - 1), self._books.bookings(key))
            instants += [booking.read_at for booking in islice(nearest, 1)]
        return min(instants, default=FOREVER)

    def _shown(self, first: int, last: int) -> list[Incident]:
        """The incidents that end from `first` on, up to the booking after `last`. The channels share a replacement."""
        shown: list[Incident] = []
        for channel in self._meter.channels:
            found = changes_in(channel, self._bookings(channel, first - HOUR, last))
            shown += [own for own in found if _end(own) >= first and not any(map(own.repeats, shown))]
        return sorted(shown, key=lambda own: own.start)

    def _bookings(self, channel: int, after: int, last: int) -> Iterator[Booking]:
        """Yield the bookings between two instants, and one more on each side."""
        key = (self._meter.id, channel)
        yield from islice(self._books.bookings_back(key, after), 1)
        for booking in self._books.bookings(key, after):
            yield booking
            if booking.read_at > last:
                return


def _end(incident: Incident) -> int:
    return incident.end or incident.start
