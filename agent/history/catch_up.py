"""Fetches the hours that the ledger lacks from the archives of one bus's meters."""

import threading
import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from agent.bus.retry import RetryingLink
from agent.bus.turns import Priority
from agent.config.schema import Settings
from agent.errors import BadReply, Cancelled, ExchangeFailure
from agent.history.database import LedgerUnavailable
from agent.history.ledger import Cursor, Entry, Ledger
from agent.meters.archive import Archive, Query
from agent.meters.rows import Row
from agent.periods import DAY, HOUR, Period, hour_start, to_instant, to_stamp
from agent.polling.meter import Meter

_AFTER_THE_TURN = 5  # seconds for the meter to write its entry
_FIRST_RETRY, _LONGEST_RETRY = 15.0, 1800.0
_SAVE_EVERY = 60.0  # seconds of a long download; what a kill loses is simply read again
_SAVE_ROWS = 1000
_WORRYING_LAG = 3 * HOUR


@dataclass
class _Plan:
    hour: int  # the turn of the hour that was last tried for
    retry_at: float = 0.0
    backoff: float = _FIRST_RETRY
    is_complete: bool = False


class CatchUp:
    def __init__(self, meters: Sequence[Meter], ledger: Ledger, settings: Settings, stopping: threading.Event) -> None:
        self._meters = meters
        self._ledger = ledger
        self._settings = settings
        self._stopping = stopping
        self._plans: dict[str, _Plan] = {}
        self._times_replaced = 0

    def run(self) -> None:
        while not self._stopping.wait(1.0):
            if self._times_replaced != self._ledger.database.times_replaced:
                self._times_replaced = self._ledger.database.times_replaced
                self._plans.clear()
            for meter in self._meters:
                if meter.is_online:
                    self._visit(meter)
                else:
                    self._plans.pop(meter.id, None)

    def _visit(self, meter: Meter) -> None:
        plan, now = self._plans.get(meter.id), meter.clock.now() - _AFTER_THE_TURN
        if plan is None or not plan.hour <= now < plan.hour + HOUR:
            plan = self._plans[meter.id] = _Plan(hour_start(now, meter.zone))
        if plan.is_complete or time.monotonic() < plan.retry_at:
            return
        before = meter.history_until
        try:
            self.fetch(meter, plan.hour)
            # One hour short may be a slow clock. Further behind, asking again before the next turn is no use.
            plan.is_complete = not plan.hour - HOUR <= (meter.history_until or 0) < plan.hour
        except BadReply as failure:
            meter.warn("history", f"history is held up: {failure}")
        except (ExchangeFailure, LedgerUnavailable, Cancelled):
            pass  # the poller and the database say why
        if before is not None and meter.history_until != before:
            plan.backoff = _FIRST_RETRY
        plan.retry_at = time.monotonic() + plan.backoff
        plan.backoff = min(2 * plan.backoff, _LONGEST_RETRY)

    def fetch(self, meter: Meter, hour: int) -> None:
        """Brings the meter's history up to the instant `hour`, or as near as its archive allows."""
        cursors = self._cursors(meter, hour)
        groups: dict[tuple[int, int | None], dict[int, Cursor]] = defaultdict(dict)
        for channel, cursor in cursors.items():  # a channel that was added later has its own way to go
            if cursor.until < hour:
                groups[cursor.until, cursor.mark.at if cursor.mark else None][channel] = cursor
        if not groups:
            return
        attempts = self._settings.commands.attempts
        link = RetryingLink(meter.bus, meter.id, Priority.BACKGROUND, attempts, self._stopping)
        archive = meter.driver.open_archive(link, to_stamp(meter.clock.now(), meter.zone))
        end = min(hour, to_instant(Period.HOUR.floor(archive.now), meter.zone))
        for group in groups.values():
            self._download(meter, archive, group, end)
        is_late = hour - (meter.history_until or 0) > _WORRYING_LAG
        lag = "its archive has no recent hours. Check that it is metering, and its clock and time zone"
        meter.warn("history", lag if is_late else None)

    def _cursors(self, meter: Meter, hour: int) -> dict[int, Cursor]:
        cursors = self._ledger.cursors(meter)
        if new := [channel for channel in meter.driver.channels if channel not in cursors]:
            beginning = hour_start(hour - self._settings.history.backfill_days * DAY, meter.zone)
            self._ledger.add([Entry(meter, dict.fromkeys(new), (), beginning)])
        return show_progress(meter, self._ledger)

    def _download(self, meter: Meter, archive: Archive, cursors: dict[int, Cursor], end: int) -> None:
        saved = next(iter(cursors.values())).until
        start = max(saved, to_instant(archive.earliest(Period.HOUR), meter.zone))
        if start >= end:
            return
        # Another meter's counter is no base for this one's: the base is then read from the archive.
        marks = {n: c.mark for n, c in cursors.items() if c.mark and c.mark.identity == archive.identity}
        rows: list[Row] = []
        through, save_at = saved, time.monotonic() + _SAVE_EVERY

        def save() -> None:
            nonlocal saved, save_at
            if through > saved:
                self._ledger.add([Entry(meter, dict.fromkeys(cursors, saved), rows, through)])
                rows.clear()
                saved, save_at = through, time.monotonic() + _SAVE_EVERY
                show_progress(meter, self._ledger)

        try:
            for part in archive.read(Query(Period.HOUR, start, end, list(cursors), marks=marks)):
                rows += part.rows
                through = max(through, part.through)
                if len(rows) >= _SAVE_ROWS or time.monotonic() > save_at:
                    save()
        except (ExchangeFailure, Cancelled):
            save()
            raise
        save()


def show_progress(meter: Meter, ledger: Ledger) -> dict[int, Cursor]:
    """Puts into the meter's state up to when its history is complete."""
    cursors = ledger.cursors(meter)
    until = min((cursor.until for cursor in cursors.values()), default=None)
    if until != meter.history_until:
        meter.history_until = until
        meter.state_changed()
    return cursors
