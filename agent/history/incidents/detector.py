"""Looks through what has come into the ledger for one meter's incidents."""

from collections.abc import Iterator
from functools import partial
from itertools import takewhile

from agent.history.collect.host_time import HostTime
from agent.history.incidents import deduction
from agent.history.incidents.journal import Journal
from agent.history.incidents.power import PowerCheck
from agent.history.rules.booking import Booking
from agent.history.rules.dating import FOREVER, MISDATING, clock_error
from agent.history.rules.points import Point, to_point
from agent.history.spec import channel_spec
from agent.history.store.books import Books
from agent.history.store.logbook import Incident, Kind, Logbook
from agent.meters.driver import Ability
from agent.observation import Source
from agent.periods import DAY
from agent.polling.meter import Meter

_STILL_NEWS = 7 * DAY  # What is older when it is first looked at is only in reports.
_OLDEST_INTERRUPTION = 35 * DAY  # With no limit, a change of zone would make news of them all.
_READINGS_AGAIN = 24  # at a start, in case the last run was killed before it had looked at them


class IncidentDetector:
    """Records the incidents that the ledger shows. Its two searches raise LedgerUnavailable."""

    def __init__(self, meter: Meter, books: Books, journal: Journal, host_time: HostTime, after: float) -> None:
        # A meter that shows no clock is judged by its newest entry, whose writing nobody may have seen.
        self.can_tell_clock = meter.info.has(Ability.CLOCK)
        self._host_time = host_time
        self._meter, self._books, self._journal, self._after = meter, books, journal, after
        self._logbook = Logbook(books.ledger)
        self._next_positions: dict[int, int] = {}
        self._last: dict[int, Point] = {}  # by channel
        self._started = meter.clock.monotonic()
        self.power = PowerCheck(meter, partial(self._bookings, meter.driver.channels[0]), host_time, after)
        self._has_looked_back = False

    def after_readings(self) -> None:
        """Look through the new live readings for resets, replacements and losses of power."""
        meter, is_first_look = self._meter, not self._next_positions
        this_run = range(self._host_time.calendar().instant(self._started) - 1, int(meter.clock.now()) + 1)
        for channel in meter.driver.channels:
            for point in self._new_readings(channel):
                earlier = self._last.get(channel) if point.at > meter.clock.now() - _STILL_NEWS else None
                if earlier and (found := deduction.from_readings(channel, earlier, point)):
                    self._journal.record_unless_known(found)
                self._last[channel] = point
                if channel == meter.driver.channels[0]:
                    self.power.add(point, is_of_this_run=not is_first_look or point.at in this_run)
        self._note_facts()
        for loss in self.power.losses():
            self._journal.record_unless_known(loss)

    def after_fetch(self, began: float) -> None:
        """Look through the archive and the meter's own log, after a download that began at that instant."""
        self.power.fetched_at = began
        self.can_tell_clock = self._meter.info.has(Ability.CLOCK) or self._was_newest_entry_witnessed()
        self.after_readings()
        watched_since = self._logbook.facts(self._meter.id).watched_since
        since = int(watched_since or self._meter.clock.now()) - _STILL_NEWS
        if not self._has_looked_back:
            for channel in self._meter.driver.channels:
                unwatched = self._bookings(channel, since, watched_since or FOREVER)
                for incident in deduction.from_bookings(channel, unwatched):
                    self._journal.record_unless_known(incident)
            self._has_looked_back = watched_since is not None
        for incident in self._interruptions(max(since, int(self._meter.clock.now()) - _OLDEST_INTERRUPTION)):
            # The agent may have seen the same fault, by the host's clock.
            self._journal.record_unless_known(incident, MISDATING if incident.kind is Kind.FAULT else 0)

    def _was_newest_entry_witnessed(self) -> bool:
        key, ledger = (self._meter.id, self._meter.driver.channels[0]), self._books.ledger
        extent, spec = ledger.extents(key).get(Source.HOURLY), channel_spec(self._meter.info, key[1])
        newest = ledger.read(key, Source.HOURLY, extent.last, extent.last) if extent else ()
        return any(clock_error(to_point(entry, Source.HOURLY, at, spec)) is not None for at, entry in newest)

    def _new_readings(self, channel: int) -> Iterator[Point]:
        key, ledger = (self._meter.id, channel), self._books.ledger
        if (extent := ledger.extents(key).get(Source.LIVE)) is None:
            return
        first = self._next_positions.get(channel, extent.last - _READINGS_AGAIN)
        for position, observation in ledger.read(key, Source.LIVE, first, extent.last):
            if not observation.is_blank:
                yield to_point(observation, Source.LIVE, position, channel_spec(self._meter.info, channel))
            self._next_positions[channel] = position + 1

    def _note_facts(self) -> None:
        """Save the meter's model, and since when the agent has watched it."""
        meter = self._meter
        if not (self._last and meter.polled_at and meter.device.nameplate):
            return
        known = self._logbook.facts(meter.id)
        dated = (point.at for point in self._last.values() if point.is_dated)
        model, watched_since = meter.device.nameplate.model, known.watched_since or min(dated, default=None)
        if (model, watched_since) != (known.model, known.watched_since):
            self._logbook.note(meter.id, model=model, watched_since=watched_since)

    def _bookings(self, channel: int, after: int, through: int) -> list[Booking]:
        later = self._books.bookings((self._meter.id, channel), after)
        return list(takewhile(lambda booking: booking.read_at <= through, later))

    def _interruptions(self, since: int) -> Iterator[Incident]:
        """The incidents in the meter's own log that ended after `since`, without the short faults."""
        meter = self._meter
        if not meter.info.has(Ability.INTERRUPTIONS):
            return
        rows = self._logbook.interruptions(meter.id, since - DAY, FOREVER)[-meter.driver.interruptions_held :]
        for incident in deduction.from_interruptions(meter.driver.channels[0], rows, meter.info.zone):
            end = incident.end or incident.start
            if end > since and (incident.kind is Kind.POWER or end - incident.start >= self._after):
                yield incident
