"""Looks through what has come into the ledger for one meter's incidents."""

from collections.abc import Iterator
from itertools import takewhile

from agent.history.collect.host_time import HostTime
from agent.history.incidents import deduction
from agent.history.incidents.changes import ChangeLog
from agent.history.incidents.deduplication import Found, record_once
from agent.history.incidents.journal import Journal
from agent.history.incidents.power import PowerCheck
from agent.history.rules.booking import Booking
from agent.history.rules.dating import FOREVER
from agent.history.rules.points import Point, to_point
from agent.history.spec import channel_spec
from agent.history.store.books import Books
from agent.history.store.logbook import Incident, Kind, Logbook
from agent.meters.driver import Ability
from agent.observation import Source
from agent.periods import DAY, to_instant
from agent.polling.meter import Meter

_STILL_NEWS = 7 * DAY  # What is older at the agent's first start is only in reports.
_OLDEST_NEWS = 35 * DAY  # With no limit, a change of zone would make news of all the past.
_READINGS_AGAIN = 24  # at a start, in case the last run was killed before it had looked at them


class IncidentDetector:
    """Records the incidents that the ledger shows. Its three searches raise LedgerUnavailable."""

    def __init__(self, meter: Meter, books: Books, journal: Journal, host_time: HostTime, after: float) -> None:
        self.power = PowerCheck(meter, self._bookings, host_time, after)
        self._meter, self._books, self._journal, self._host_time, self._after = meter, books, journal, host_time, after
        self._key = (meter.id, meter.driver.channels[0])  # One channel tells of what concerns the whole meter.
        self._logbook = Logbook(books.ledger)
        self._changes = ChangeLog(meter.info, books, journal)
        self._started = meter.clock.monotonic()
        self._next_position: int | None = None
        self._first_dated: int | None = None
        self._has_looked_back = False

    def after_readings(self) -> None:
        """Look through the new live readings for losses of power."""
        is_first_look = self._next_position is None
        this_run = range(self._host_time.calendar().instant(self._started) - 1, int(self._meter.clock.now()) + 1)
        points = list(self._new_readings())
        # A host that boots with its old time gives this run's dates to the last run's readings too.
        began = max((own.position for own in points if own.observation.begins_a_run), default=0)
        for point in points:
            is_of_this_run = not is_first_look or (point.at in this_run and point.position >= began)
            self.power.add(point, is_of_this_run)
            if point.is_dated:
                self._first_dated = self._first_dated or point.at
        self._note_facts()
        for losses in self.power.losses():
            record_once(losses, self._journal)

    def after_booking(self, since: int) -> None:
        """Look through the bookings that have changed from that end on, for replacements and resets."""
        self._changes.revise(since, self._news_from())

    def after_fetch(self, began: float) -> None:
        """Look through the archive and the meter's own log, after a download that began at that instant."""
        self.power.fetched_at = began
        self.after_readings()
        if not self._has_looked_back:
            watched_since = self._logbook.facts(self._meter.id).watched_since
            start, end = self._news_from(), watched_since or FOREVER
            record_once(Found(start, end, list(deduction.losses_in(self._unwatched(start, end)))), self._journal)
            self._has_looked_back = watched_since is not None
        if self._meter.info.has(Ability.INTERRUPTIONS):
            record_once(self._interruptions(self._news_from()), self._journal)

    def _news_from(self) -> int:
        """The instant from which what is found is told."""
        now = int(self._meter.clock.now())
        return max((self._logbook.facts(self._meter.id).watched_since or now) - _STILL_NEWS, now - _OLDEST_NEWS)

    def _new_readings(self) -> Iterator[Point]:
        ledger, spec = self._books.ledger, channel_spec(self._meter.info, self._key[1])
        if (extent := ledger.extents(self._key).get(Source.LIVE)) is None:
            return
        first = extent.last - _READINGS_AGAIN if self._next_position is None else self._next_position
        for position, observation in ledger.read(self._key, Source.LIVE, first, extent.last):
            if not observation.is_blank:
                yield to_point(observation, Source.LIVE, position, spec)
            self._next_position = position + 1

    def _note_facts(self) -> None:
        """Save the meter's model, and since when the agent has watched it."""
        meter = self._meter
        if self._next_position is None or not (meter.polled_at and meter.device.nameplate):
            return
        known = self._logbook.facts(meter.id)
        model, watched_since = meter.device.nameplate.model, known.watched_since or self._first_dated
        if (model, watched_since) != (known.model, known.watched_since):
            self._logbook.note(meter.id, model=model, watched_since=watched_since)

    def _bookings(self, after: int, through: int) -> list[Booking]:
        return list(takewhile(lambda booking: booking.read_at <= through, self._books.bookings(self._key, after)))

    def _unwatched(self, start: int, watched_since: int) -> list[Booking]:
        """The bookings from before the agent's watch. The powered time shows them, as the host may have been ahead."""
        ledger, bookings = self._books.ledger, self._bookings(start, watched_since)
        if bookings and (extent := ledger.extents(self._key).get(Source.LIVE)):
            readings = (own for _, own in ledger.read(self._key, Source.LIVE, extent.first, extent.last))
            powered = next((own.powered_time for own in readings if own.date == watched_since), None) or FOREVER
            while bookings and (bookings[-1].powered_time or 0) > powered:
                bookings.pop()
        return bookings

    def _interruptions(self, since: int) -> Found:
        """The incidents in the meter's own log that ended after `since`, without the short faults."""
        meter, held = self._meter, self._meter.driver.interruptions_held
        rows = self._logbook.interruptions(meter.id, since - DAY, FOREVER)
        if len(rows) > held:  # The meter has forgotten the earlier ones, so they are no news.
            since = max(since, to_instant(rows[-held].start, meter.info.zone) - 1)
        stops = deduction.from_interruptions(meter.driver.channels[0], rows[-held:], meter.info.zone)
        return Found(since, FOREVER, [stop for stop in stops if self._counts(stop, since)])

    def _counts(self, stop: Incident, since: int) -> bool:
        end = stop.end or stop.start
        return end > since and (stop.kind is Kind.POWER or end - stop.start >= self._after)
