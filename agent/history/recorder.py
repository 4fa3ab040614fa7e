"""History for meters that have no archive: the agent's own reading at the turn of each hour."""

import logging
import threading
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from agent.history.catch_up import show_progress
from agent.history.database import LedgerUnavailable
from agent.history.ledger import Cursor, Entry, Ledger
from agent.meters.mark import Mark
from agent.meters.rows import Row
from agent.meters.values import TICK, Reading
from agent.notices import Trouble
from agent.periods import HOUR, hour_start
from agent.polling.meter import Meter

log = logging.getLogger(__name__)

_LATEST = 60  # seconds after the turn in which a reading still stands for it
_GATHERING = 1.0  # seconds; one write then serves the channels that were read together
_RETRY = 30.0
_MOST_WAITING = 5000  # readings kept in memory while the disk fails
_LEAP_FACTOR = 1000
_IDENTITY = "no serial"


class _OnTheHour(NamedTuple):
    meter: Meter
    channel: int
    at: int
    reading: Reading


class Recorder:
    def __init__(self, meters: Sequence[Meter], ledger: Ledger, stopping: threading.Event) -> None:
        self._meters = meters
        self._ledger = ledger
        self._stopping = stopping
        self._taken: dict[tuple[str, int], int] = {}
        self._waiting: deque[_OnTheHour] = deque(maxlen=_MOST_WAITING)
        self._clock_trouble = Trouble(log)
        for meter in meters:
            meter.on_reading.append(self._observe)

    def run(self) -> None:
        is_shown, wait = False, 0.0
        while True:
            is_last = self._stopping.wait(wait)
            try:
                if self._waiting or not is_shown:
                    self.save()
                is_shown, wait = True, _GATHERING
            except LedgerUnavailable:
                wait = _RETRY
            if is_last:
                return

    def save(self) -> None:
        batch = list(self._waiting)
        cursors = {meter.id: self._ledger.cursors(meter) for meter in self._meters}
        entries = []
        for meter, channel, at, reading in batch:
            cursor = cursors[meter.id].get(channel)
            if cursor is None or at > cursor.until:
                row = _row(channel, at, reading, cursor.mark if cursor else None)
                entries.append(Entry(meter, {channel: cursor.until if cursor else None}, [row], at))
                cursors[meter.id][channel] = Cursor(at, 0, row.mark)
        if entries:
            self._ledger.add(entries)
        for saved in batch:
            if self._waiting and self._waiting[0] is saved:
                self._waiting.popleft()
        for meter in self._meters:
            show_progress(meter, self._ledger)

    def _observe(self, meter: Meter, channel: int, reading: Reading, now: float) -> None:
        turn = hour_start(now, meter.zone)
        if now - turn > _LATEST or self._taken.get((meter.id, channel)) == turn:
            return
        if not meter.clock.is_trusted():
            self._clock_trouble.report(
                "the host's clock is not synchronised, so meters without an archive get no history. "
                "Enable NTP (timedatectl set-ntp true), or set clock.trust_host if it has a battery clock"
            )
            return
        self._clock_trouble.clear("the host's clock is synchronised")
        self._taken[meter.id, channel] = turn
        self._waiting.append(_OnTheHour(meter, channel, turn, reading))


def _row(channel: int, at: int, reading: Reading, mark: Mark | None) -> Row:
    counts, uptime = reading.counts or 0, int((reading.run_time or 0) / TICK)
    row = Row(channel, at - HOUR, at, "agent", counts, reading.weight)
    if mark is None:
        return replace(row, mark=Mark(at, counts, _IDENTITY, uptime))
    if mark.identity != _IDENTITY:  # the archive's last counter, from before DCON was switched on
        mark = replace(mark, identity=_IDENTITY, uptime=uptime)
    step = _step(mark, at, counts, uptime, abs(reading.flow or 0.0) / float(reading.weight))
    return replace(row, step=step, is_whole=mark.at == row.start, mark=mark.advance(at, counts, step, uptime))


def _step(mark: Mark, at: int, counts: int, uptime: int, flow_in_counts: float) -> int | None:
    """None if the counter was reset or the meter replaced. With no serial number, the run time must tell."""
    hours, step = mark.hours_until(at), mark.difference(counts)
    if not 0 <= float((uptime - mark.uptime) * TICK) <= 1.01 * hours + 0.1:
        return None
    if mark.usual and abs(step) > _LEAP_FACTOR * max(mark.usual, flow_in_counts, 10) * hours:
        return None
    with_todays_flow = replace(mark, usual=max(mark.usual or 0.0, flow_in_counts))
    return None if with_todays_flow.was_reset(counts, at) else step
