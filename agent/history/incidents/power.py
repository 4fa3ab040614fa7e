"""Finds the losses of power of a meter that counts its powered time.

Two live readings show how much time the meter lost, as long as the host's clock ran evenly between them. Where that
is in doubt, the meter's archive has to show the loss.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

from agent.history.collect.host_time import HostTime
from agent.history.incidents import deduction
from agent.history.incidents.deduplication import Found
from agent.history.rules.booking import Booking
from agent.history.rules.points import Point
from agent.meters.driver import Ability
from agent.observation import Source, may_be_one_meter
from agent.periods import DAY, HOUR
from agent.polling.meter import Meter

_LEAST_LOSS, _SURE_LOSS = 5.0, 60.0  # seconds of powered time; `incidents.after` picks between them
_MOST_IN_DOUBT = 30


class _Pair(NamedTuple):
    """Two dated readings of one meter that follow each other."""

    earlier: Point
    later: Point
    spans_a_restart: bool = False  # in which the host's clock may have been set unseen

    def is_followed_by(self, entry: Booking) -> bool:
        """Whether an entry was written after both readings, by its date or by its powered time."""
        has_run_on = (entry.powered_time or 0) >= (self.later.observation.powered_time or 0)
        return entry.read_at >= self.later.at or (has_run_on and entry.read_at > self.earlier.at)


class PowerCheck:
    """Judges each pair of readings as soon as the evidence for it is in."""

    def __init__(
        self, meter: Meter, bookings: Callable[[int, int], list[Booking]], host_time: HostTime, after: float
    ) -> None:
        """`bookings` gives those that were read between two instants."""
        self.fetched_at = 0.0  # when the last download began
        self._meter, self._bookings, self._host_time = meter, bookings, host_time
        self._least = min(max(after, _LEAST_LOSS), _SURE_LOSS)
        self._last: Point | None = None
        self._is_last_of_this_run = False
        self._waiting: list[_Pair] = []
        self._in_doubt: list[_Pair] = []

    @property
    def has_waited_enough(self) -> bool:
        """Whether a possible loss has waited for the archive in vain, and is to be judged without it."""
        return bool(self._waiting) and not self._must_wait(self._waiting[0])

    def add(self, point: Point, is_of_this_run: bool) -> None:
        """Take the next reading. Of an earlier run's, it is not known whether the clock was stepped before it."""
        if not (point.is_dated and point.observation.powered_time):
            return
        earlier, self._last = self._last, point
        spans_a_restart, self._is_last_of_this_run = not self._is_last_of_this_run, is_of_this_run
        if earlier is None or not may_be_one_meter(earlier.observation.serial, point.observation.serial):
            return
        steps = [step for step in self._host_time.recent_steps() if earlier.at < step.skipped < point.at]
        skipped = round(sum(step.seconds for step in steps if step.seconds > 0))
        if is_of_this_run:
            self._waiting.append(_Pair(replace(earlier, at=earlier.at + skipped), point, spans_a_restart))
        if (skipped or not is_of_this_run) and deduction.power_losses(earlier, point, self._least):
            self._in_doubt = [*self._in_doubt[-_MOST_IN_DOUBT:], _Pair(earlier, point)]

    def losses(self) -> Iterator[Found]:
        """Yield the losses of each pair that can be judged by now. After a failure, the next call yields them again."""
        while self._waiting and not self._must_wait(pair := self._waiting[0]):
            between = self._bookings(pair.earlier.at, pair.later.at) if self._needs_archive(pair) else []
            losses = deduction.power_losses(pair.earlier, pair.later, self._least, between, self._clock_error() or 0)
            if losses and pair.spans_a_restart and self._is_denied_by_the_meters_clock(pair):
                self._in_doubt.append(pair)
            else:
                yield Found(pair.earlier.at, pair.later.at, losses)
            del self._waiting[0]
        for pair in list(self._in_doubt):
            start, end = pair.earlier.at, pair.later.at
            entries = self._entries(start - DAY, end + DAY)
            # The first entry after the pair settles it. Later ones may have been dated by the doubted clock.
            if counts := [count for count, entry in enumerate(entries, 1) if pair.is_followed_by(entry)]:
                losses = list(deduction.losses_in(entries[: counts[0]]))
                yield Found(start, end, [loss for loss in losses if loss.overlaps(start, end)])
                self._in_doubt.remove(pair)

    def _is_denied_by_the_meters_clock(self, pair: _Pair) -> bool:
        """Whether the meter, by its own clock, has lost far less time since its last entry before the pair."""
        ahead, earlier, later = self._clock_error(), pair.earlier, pair.later
        entries = self._entries(earlier.at - DAY, earlier.at)
        if ahead is None or not entries:
            return False
        lag_now = deduction.lag(later.at, later.observation.powered_time).seconds
        lost = lag_now - deduction.lag(earlier.at, earlier.observation.powered_time).seconds
        lost_by_its_own = lag_now + ahead - deduction.lag(entries[-1].read_at, entries[-1].powered_time).seconds
        return lost >= _SURE_LOSS and abs(lost_by_its_own) < lost / 2

    def _clock_error(self) -> int | None:
        """The seconds by which the meter's clock is ahead of the host's, or None if that is not known."""
        reading = self._meter.device.clock_reading
        if reading is None or reading.shown is None:
            return None
        return round(reading.shown + 30 - reading.host)  # The meter shows no seconds.

    def _entries(self, after: int, through: int) -> list[Booking]:
        """The bookings that the meter's own clock has dated."""
        return [booking for booking in self._bookings(after, through) if booking.source != Source.LIVE]

    def _needs_archive(self, pair: _Pair) -> bool:
        """Whether two readings are hours apart, so that only the archive tells when the power failed."""
        return pair.later.at - pair.earlier.at > 2 * HOUR and self._meter.info.has(Ability.ARCHIVE)

    def _must_wait(self, pair: _Pair) -> bool:
        """Whether the archive or the meter's time, if two readings need them, may still come in. They get an hour."""
        is_recent = abs(self._meter.clock.now() - pair.later.at) < HOUR
        lacks_archive = self._needs_archive(pair) and self.fetched_at < pair.later.at
        lacks_clock = self._meter.info.has(Ability.CLOCK) and self._meter.device.clock_reading is None
        return is_recent and (lacks_archive or (pair.spans_a_restart and lacks_clock))
