"""Polls one bus's meters on a fixed grid of monotonic time."""

import logging
import math
import threading
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from agent.bus.bus import Bus, Priority
from agent.bus.replies.timeouts import LONGEST_LAG
from agent.errors import Cancelled, ExchangeFailure, MixUp, PortUnavailable
from agent.language import Text, cause_of
from agent.periods import HOUR, hour_start
from agent.polling.meter import Meter
from agent.polling.poll_link import ATTEMPTS, PollLink, Resting
from agent.polling.silence import explain_silence
from agent.util.log_once import LogOnce

log = logging.getLogger(__name__)

_FAILURES_TO_OFFLINE = 3
_SHORTEST_PROBE_GAP, _LONGEST_PROBE_GAP = 0.5, 58.0
_COMMANDS_SHARE = 0.25  # of a sweep's length, on a bus with no time to spare
_AFTER_REST = 0.02  # lets a waiting `read` command go first
_MODEM_REDIALS = 600.0  # seconds between hang-ups on a modem whose meters stay silent, as each call is paid for
_GRACE = 20.0  # seconds that the thread may be late before it counts as stuck


@dataclass(eq=False)
class _Slot:
    meter: Meter
    tick: float
    due: float
    failures: int = 0  # polls in a row, for any reason
    silences: int = 0  # those of them in which the port worked
    retries_after_rest: int = 0
    polls: int = 0
    quickest: float = math.inf
    misses: Counter[int] = field(default_factory=Counter)
    trouble: LogOnce = field(default_factory=lambda: LogOnce(log))


class Poller:
    def __init__(self, bus: Bus, meters: Sequence[Meter], stopping: threading.Event) -> None:
        self._bus = bus
        self._stopping = stopping
        now = time.monotonic()
        self._slots = [_Slot(meter, now, now) for meter in meters]
        self._expected_by = now
        self._port_trouble, self._line_trouble = LogOnce(log), LogOnce(log)
        self._has_judged_load = False

    def is_advancing(self) -> bool:
        return time.monotonic() < self._expected_by + _GRACE

    def run(self) -> None:
        lock = self._bus.lock
        wait = 0.0
        while not self._stopping.wait(wait):
            lock.take(Priority.POLL)
            started = time.monotonic()
            try:
                for slot in self._slots:
                    if slot.due <= time.monotonic():
                        self._poll(slot)
                commands_wait = lock.is_wanted(Priority.COMMAND)
            except Cancelled:
                return
            finally:
                lock.release()
            now = time.monotonic()
            wait = max(0.0, min(slot.due for slot in self._slots) - now)
            if commands_wait and not wait:
                wait = _COMMANDS_SHARE * (now - started)
            if self._bus.line.unasked.are_coming:  # proofs are slow, and history and the other master need time too
                wait = max(wait, min(now - started, _LONGEST_PROBE_GAP))
            self._expected_by = now + wait

    def _may_go_on(self, timeout: float) -> bool:
        self._expected_by = time.monotonic() + 8 * timeout + LONGEST_LAG  # with late replies and echo probes
        return not self._stopping.is_set()

    def _poll(self, slot: _Slot) -> None:
        meter, started = slot.meter, time.monotonic()
        if started >= slot.tick:
            slot.tick += meter.interval * (1 + (started - slot.tick) // meter.interval)
        slot.due = slot.tick
        try:
            missed = meter.poll(PollLink(meter, max(1, ATTEMPTS - slot.silences), self._may_go_on))
        except Resting as resting:
            self._rest(slot, resting, started)
        except ExchangeFailure as failure:
            self._fail(slot, failure, started)
        else:
            self._succeed(slot, missed, time.monotonic() - started)
        self._report_warnings()
        now = meter.clock.now()  # history keeps the reading on the hour
        slot.due = min(slot.due, time.monotonic() + hour_start(now, meter.zone) + HOUR - now)

    def _succeed(self, slot: _Slot, missed: dict[int, ExchangeFailure], seconds: float) -> None:
        meter = slot.meter
        if slot.failures >= _FAILURES_TO_OFFLINE and all(other.failures for other in self._slots):
            for other in self._slots:  # the whole line was dead, so the others may be back too
                other.due = min(other.due, other.tick)
        slot.failures = slot.silences = slot.retries_after_rest = 0
        slot.trouble.clear(f"{meter.id} is online again")
        self._port_trouble.clear(f"{self._bus.port} works again")
        for channel in {*missed, *slot.misses}:
            if channel not in missed:
                del slot.misses[channel]
                meter.warn(f"channel {channel}", None)
                continue
            slot.misses[channel] += 1
            if slot.misses[channel] >= _FAILURES_TO_OFFLINE:
                cause = cause_of(missed[channel])
                meter.warn(f"channel {channel}", Text("warning.channel", channel=channel, cause=cause))
        meter.device.refresh_if_due(PollLink(meter, 1, self._may_go_on))
        meter.state_changed()
        slot.polls += 1
        slot.quickest = min(slot.quickest, seconds)
        if not self._has_judged_load:
            self._judge_load()

    def _rest(self, slot: _Slot, resting: Resting, started: float) -> None:
        meter = slot.meter
        if resting.failure is None:
            if resting.rest > meter.interval and not self._has_judged_load:
                self._say_too_short(f"{meter.id} must rest between polls", resting.rest)
        elif resting.until < slot.tick and slot.retries_after_rest + 1 < ATTEMPTS - slot.silences:
            slot.retries_after_rest += 1
        else:
            self._fail(slot, resting.failure, started)
            slot.due = max(slot.due, resting.until + _AFTER_REST)
            return
        slot.due = resting.until + _AFTER_REST

    def _fail(self, slot: _Slot, failure: ExchangeFailure, started: float) -> None:
        meter, connector = slot.meter, self._bus.line.connector
        meter.failed_polls += 1
        meter.silent_since = meter.silent_since or started
        slot.failures += 1
        slot.retries_after_rest = 0
        if isinstance(failure, MixUp):
            slot.silences = 0
            slot.trouble.report(str(failure))
            meter.set_online(False)
        elif isinstance(failure, PortUnavailable):
            if slot.failures > 1:  # once is not worth a line
                is_lasting = slot.failures == _FAILURES_TO_OFFLINE and slot is self._slots[0]
                self._port_trouble.report(explain_silence(meter, failure) if is_lasting else str(failure))
            slot.silences = 0
            slot.due = max(connector.retry_at, started)
        else:
            slot.silences += 1
            if slot.silences >= _FAILURES_TO_OFFLINE:
                growth = 2 ** min(slot.silences - _FAILURES_TO_OFFLINE + 1, 10)
                slot.due = started + min(max(meter.interval, _SHORTEST_PROBE_GAP) * growth, _LONGEST_PROBE_GAP)
                if slot.trouble.message is None:
                    slot.trouble.report(f"{meter.id} is offline: {explain_silence(meter, failure)}")
            if self._may_reopen() and all(map(self._is_silent, self._slots)):
                connector.drop()  # a half-open connection and a hung adapter sound just like this
        if slot.failures >= _FAILURES_TO_OFFLINE:
            meter.set_online(False)
        meter.state_changed()

    def _report_warnings(self) -> None:
        for slot in self._slots:
            if warnings := self._bus.line.warnings(slot.meter.id):
                return self._line_trouble.report(f"bus {self._bus.name}: {'; '.join(warnings)}")
        return self._line_trouble.clear(f"on bus {self._bus.name}, every reply is asked for and on time again")

    def _may_reopen(self) -> bool:
        """A connection that has never answered stays for long enough to show that it is only slow."""
        line = self._bus.line
        trial = _MODEM_REDIALS if line.settings.is_dial_in else LONGEST_LAG
        return line.has_answered or time.monotonic() > line.opened_at + trial

    def _is_silent(self, slot: _Slot) -> bool:
        """And not just slow: a reply that is on its way would be lost with the connection."""
        line, meter = self._bus.line, slot.meter.id
        is_past_due = line.late_replies.slow_reply_due(meter) < time.monotonic()
        is_heard = (
            meter in line.timeouts.suspects or line.unasked.are_coming or line.late_replies.is_steadily_late(meter)
        )
        return bool(slot.silences) and is_past_due and not is_heard

    def _judge_load(self) -> None:
        if any(slot.polls < 2 and not slot.failures for slot in self._slots):
            return
        measured = [slot for slot in self._slots if slot.polls >= 2]
        if sum(slot.quickest / slot.meter.interval for slot in measured) > 1:
            self._say_too_short(f"bus {self._bus.name} cannot keep up", sum(slot.quickest for slot in measured))
        elif all(slot.polls >= 10 for slot in self._slots):
            self._has_judged_load = True

    def _say_too_short(self, why: str, needed: float) -> None:
        self._has_judged_load = True
        log.warning(
            "the interval is too short: %s. The shortest that fits is %g s",
            why,
            math.ceil(needed * 10.3) / 10,
        )
