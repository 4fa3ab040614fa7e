"""Keeps some live readings as evidence: the first of each hour, and those on both sides of a break.

Each reading is marked with whether the host's clock, which dates it, could be trusted.
"""

import logging
import threading
from collections import defaultdict, deque
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple

from agent.history.collect.host_time import HostTime
from agent.history.collect.stale_boot import StaleBoot
from agent.history.rules.counter import leads_to
from agent.history.rules.dating import MISDATING
from agent.history.rules.installations import has_run_ahead
from agent.history.rules.points import to_point
from agent.history.spec import channel_spec
from agent.history.store.database import LedgerUnavailable
from agent.history.store.ledger import Addition, Key, Ledger
from agent.meters.driver import Ability
from agent.meters.values import TICK, Reading
from agent.observation import Continuity, Observation, Source, to_millilitres
from agent.periods import HOUR, hour_start
from agent.polling.meter import Meter
from agent.util.log_once import LogOnce
from agent.util.signal import Signal

log = logging.getLogger(__name__)

_RETRY = 30.0
_MOST_WAITING = 5000  # readings kept in memory while the disk fails
_MOST_IN_AN_HOUR = 12  # for each channel, so that a meter that comes and goes wears out no card
_SPARE_FOR_JUMPS = 12  # more, that only the two sides of a swap or a jump may use
_LATE_POLL = 120  # seconds, on top of three intervals


class _Seen(NamedTuple):
    """A reading with what was known of its meter and of the host at the time."""

    reading: Reading
    at: float
    serial: str | None
    powered_time: Decimal | None  # in hours
    is_host_trusted: bool
    booted_at: float  # by the host's clock, so that a step of that clock moves it
    label: str | None
    doubted: int  # how many of the meter's readings had been doubted by then
    sibling: tuple[int, Reading] | None  # another channel that was read in the same poll


@dataclass
class _Trail:
    """What the recorder knows of one channel's latest readings."""

    fresh: tuple[Reading, float] | None = None  # from the poll that is under way
    last: _Seen | None = None
    before_the_break: _Seen | None = None  # the last reading, while a break lasts
    is_last_kept: bool = False
    is_watched: bool = False  # with no break since the last one that was kept
    hour: int = 0
    kept_in_the_hour: int = 0
    first: _Seen | None = None  # since the agent's start
    kept: int = 0  # since then
    kept_booted_at: float | None = None  # as the last one that was kept has it


class Recorder:
    """Picks the readings to keep as they are taken, and saves them in a job of its own, so no poll waits for a disk."""

    def __init__(self, meters: Sequence[Meter], ledger: Ledger, host_time: HostTime) -> None:
        self.host_time = host_time
        self.has_unsaved: Signal[[]] = Signal()
        self.saved: Signal[[str]] = Signal()  # with the id of each meter that got new observations
        self._unpolled = {meter.id for meter in meters}  # It is emitted for a first poll that saves nothing, too.
        self._meters = meters
        self._ledger = ledger
        self._trails = {meter.id: {channel: _Trail() for channel in meter.driver.channels} for meter in meters}
        self._waiting: deque[tuple[Key, Observation]] = deque(maxlen=_MOST_WAITING)
        self._stale_boots: deque[StaleBoot] = deque()
        self._saving = threading.Lock()
        self._clock_trouble = LogOnce(log)
        self._is_ledger_failing = False

    def run(self) -> float | None:
        """Save the readings that wait, or try again later if the ledger fails."""
        try:
            self.save()
        except LedgerUnavailable:
            self._is_ledger_failing = True
            for meter_id in self._unpolled & {meter_id for (meter_id, _), _ in list(self._waiting)}:
                self._unpolled.discard(meter_id)
                self.saved.emit(meter_id)
            return _RETRY
        self._is_ledger_failing = False
        if self._waiting:
            self.has_unsaved.emit()
        return None

    def finish(self) -> None:
        """Save each channel's last reading, as the agent stops."""
        for meter in self._meters:
            with meter.lock:
                self.end_trails(meter)
        self.run()

    def save(self) -> None:
        """Write the readings that wait. Raise LedgerUnavailable, and keep them, if that fails."""
        with self._saving:
            if not (batch := list(self._waiting)):
                return
            by_channel = defaultdict(list)
            for key, observation in batch:
                has_lost_some = len(batch) == _MOST_WAITING and key not in by_channel
                by_channel[key].append(observation._replace(continuity=None) if has_lost_some else observation)
            self._ledger.add(Addition(key, Source.LIVE, readings) for key, readings in by_channel.items())
            for saved in batch:
                if self._waiting and self._waiting[0] is saved:
                    self._waiting.popleft()
            while self._stale_boots and not self._waiting:
                self._ledger.add(list(self._stale_boots[0].amendments(self._ledger)))
                by_channel.setdefault(self._stale_boots.popleft().key, [])
        self.host_time.remember()
        for meter_id in {meter_id for meter_id, _ in by_channel}:
            self._unpolled.discard(meter_id)
            self.saved.emit(meter_id)

    def note_reading(self, meter: Meter, channel: int, reading: Reading, now: float) -> None:
        self._trails[meter.id][channel].fresh = (reading, now)

    def note_poll(self, meter: Meter) -> None:
        """Judge the readings of a poll that has ended. By then the meter has said which one it is."""
        nameplate = meter.device.nameplate
        serial, label = (nameplate.serial, nameplate.model) if nameplate else (None, None)
        is_trusted, doubted = self.host_time.is_trusted(), meter.errors["implausible"]
        booted_at = self.host_time.calendar().booted_at
        if is_trusted:
            self._clock_trouble.clear("the host's clock is synchronised")
        elif not meter.info.has(Ability.ARCHIVE):
            self._clock_trouble.report(
                "the host's clock is not synchronised, so meters without an archive get no history. "
                "Enable NTP (timedatectl set-ntp true), or set clock.trust_host if it has a battery clock"
            )
        trails = self._trails[meter.id]
        fresh = {channel: trail.fresh for channel, trail in trails.items() if trail.fresh is not None}
        for channel, (reading, at) in fresh.items():
            sibling = next(((other, own) for other, (own, _) in fresh.items() if other != channel), None)
            powered_time = meter.powered_time_with(channel)
            seen = _Seen(reading, at, serial, powered_time, is_trusted, booted_at, label, doubted, sibling)
            trails[channel].fresh = None
            self._extend_trail(meter, channel, trails[channel], seen)
        if meter.id in self._unpolled and not meter.is_online:
            self._unpolled.discard(meter.id)
            self.saved.emit(meter.id)

    def end_trails(self, meter: Meter) -> None:
        """Keep the last readings of a meter that goes offline or comes back."""
        for channel, trail in self._trails[meter.id].items():
            self._end_trail(meter, channel, trail)

    def _extend_trail(self, meter: Meter, channel: int, trail: _Trail, seen: _Seen) -> None:
        is_break = trail.last is None or _is_break(meter, channel, trail.last, seen)
        is_new_hour = not trail.hour <= seen.at < trail.hour + HOUR
        earlier = trail.last or trail.before_the_break
        spare = _SPARE_FOR_JUMPS if is_break and earlier and _has_jumped(meter, channel, earlier, seen) else 0
        if is_break:
            trail.last = earlier if spare else trail.last
            self._end_trail(meter, channel, trail, spare)
        if trail.first and earlier and _has_booted_stale(trail.first, earlier, seen):
            until = int(seen.at - seen.booted_at + earlier.booted_at)
            self._stale_boots.append(StaleBoot((meter.id, channel), until, trail.kept))
        trail.first, trail.last, trail.is_last_kept = trail.first or seen, seen, False
        if is_new_hour:
            trail.hour, trail.kept_in_the_hour = hour_start(seen.at, meter.info.zone), 0
        if is_break or is_new_hour:
            self._keep_last(meter, channel, trail, spare)

    def _end_trail(self, meter: Meter, channel: int, trail: _Trail, spare: int = 0) -> None:
        self._keep_last(meter, channel, trail, spare, is_last_heard=True)
        trail.before_the_break = trail.last or trail.before_the_break
        trail.last, trail.is_watched = None, False

    def _keep_last(
        self, meter: Meter, channel: int, trail: _Trail, spare: int, is_last_heard: bool | None = None
    ) -> None:
        if trail.last is None or trail.is_last_kept or trail.kept_in_the_hour >= _MOST_IN_AN_HOUR + spare:
            return
        continuity = Continuity.WATCHED if trail.is_watched else None
        observation = _observation(meter, trail.last)._replace(continuity=continuity, is_last_heard=is_last_heard)
        if not trail.is_watched and trail.kept_booted_at is not None:
            observation = observation._replace(is_host_steady=trail.kept_booted_at == trail.last.booted_at)
        trail.kept_booted_at = trail.last.booted_at
        observation = channel_spec(meter.info, channel).with_configuration(observation)
        self._waiting.append(((meter.id, channel), observation))
        trail.is_last_kept = trail.is_watched = True
        trail.kept, trail.kept_in_the_hour = trail.kept + 1, trail.kept_in_the_hour + 1
        if not self._is_ledger_failing:
            self.has_unsaved.emit()


def _is_break(meter: Meter, channel: int, last: _Seen, seen: _Seen) -> bool:
    """Whether the counter was not followed all the way from one reading to the next."""
    if (last.serial, last.is_host_trusted) != (seen.serial, seen.is_host_trusted):
        return True
    if not 0 <= seen.at - last.at <= 3 * meter.info.interval + _LATE_POLL:
        return True
    return last.doubted != seen.doubted and _has_jumped(meter, channel, last, seen)


def _has_booted_stale(first: _Seen, last: _Seen, seen: _Seen) -> bool:
    """Whether a trusted clock was set far forward in the agent's first hour, as the meter's run time confirms."""
    step, before, now = seen.booted_at - last.booted_at, last.reading.run_time, seen.reading.run_time
    is_early = first.is_host_trusted and first.booted_at == last.booted_at and last.at - first.at <= HOUR
    return is_early and step > MISDATING and before is not None and now is not None and (now - before) * HOUR < step / 2


def _has_jumped(meter: Meter, channel: int, last: _Seen, seen: _Seen) -> bool:
    """Whether more than water lies between two readings."""
    spec, sides = channel_spec(meter.info, channel), (_observation(meter, last), _observation(meter, seen))
    is_another_meter = last.serial != seen.serial or has_run_ahead(*sides)
    return is_another_meter or not leads_to(*(to_point(side, Source.LIVE, 0, spec) for side in sides))


def _observation(meter: Meter, seen: _Seen) -> Observation:
    reading = seen.reading
    observation = Observation(
        int(seen.at), seen.serial, is_host_untrusted=None if seen.is_host_trusted else True, label=seen.label
    )
    if reading.counts is None:  # A level meter gets one value, as in its own archive.
        level = reading.level if reading.stored_volume is None else None
        return observation._replace(level=level, stored_volume=reading.stored_volume)
    if seen.sibling and seen.serial is None:
        sibling, its_reading = seen.sibling
        observation = observation._replace(sibling=sibling, sibling_run_time=_to_ticks(its_reading.run_time))
    return observation._replace(
        counts=reading.counts,
        run_time=_to_ticks(reading.run_time),
        powered_time=_to_ticks(seen.powered_time),
        flow=reading.flow,
        own_weight=None if meter.driver.needs_volume_weight else to_millilitres(reading.weight),
        max_flow=meter.device.limits.get("max_flow"),
    )


def _to_ticks(hours: Decimal | None) -> int | None:
    return None if hours is None else int(hours / TICK)
