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
from agent.history.rules.counter import FULL_SCALE
from agent.history.rules.dating import FOREVER
from agent.history.store.books import Books
from agent.history.store.database import LedgerUnavailable
from agent.history.store.ledger import Key
from agent.homeassistant.api import HomeAssistant, HomeAssistantUnavailable, OpenHomeAssistant, TokenRefused
from agent.homeassistant.energy import replace_strays
from agent.homeassistant.places import Places
from agent.naming import statistic_id
from agent.observation import to_cubic_metres
from agent.periods import DAY, HOUR, to_iso
from agent.settings import Settings
from agent.util.backoff import Backoff
from agent.util.log_once import LogOnce
from agent.util.troubles import Troubles

log = logging.getLogger(__name__)

_BATCH = 1000
_WINDOW = 60 * DAY  # of one question to Home Assistant
_LONGEST_MONTH = 32 * DAY
_LITRE = 1000  # millilitres; the weight of a count, while no booking tells it
_HOURS_OF_PACE = 48  # on each side of a gap, that show how fast the counter can run
_OVER_PACE, _OVER_PACE_BACK = 10, 2  # times that pace. A fall is more often a reset, so it has less room.
_SIGN_OF_LIFE = 15.0  # seconds between checks of an idle connection
_FIRST_RETRY, _LONGEST_RETRY = 2.0, 20.0
_NEW_METADATA_SINCE = (2025, 11)


class Hour(NamedTuple):
    """One row of a statistic. Its state and its sum are in millilitres."""

    start: int
    state: int
    sum: int


class Stored:
    """The rows that Home Assistant holds of one statistic."""

    def __init__(self, home: HomeAssistant, statistic_id: str, name: str) -> None:
        self.id = statistic_id
        self._home = home
        self._name = name

    def between(self, start: int, end: int | None, period: str = "hour") -> list[Hour]:
        found = self._home.call(
            "recorder/statistics_during_period",
            statistic_ids=[self.id],
            start_time=to_iso(max(start, 0), UTC),
            **({} if end is None else {"end_time": to_iso(end, UTC)}),
            period=period,
            types=["state", "sum"],
            units={"volume": "m³"},
        )
        hours = (
            Hour(int(entry["start"]) // 1000, *(round((entry.get(key) or 0) * 1e6) for key in ("state", "sum")))
            for entry in found.get(self.id, ())
        )
        return [hour for hour in hours if end is None or hour.start < end]

    def since(self, start: int, last_end: int) -> Iterator[Hour]:
        """Yield every row from `start` on. Up to `last_end`, where many are expected, they come a window at a time."""
        while start + _WINDOW < last_end:
            yield from self.between(start, start + _WINDOW)
            start += _WINDOW
        yield from self.between(start, None)

    def back_from(self, end: int) -> Iterator[Hour]:
        """Yield the rows that start before `end`, newest first."""
        if months := self.between(0, None if end == FOREVER else end, "month"):
            for until in range(min(end, months[-1].start + _LONGEST_MONTH), months[0].start, -_WINDOW):
                yield from reversed(self.between(until - _WINDOW, until))

    def write(self, hours: Iterable[Hour]) -> None:
        """Import rows. Home Assistant stores all of them or none, a moment later."""
        is_new = self._home.version >= _NEW_METADATA_SINCE
        metadata = {
            "statistic_id": self.id,
            "source": NAME,
            "name": self._name,
            "unit_of_measurement": "m³",
            "has_sum": True,
            **({"mean_type": 0, "unit_class": "volume"} if is_new else {"has_mean": False}),
        }
        stats = [
            {"start": to_iso(h.start, UTC), "state": to_cubic_metres(h.state), "sum": to_cubic_metres(h.sum)}
            for h in hours
        ]
        self._home.call("recorder/import_statistics", metadata=metadata, stats=stats)

    def delete(self) -> None:
        if self.between(0, None, "month"):
            self._home.call("recorder/clear_statistics", statistic_ids=[self.id])
            log.info("deleted the statistic %s, as that of the meter's first id now holds its water", self.id)


class StatisticsSync:
    """The job that imports each channel's changed hours into Home Assistant."""

    def __init__(
        self, settings: Settings, bookkeeper: Bookkeeper, clock: Clock, connect: OpenHomeAssistant, troubles: Troubles
    ) -> None:
        self.changes = ChangeFeed()
        self._settings = settings
        self._meters = bookkeeper.meters
        self._books = bookkeeper.books
        self._places = Places(settings)
        self._places.save()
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
            self._statistics.setdefault(key, Statistic(self._books, key))
        succeeded = [self._import(home, key, since) for key, since in changes.items()]
        if not succeeded or not all(succeeded):  # An error in the connection must not pass for a statistic's.
            home.call("auth/current_user")

    def _import(self, home: HomeAssistant, key: Key, since: int) -> bool:
        """Update one statistic. Return False if it is to be tried again, which holds up no other."""
        stored, is_done = self._stored(home, key, self._places.of(key[0])), False
        with self._troubles.boundary(f"statistic {stored.id}", expected=(HomeAssistantUnavailable, LedgerUnavailable)):
            is_done = self._bring_up_to_date(home, key, stored, since)
        if not is_done:
            self.changes.put(key, since)
        return is_done

    def _bring_up_to_date(self, home: HomeAssistant, key: Key, stored: Stored, since: int) -> bool:
        """Update a statistic, and on each new connection make it the channel's only one.

        Return False if it first had to take rows over from another. That one goes only once they are seen to be stored.
        """
        statistic = self._statistics[key]
        strays = [self._stored(home, key, place) for place in self._places.strays(key[0]) if since == -FOREVER]
        if not all(statistic.take_over(stored, stray) for stray in strays):
            return False
        statistic.update(stored, since)
        if strays:
            replace_strays(home, self._settings, key, [stray.id for stray in strays])
        for stray in strays:
            stray.delete()
        return True

    def _stored(self, home: HomeAssistant, key: Key, place: str) -> Stored:
        meter_id, channel = key
        name = self._meters[meter_id].title(channel).strip()
        return Stored(home, statistic_id(self._settings.mqtt.base_topic, place, channel), name)


class Statistic:
    """One channel's external statistic, and how it is brought to equal the ledger.

    Its sum is a base plus the ledger's running total. So an import can be repeated or cut off anywhere, and a counter
    that was reset or replaced leaves no trace in it. What an earlier ledger measured before this one's first counter
    exists nowhere else, so it stays, even under a note.
    """

    def __init__(self, books: Books, key: Key) -> None:
        self._books = books
        self._key = key
        self._base: int | None = None
        self._ends_at = FOREVER  # the end of the last booking that has a row

    def update(self, stored: Stored, since: int) -> None:
        """Import the hours that differ, among those of the bookings that end at `since` or later."""
        if since > self._ends_at and not any(self._volumes(since - 1)):
            return  # A level meter stands on the pipe.
        anchor = next(_counted(self._books.bookings_back(self._key, since - 2 * HOUR)), None)
        if self._base is not None and anchor is not None:
            flat = Hour(hour_of(anchor.end), anchor.counter or 0, self._base + anchor.running_total)
            # The row is missing if the statistic was deleted, or restored from a backup.
            if any(_is_same(hour, flat) for hour in stored.between(flat.start, flat.start + HOUR)):
                self._compare(stored, _hours(self._volumes(anchor.end - 1), self._base), flat)
                return
        self._compare_all(stored)

    def take_over(self, stored: Stored, stray: Stored) -> bool:
        """Copy what another statistic of this channel holds from before the ledger. Return True if nothing was left."""
        first, ours_from = self._first_counted(), self._ours_from()
        if not any(stray.back_from(ours_from)):
            return True
        end = min(ours_from + HOUR, FOREVER)  # The ledger's first row goes along, as the base is read from it.
        own, other = (list(rows.back_from(end))[::-1] for rows in (stored, stray))
        if changes := list(differing(joined(own, other, first.weight if first else _LITRE), own, Hour(0, 0, 0))):
            stored.write(changes)  # They go in one import, as half of them would leave a false bar.
        return not changes

    def _compare_all(self, stored: Stored) -> None:
        ours_from = self._ours_from()
        start, earlier = _from_an_earlier_ledger(stored.back_from(ours_from), ours_from)
        bookings = (booking for booking in self._volumes(-FOREVER) if not earlier or hour_of(booking.end) >= start)
        wanted: Iterable[Hour] = ()
        if first := next(bookings, None):
            self._base = self._find_base(stored, first, earlier) if earlier else 0
            opening = _opening(first, self._base, ours_from, earlier)
            wanted = chain(opening, _hours(chain([first], bookings), self._base))
            start = min(start, opening[0].start if opening else hour_of(first.end))
        self._compare(stored, wanted, Hour(start, 0, earlier[-1].sum if earlier else 0))

    def _compare(self, stored: Stored, wanted: Iterable[Hour], flat: Hour) -> None:
        """Import the rows that differ, from that of `flat` on."""
        last_end = next((booking.end for booking in _with_a_row(self._books.bookings_back(self._key))), -FOREVER)
        changes = differing(wanted, () if flat.start == FOREVER else stored.since(flat.start, last_end), flat)
        while batch := list(islice(changes, _BATCH)):
            stored.write(batch)
        self._ends_at = last_end

    def _first_counted(self) -> Booking | None:
        return next(_counted(self._books.bookings(self._key)), None)

    def _volumes(self, after: int) -> Iterator[Booking]:
        return _with_a_row(self._books.bookings(self._key, after))

    def _ours_from(self) -> int:
        """The start of the first row for which this ledger ever had a counter."""
        if (first := self._first_counted()) is None:
            return FOREVER
        return hour_of(min(self._books.earliest_ever(self._key) or FOREVER, first.end))

    def _find_base(self, stored: Stored, first: Booking, earlier: list[Hour]) -> int:
        """Find the sum on which the ledger's totals build, after the rows of an earlier ledger."""
        start, on_from_earlier = hour_of(first.end), earlier[-1].sum - _opening_total(first)
        if first.counter is None:  # A note speaks for the gap.
            return on_from_earlier
        following = stored.between(earlier[-1].start + HOUR, start + HOUR)
        if following and following[0][:2] == (start, first.counter):
            return following[0].sum - first.running_total
        later = list(islice(_hours(self._volumes(first.end - 1), 0), _HOURS_OF_PACE))
        later[0] = later[0]._replace(state=_opening_counter(first))
        return on_from_earlier + across_the_gap(earlier, later, first.weight)


def hour_of(end: int) -> int:
    """The start of a booking's row. Rows start on the hour in UTC, so 30 minutes early in a half-hour zone."""
    return (end - HOUR) // HOUR * HOUR


def differing(wanted: Iterable[Hour], held: Iterable[Hour], flat: Hour) -> Iterator[Hour]:
    """Yield the hours to import. None can be deleted, so one that should not be there repeats the one before it.

    Where that has no counter, it keeps its own.
    """
    both = heapq.merge(
        ((hour, True) for hour in wanted), ((hour, False) for hour in held), key=lambda pair: pair[0].start
    )
    for start, pairs in groupby(both, lambda pair: pair[0].start):
        sides = {is_wanted: hour for hour, is_wanted in pairs}
        flat = sides.get(True) or flat._replace(start=start)
        hour = flat if True in sides or flat.state else flat._replace(state=sides[False].state)
        if not _is_same(sides.get(False), hour):
            yield hour


def joined(one: list[Hour], other: list[Hour], weight: int) -> list[Hour]:
    """Join two statistics of one channel, so that each drop is in it once. Joining either again changes nothing."""
    if not (one and other):
        return one or other
    earlier, later = sorted((one, other), key=lambda hours: hours[0].start)
    # The last row of the later that the earlier reaches ties their sums together. Without one, the counters do.
    seam = next((hour for hour in reversed(later) if hour.start <= earlier[-1].start), later[0])
    head = [hour for hour in earlier if hour.start <= seam.start][-_HOURS_OF_PACE:]
    tail = later[later.index(seam) :]
    shift = head[-1].sum + across_the_gap(head, tail[:_HOURS_OF_PACE], weight) - seam.sum
    return earlier + [hour._replace(sum=hour.sum + shift) for hour in tail if hour.start > earlier[-1].start]


def across_the_gap(earlier: list[Hour], later: list[Hour], weight: int) -> int:
    """The water from the last counter of some rows to the first of later ones. Nothing proves them one meter's."""
    last, first = earlier[-1], later[0]
    growth, hours = first.state - last.state, max(1, (first.start - last.start) / HOUR)
    paces = [(b.sum - a.sum) * HOUR / (b.start - a.start) for a, b in chain(pairwise(earlier), pairwise(later))]
    fastest = max([FULL_SCALE * weight, *(_OVER_PACE * pace for pace in paces)])
    fastest_back = _OVER_PACE_BACK * min([0.0, *paces])
    return growth if fastest_back * hours <= growth <= fastest * hours else 0


def _from_an_earlier_ledger(newest_first: Iterator[Hour], ours_from: int) -> tuple[int, list[Hour]]:
    """Sort out the rows before the ledger's first counter. Those at their end that have no counter are a note's.

    Return where this ledger's rows may begin, and the last of the rows before that.
    """
    start = ours_from
    for hour in newest_first:
        if hour.state:
            return hour.start + HOUR, [hour, *islice(newest_first, _HOURS_OF_PACE)][::-1]
        start = hour.start
    return start, []


def _hours(bookings: Iterable[Booking], base: int) -> Iterator[Hour]:
    """Yield the bookings' rows. One without a counter repeats that before it, or has zero."""
    state = 0
    for start, in_the_hour in groupby(bookings, lambda booking: hour_of(booking.end)):
        *_, last = in_the_hour
        state = state if last.counter is None else last.counter
        yield Hour(start, state, base + last.running_total)


def _with_a_row(bookings: Iterable[Booking]) -> Iterator[Booking]:
    """Leave out a level's bookings, but for one that holds the last water of the flow meter before it, or a note's."""
    return (booking for booking in bookings if booking.counts is not None or booking.water)


def _counted(bookings: Iterable[Booking]) -> Iterator[Booking]:
    return (booking for booking in bookings if booking.counts is not None)


def _opening(first: Booking, base: int, ours_from: int, earlier: list[Hour]) -> list[Hour]:
    """The row before the first booking's, without which that one's bar would hold the base too."""
    start = hour_of(first.end) - HOUR
    if not first.water or (earlier and earlier[-1].start >= start):
        return []
    return [Hour(start, _opening_counter(first) if start >= ours_from else 0, base + _opening_total(first))]


def _opening_counter(first: Booking) -> int:
    return 0 if first.counter is None else first.counter - (first.water or 0)


def _opening_total(first: Booking) -> int:
    return first.running_total - (first.water or 0)


def _is_same(held: Hour | None, wanted: Hour) -> bool:
    """Whether two rows are equal, but for the rounding of floats."""
    return held is not None and all(abs(a - b) <= abs(b) // 10**14 for a, b in zip(held, wanted, strict=True))
