"""Keeps Home Assistant's statistics equal to the ledger.

The connection stays open, because its loss is the one sure sign that Home Assistant has restarted, perhaps from a
backup. Each new connection compares every hour.
"""

import contextlib
import heapq
import logging
from collections.abc import Iterable, Iterator
from datetime import UTC
from itertools import chain, groupby, islice, pairwise
from typing import NamedTuple

from agent import NAME
from agent.clock import Clock
from agent.history.collect.bookkeeper import Bookkeeper, ChangeFeed
from agent.history.rules.booking import Booking
from agent.history.rules.counter import FULL_SCALE, difference
from agent.history.rules.dating import FOREVER
from agent.history.rules.points import Point
from agent.history.store.books import Books
from agent.history.store.database import LedgerUnavailable
from agent.history.store.ledger import Key
from agent.homeassistant.api import HomeAssistant, HomeAssistantUnavailable, OpenHomeAssistant, TokenRefused
from agent.naming import statistic_id
from agent.observation import Observation, Source, to_cubic_metres
from agent.periods import DAY, HOUR, to_iso
from agent.settings import Settings
from agent.util.backoff import Backoff
from agent.util.log_once import LogOnce
from agent.util.troubles import Troubles

log = logging.getLogger(__name__)

_BATCH = 1000
_WINDOW = 60 * DAY  # of one question to Home Assistant
_HOURS_OF_PACE = 48  # on each side of a gap, that show how fast the counter can run
_SIGN_OF_LIFE = 15.0  # seconds between checks of an idle connection
_FIRST_RETRY, _LONGEST_RETRY = 2.0, 20.0
_NEW_METADATA_SINCE = (2025, 11)


class StatisticsSync:
    """The job that imports each channel's changed hours into Home Assistant."""

    def __init__(
        self, settings: Settings, bookkeeper: Bookkeeper, clock: Clock, connect: OpenHomeAssistant, troubles: Troubles
    ) -> None:
        self.changes = ChangeFeed()
        self._settings = settings
        self._meters = bookkeeper.meters
        self._books = bookkeeper.books
        self._clock = clock
        self._connect = connect
        self._troubles = troubles
        self._home: HomeAssistant | None = None
        self._connection = contextlib.ExitStack()
        self._statistics: dict[Key, Statistic] = {}
        self._outage_log = LogOnce(log)
        self._backoff = Backoff(clock, _FIRST_RETRY, _LONGEST_RETRY)
        self._is_token_refused = False

    def is_well(self) -> bool:
        return self._home is not None

    def run(self) -> float | None:
        """Import what has changed, or else check that the connection still holds."""
        if self._is_token_refused:
            return None
        if not self._backoff.is_due:
            return self._backoff.retry_at - self._clock.monotonic()
        try:
            self._home = self._home or self._connection.enter_context(self._connect(self._settings.homeassistant))
            self._update(self._home)
        except TokenRefused as refusal:  # Home Assistant bans an address after repeated failed logins.
            log.error("%s. History is kept, and is imported after the agent's next start", refusal)
            self._is_token_refused = True
            return None
        except (HomeAssistantUnavailable, LedgerUnavailable) as failure:
            if isinstance(failure, HomeAssistantUnavailable):
                self._outage_log.report(str(failure))
            self.disconnect()
            return self._backoff.fail()
        except Exception:
            self.disconnect()  # After an unexpected error, nobody knows what state the connection is in.
            raise
        self._outage_log.clear("Home Assistant takes history again")
        self._backoff.reset()
        return _SIGN_OF_LIFE

    def disconnect(self) -> None:
        """Close the connection. The next one compares every hour."""
        self._home = None
        self._connection.close()
        for key in self._statistics:
            self.changes.put(key, -FOREVER)

    def _update(self, home: HomeAssistant) -> None:
        changes = self.changes.take()
        for key in changes:
            self._statistics.setdefault(key, Statistic(self._books, key, self._id_of(key)))
        succeeded = [self._import(home, key, since) for key, since in changes.items()]
        if not succeeded or not all(succeeded):  # An error in the connection must not pass for a statistic's.
            home.call("auth/current_user")

    def _import(self, home: HomeAssistant, key: Key, since: int) -> bool:
        """Update one statistic. Return False after an unexpected error, which holds up no other."""
        job = f"statistic {self._id_of(key)}"
        with self._troubles.boundary(job, expected=(HomeAssistantUnavailable, LedgerUnavailable)) as boundary:
            self._statistics[key].update(home, self._metadata(home, key), since)
        if boundary.has_failed:
            self.changes.put(key, since)
        return not boundary.has_failed

    def _id_of(self, key: Key) -> str:
        return statistic_id(self._settings.mqtt.base_topic, *key)

    def _metadata(self, home: HomeAssistant, key: Key) -> dict[str, object]:
        meter_id, channel = key
        is_new = home.version >= _NEW_METADATA_SINCE
        return {
            "statistic_id": self._id_of(key),
            "source": NAME,
            "name": self._meters[meter_id].title(channel).strip(),
            "unit_of_measurement": "m³",
            "has_sum": True,
            **({"mean_type": 0, "unit_class": "volume"} if is_new else {"has_mean": False}),
        }


class Hour(NamedTuple):
    """One row of a statistic. Its state and its sum are in millilitres."""

    start: int
    state: int
    sum: int


class Statistic:
    """One channel's external statistic, and how it is brought to equal the ledger.

    Its sum is a base plus the ledger's running total. So an import can be repeated or cut off anywhere, and a counter
    that was reset or replaced leaves no trace in it.
    """

    def __init__(self, books: Books, key: Key, statistic_id: str) -> None:
        self._books = books
        self._key = key
        self._id = statistic_id
        self._base: int | None = None

    def update(self, home: HomeAssistant, metadata: dict[str, object], since: int) -> None:
        """Import the hours that differ, among those of the bookings that end at `since` or later."""
        last = next(self._books.bookings_back(self._key), None)
        if last is None or last.counts is None:  # A level has no statistic.
            return None
        anchor = next(_counted(self._books.bookings_back(self._key, since - 2 * HOUR)), None)
        if self._base is None or anchor is None:
            first = next(_counted(self._books.bookings(self._key)), last)
            ours_from = hour_of(min(self._books.earliest_ever(self._key) or FOREVER, first.end))
            self._base = self._find_base(home, first, ours_from)
            wanted: Iterator[Hour] = chain(_opening(first, self._base), self._wanted(-FOREVER))
            flat = Hour(ours_from, _opening_counter(first), self._base)
        else:
            wanted = self._wanted(anchor.end - 1)
            flat = Hour(hour_of(anchor.end), anchor.counter or 0, self._base + anchor.running_total)
            if not any(_is_same(hour, flat) for hour in self._held(home, flat.start, flat.start + HOUR)):
                return self.update(home, metadata, -FOREVER)  # The statistic was deleted, or restored from a backup.
        changes = differing(wanted, self._held_from(home, flat.start, last.end), flat)
        while batch := list(islice(changes, _BATCH)):
            stats = [
                {"start": to_iso(h.start, UTC), "state": to_cubic_metres(h.state), "sum": to_cubic_metres(h.sum)}
                for h in batch
            ]
            home.call("recorder/import_statistics", metadata=metadata, stats=stats)
        return None

    def _wanted(self, after: int) -> Iterator[Hour]:
        for start, bookings in groupby(_counted(self._books.bookings(self._key, after)), lambda b: hour_of(b.end)):
            *_, last = bookings
            yield Hour(start, last.counter or 0, (self._base or 0) + last.running_total)

    def _find_base(self, home: HomeAssistant, first: Booking, ours_from: int) -> int:
        """Find the sum on which the ledger's totals build. What Home Assistant holds from before them stays."""
        months = self._held(home, 0, ours_from, "month")
        if not (earlier := self._held(home, months[-1].start - 2 * DAY, ours_from) if months else []):
            return 0
        if ours_from == hour_of(first.end):
            for own in self._held(home, ours_from, ours_from + HOUR):
                if own.state == first.counter:
                    return own.sum - first.running_total
        following = list(islice(_counted(self._books.bookings(self._key)), _HOURS_OF_PACE))
        return earlier[-1].sum + across_the_gap(earlier[-_HOURS_OF_PACE:], following)

    def _held_from(self, home: HomeAssistant, start: int, last_end: int) -> Iterator[Hour]:
        while start + _WINDOW < last_end:
            yield from self._held(home, start, start + _WINDOW)
            start += _WINDOW
        yield from self._held(home, start, None)

    def _held(self, home: HomeAssistant, start: int, end: int | None, period: str = "hour") -> list[Hour]:
        """Fetch the rows that Home Assistant holds."""
        found = home.call(
            "recorder/statistics_during_period",
            statistic_ids=[self._id],
            start_time=to_iso(max(start, 0), UTC),
            **({} if end is None else {"end_time": to_iso(end, UTC)}),
            period=period,
            types=["state", "sum"],
            units={"volume": "m³"},
        )
        hours = (
            Hour(int(entry["start"]) // 1000, *(round((entry.get(key) or 0) * 1e6) for key in ("state", "sum")))
            for entry in found.get(self._id, ())
        )
        return [hour for hour in hours if end is None or hour.start < end]


def hour_of(end: int) -> int:
    """The start of a booking's row. Rows start on the hour in UTC, so 30 minutes early in a half-hour zone."""
    return (end - HOUR) // HOUR * HOUR


def differing(wanted: Iterable[Hour], held: Iterable[Hour], flat: Hour) -> Iterator[Hour]:
    """Yield the hours to import. None can be deleted, so one that should not be there repeats the one before it."""
    both = heapq.merge(
        ((hour, True) for hour in wanted), ((hour, False) for hour in held), key=lambda pair: pair[0].start
    )
    for start, pairs in groupby(both, lambda pair: pair[0].start):
        sides = {is_wanted: hour for hour, is_wanted in pairs}
        flat = sides.get(True) or flat._replace(start=start)
        if not _is_same(sides.get(False), flat):
            yield flat


def across_the_gap(earlier: list[Hour], following: list[Booking]) -> int:
    """The water from Home Assistant's last counter to the ledger's first. Nothing proves that they are one meter's."""
    last, first = earlier[-1], following[0]
    paces = [(b.sum - a.sum) * HOUR / (b.start - a.start) for a, b in pairwise(earlier)]
    paces += [(b.water or 0) * HOUR / (b.end - a.end) for a, b in pairwise(following)]
    growth = _opening_counter(first) - last.state
    pace = (max if growth > 0 else min)([0.0, *paces]) / first.weight

    def point(at: int, counter: int) -> Point:
        observation = Observation(at, counts=counter // first.weight)
        return Point(observation, Source.HOURLY, 0, at, first.weight, pace < 0, pace_before=pace, pace_after=pace)

    before, after = point(last.start + HOUR, last.state), point(first.end, _opening_counter(first))
    return (difference(before, after, FULL_SCALE) or 0) * first.weight


def _counted(bookings: Iterable[Booking]) -> Iterator[Booking]:
    return (booking for booking in bookings if booking.counts is not None)


def _opening_counter(first: Booking) -> int:
    return (first.counter or 0) - first.running_total


def _opening(first: Booking, base: int) -> list[Hour]:
    """The row before the first booking's, without which that one's bar would be its whole sum."""
    return [Hour(hour_of(first.end) - HOUR, _opening_counter(first), base)] if first.running_total else []


def _is_same(held: Hour | None, wanted: Hour) -> bool:
    """Whether two rows are equal, but for the rounding of floats."""
    return held is not None and all(abs(a - b) <= abs(b) // 10**14 for a, b in zip(held, wanted, strict=True))
