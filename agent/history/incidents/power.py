"""Finds the losses of power of a meter that counts its powered time.

Two live readings show how much time the meter lost, as long as the host's clock ran evenly between them. Where that
is not known, the meter's archive has to show the loss.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

from agent.history.collect.host_time import HostTime
from agent.history.incidents import deduction
from agent.history.rules.booking import Booking
from agent.history.rules.points import Point
from agent.history.store.logbook import Incident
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
        if earlier is None or not may_be_one_meter(earlier.observation.serial, point.observation.serial):
            return
        steps = [step for step in self._host_time.recent_steps() if earlier.at < step.skipped < point.at]
        skipped = round(sum(step.seconds for step in steps if step.seconds > 0))
        if is_of_this_run:
            self._waiting.append(_Pair(replace(earlier, at=earlier.at + skipped), point))
        if (skipped or not is_of_this_run) and deduction.power_losses(earlier, point, (), self._least):
            self._in_doubt = [*self._in_doubt[-_MOST_IN_DOUBT:], _Pair(earlier, point)]

    def losses(self) -> Iterator[Incident]:
        """Yield the losses that can be judged by now. After a failure, the next call yields them again."""
        while self._waiting and not self._must_wait(pair := self._waiting[0]):
            between = self._bookings(pair.earlier.at, pair.later.at) if self._needs_archive(pair) else []
            yield from deduction.power_losses(*pair, between, self._least)
            del self._waiting[0]
        for pair in list(self._in_doubt):
            start, end = pair.earlier.at, pair.later.at
            entries = [own for own in self._bookings(start - DAY, end + DAY) if own.source != Source.LIVE]
            if entries and entries[-1].read_at >= end:
                yield from (loss for loss in deduction.losses_in(entries) if loss.overlaps(start, end))
                self._in_doubt.remove(pair)

    def _needs_archive(self, pair: _Pair) -> bool:
        """Whether two readings are hours apart, so that only the archive tells when the power failed."""
        return pair.later.at - pair.earlier.at > 2 * HOUR and self._meter.info.has(Ability.ARCHIVE)

    def _must_wait(self, pair: _Pair) -> bool:
        """Whether the archive that two readings need may still come in. It is given an hour."""
        is_recent = abs(self._meter.clock.now() - pair.later.at) < HOUR
        return self._needs_archive(pair) and self.fetched_at < pair.later.at and is_recent
