"""Polls one bus's meters on a fixed grid of monotonic time, and decides when a meter is offline."""

import logging
import math
import threading
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from agent.bus.bus import Bus, Priority
from agent.bus.replies.timeouts import LONGEST_LAG
from agent.errors import Cancelled, ExchangeFailure, MixUp, PortUnavailable
from agent.language import Text, cause_of
from agent.periods import HOUR, hour_start
from agent.polling.link import POLL_ATTEMPTS, PollLink, Resting
from agent.polling.meter import Meter
from agent.util.backoff import Backoff
from agent.util.log_once import LogOnce

log = logging.getLogger(__name__)

_FAILURES_TO_OFFLINE = 3
_SHORTEST_PROBE_GAP, _LONGEST_PROBE_GAP = 1.0, 58.0  # seconds between polls of a meter that is offline
_COMMANDS_SHARE = 0.25  # of a sweep's length, on a bus with no time to spare
_AFTER_REST = 0.02  # seconds that let a waiting `read` command go first
_GRACE = 20.0  # seconds that the thread may be late before it counts as stuck
_POLLS_TO_MEASURE, _POLLS_TO_BE_SURE = 2, 10  # of each meter, for judging whether the bus keeps up


@dataclass(eq=False)
class _Schedule:
    """When one meter is polled next, and how its last polls went."""

    meter: Meter
    probes: Backoff
    tick: float  # the next point of its grid
    due: float  # the next poll, which a failure, a rest or the turn of the hour moves off the grid
    failures: int = 0  # polls in a row, for any reason
    silences: int = 0  # those of them in which the port worked
    retries_after_rest: int = 0
    polls: int = 0
    quickest: float = math.inf
    misses: Counter[int] = field(default_factory=Counter)  # by channel, the polls in a row that gave no reading
    offline_log: LogOnce = field(default_factory=lambda: LogOnce(log))

    def note_answer(self) -> None:
        self.silences = 0
        self.probes.reset()


class Poller:
    """The job that polls a bus. Each run is one sweep over the meters that are due."""

    def __init__(self, bus: Bus, meters: Sequence[Meter], stopping: threading.Event) -> None:
        self._bus = bus
        self._line = bus.line
        self._clock = bus.clock
        self._stopping = stopping
        self._expected_by = now = self._clock.monotonic()
        self._schedules = [_Schedule(meter, _probe_backoff(meter), now, now) for meter in meters]
        self._port_log, self._line_log = LogOnce(log), LogOnce(log)
        self._has_judged_load = False

    def run(self) -> float | None:
        """Make one sweep, and return the seconds until the next."""
        with self._bus.lock.held(Priority.POLL):
            started = self._clock.monotonic()
            for schedule in self._schedules:
                if schedule.due <= self._clock.monotonic() and not self._stopping.is_set():
                    self._poll_within_boundary(schedule)
            self._log_line_warnings()
            self._judge_load()
            commands_wait = self._bus.lock.is_wanted(Priority.COMMAND)
        return None if self._stopping.is_set() else self._pause_after(started, commands_wait)

    def poll_all_next(self) -> None:
        """Make every meter due in the next sweep, whatever its schedule. It serves tests that run jobs by hand."""
        for schedule in self._schedules:
            schedule.due = self._clock.monotonic()

    def is_advancing(self) -> bool:
        """Whether the polls go on as planned. The watchdog is fed only while they do."""
        return self._clock.monotonic() < self._expected_by + _GRACE

    def _pause_after(self, started: float, commands_wait: bool) -> float:
        now = self._clock.monotonic()
        pause = max(0.0, min(schedule.due for schedule in self._schedules) - now)
        if commands_wait and not pause:
            pause = _COMMANDS_SHARE * (now - started)
        if self._line.hears_unasked_frames:  # Proofs are slow, and history and the other master need time too.
            pause = max(pause, min(now - started, _LONGEST_PROBE_GAP))
        self._expected_by = now + pause
        return pause

    def _poll_within_boundary(self, schedule: _Schedule) -> None:
        """Poll one meter. An unexpected error counts as a failed poll, so that old values do not pass for live."""
        meter, started = schedule.meter, self._clock.monotonic()
        with meter.troubles.boundary("poll") as boundary:
            self._poll(schedule, started)
        with meter.troubles.boundary("availability"):  # A good poll passes here too, and so ends this trouble.
            if boundary.has_failed:
                self._count_failure(schedule, started)

    def _poll(self, schedule: _Schedule, started: float) -> None:
        meter = schedule.meter
        if started >= schedule.tick:
            missed_ticks = (started - schedule.tick) // meter.info.interval
            schedule.tick += meter.info.interval * (1 + missed_ticks)
        schedule.due = schedule.tick
        try:
            missed = meter.poll(self._link(meter, max(1, POLL_ATTEMPTS - schedule.silences)))
            self._succeed(schedule, missed, self._clock.monotonic() - started)
        except Resting as resting:
            self._rest(schedule, resting, started)
        except ExchangeFailure as failure:
            self._fail(schedule, failure, started)
        except Cancelled:
            return
        # History keeps the reading on the hour.
        now = self._clock.now()
        schedule.due = min(schedule.due, self._clock.monotonic() + hour_start(now, meter.info.zone) + HOUR - now)

    def _link(self, meter: Meter, attempts: int) -> PollLink:
        return PollLink(self._bus, meter.identity, attempts, self._stopping, meter.errors, self._expect_exchange)

    def _expect_exchange(self, timeout: float) -> None:
        """Tell the watchdog how long the next exchange may take, with its late replies and echo probes."""
        self._expected_by = self._clock.monotonic() + 8 * timeout + LONGEST_LAG

    def _succeed(self, schedule: _Schedule, missed: dict[int, ExchangeFailure], seconds: float) -> None:
        meter = schedule.meter
        if schedule.failures >= _FAILURES_TO_OFFLINE and all(other.failures for other in self._schedules):
            for other in self._schedules:  # The whole line was dead, so the others may be back too.
                other.due = min(other.due, other.tick)
        schedule.note_answer()
        schedule.failures = schedule.retries_after_rest = 0
        schedule.offline_log.clear(f"{meter.id} is online again")
        self._port_log.clear(f"{self._bus.port} works again")
        _warn_of_missed_channels(schedule, missed)
        if meter.device.is_due:
            meter.device.refresh(self._link(meter, attempts=1))
        meter.announce_state()
        schedule.polls += 1
        schedule.quickest = min(schedule.quickest, seconds)

    def _rest(self, schedule: _Schedule, resting: Resting, started: float) -> None:
        """Put the poll off until the meter has rested. A failure counts only if no retry fits before the next tick."""
        meter, rested_at = schedule.meter, resting.until + _AFTER_REST
        has_attempts_left = schedule.retries_after_rest + 1 < POLL_ATTEMPTS - schedule.silences
        if resting.failure is None:
            if resting.rest > meter.info.interval and not self._has_judged_load:
                self._warn_of_short_interval(f"{meter.id} must rest between polls", resting.rest)
            schedule.due = rested_at
        elif resting.until < schedule.tick and has_attempts_left:
            schedule.retries_after_rest += 1
            schedule.due = rested_at
        else:
            self._fail(schedule, resting.failure, started)
            schedule.due = max(schedule.due, rested_at)

    def _fail(self, schedule: _Schedule, failure: ExchangeFailure, started: float) -> None:
        meter = schedule.meter
        if isinstance(failure, MixUp):
            schedule.note_answer()
            schedule.offline_log.report(str(failure))
            meter.set_online(False)
        elif isinstance(failure, PortUnavailable):
            self._await_port(schedule, failure, started)
        else:
            self._await_meter(schedule, failure, started)
        self._count_failure(schedule, started)

    def _await_port(self, schedule: _Schedule, failure: PortUnavailable, started: float) -> None:
        """Log a port that fails more than once, and poll again as soon as it may be opened."""
        if schedule.failures + 1 == _FAILURES_TO_OFFLINE and schedule is self._schedules[0]:
            self._port_log.report(schedule.meter.explain_silence(failure))
        elif schedule.failures:
            self._port_log.report(str(failure))
        schedule.note_answer()
        schedule.due = max(self._line.reopens_at, started)

    def _await_meter(self, schedule: _Schedule, failure: ExchangeFailure, started: float) -> None:
        """Probe a silent meter ever more rarely, so that it does not hold up the others."""
        meter = schedule.meter
        schedule.silences += 1
        if schedule.silences >= _FAILURES_TO_OFFLINE:
            schedule.due = started + schedule.probes.fail()
            if schedule.offline_log.message is None:
                schedule.offline_log.report(f"{meter.id} is offline: {meter.explain_silence(failure)}")
        if all(other.silences and self._line.is_silent(other.meter.id) for other in self._schedules):
            self._line.reopen_after_silence()

    def _count_failure(self, schedule: _Schedule, started: float) -> None:
        meter = schedule.meter
        meter.failed_polls += 1
        meter.silent_since = meter.silent_since or started
        schedule.failures += 1
        schedule.retries_after_rest = 0
        if schedule.failures >= _FAILURES_TO_OFFLINE:
            meter.set_online(False)
        meter.announce_state()

    def _log_line_warnings(self) -> None:
        of_each_meter = (self._line.warnings(schedule.meter.id) for schedule in self._schedules)
        if warnings := next(filter(None, of_each_meter), None):
            self._line_log.report(f"bus {self._bus.name}: {'; '.join(warnings)}")
        else:
            self._line_log.clear(f"on bus {self._bus.name}, every reply is asked for and on time again")

    def _judge_load(self) -> None:
        """Warn once if even the quickest polls of all meters do not fit into their intervals."""
        if self._has_judged_load or any(own.polls < _POLLS_TO_MEASURE and not own.failures for own in self._schedules):
            return
        measured = [own for own in self._schedules if own.polls >= _POLLS_TO_MEASURE]
        if sum(own.quickest / own.meter.info.interval for own in measured) > 1:
            self._warn_of_short_interval(f"bus {self._bus.name} cannot keep up", sum(own.quickest for own in measured))
        elif all(own.polls >= _POLLS_TO_BE_SURE for own in self._schedules):
            self._has_judged_load = True

    def _warn_of_short_interval(self, why: str, needed: float) -> None:
        self._has_judged_load = True
        with_margin = math.ceil(needed * 10.3) / 10
        log.warning("the interval is too short: %s. The shortest that fits is %g s", why, with_margin)


def _probe_backoff(meter: Meter) -> Backoff:
    return Backoff(meter.clock, max(2 * meter.info.interval, _SHORTEST_PROBE_GAP), _LONGEST_PROBE_GAP)


def _warn_of_missed_channels(schedule: _Schedule, missed: dict[int, ExchangeFailure]) -> None:
    """A channel that keeps giving no reading is a warning, while the meter's other channels go on."""
    troubles = schedule.meter.troubles
    for channel in schedule.misses.keys() - missed.keys():
        del schedule.misses[channel]
        troubles.set(f"channel {channel}", None)
    for channel, failure in missed.items():
        schedule.misses[channel] += 1
        if schedule.misses[channel] >= _FAILURES_TO_OFFLINE:
            troubles.set(f"channel {channel}", Text("warning.channel", channel=channel, cause=cause_of(failure)))
