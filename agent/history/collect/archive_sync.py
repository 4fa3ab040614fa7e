"""Decides when the archives of one bus's meters are read: after each turn of the hour, and then the older past."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from agent.bus.bus import Priority
from agent.errors import BadReply, Cancelled, ExchangeFailure, Undecided
from agent.history.collect.bookkeeper import Bookkeeper
from agent.history.collect.download import Download
from agent.history.collect.interruptions import InterruptionCopier
from agent.history.collect.meter_clock import warn_of_its_clock, witnessed
from agent.history.collect.recorder import Recorder
from agent.history.rules.dating import FOREVER, MISDATING
from agent.history.rules.points import Point, to_point
from agent.history.store.database import LedgerUnavailable
from agent.history.store.logbook import Logbook
from agent.language import Text, cause_of
from agent.meters.driver import Ability
from agent.observation import Source
from agent.periods import HOUR, hour_start, last_month, to_stamp
from agent.polling.meter import Meter
from agent.settings import Settings

_AFTER_THE_TURN = 5  # seconds for the meter to write its entry
_FIRST_RETRY, _LONGEST_RETRY = 15.0, 1800.0


@dataclass
class _Plan:
    hour: int  # the turn of the hour that was last tried for
    drift: int  # of the meter's clock then, in half hours
    retry_at: float = 0.0
    backoff: float = _FIRST_RETRY
    has_looked: bool = False
    is_complete: bool = False
    older: Iterator[None] | None = None


class ArchiveSync:
    def __init__(
        self,
        meters: Sequence[Meter],
        recorder: Recorder,
        bookkeeper: Bookkeeper,
        settings: Settings,
        stopping: threading.Event,
    ) -> None:
        self.on_fetched: list[Callable[[Meter, float], None]] = []  # with when that began
        self._meters = meters
        self._recorder = recorder
        self._bookkeeper = bookkeeper
        self._ledger = bookkeeper.books.ledger
        self._interruptions = InterruptionCopier(Logbook(self._ledger))
        self._settings = settings
        self._stopping = stopping
        self._plans: dict[str, _Plan] = {}
        self._looked_at: dict[tuple[str, str | None], int] = {}  # by id and serial number
        self._times_replaced = 0

    def run(self) -> None:
        has_more = False
        while not self._stopping.wait(0.0 if has_more else 1.0):
            has_more = self.work()

    def work(self) -> bool:
        """All that is due, and one piece of an older past. Returns whether more of that is left."""
        if self._times_replaced != self._ledger.database.times_replaced:
            self._times_replaced = self._ledger.database.times_replaced
            self._plans.clear()
            for meter in self._meters:
                meter.has_all_the_past = False
        for meter in self._meters:
            if meter.is_online:
                self._visit(meter)
            else:
                self._plans.pop(meter.id, None)
        for meter in self._meters:
            if (plan := self._plans.get(meter.id)) and plan.older:
                with self._attempt(meter, plan), contextlib.suppress(Undecided):  # the next hour tries again
                    older, plan.older = plan.older, None
                    if next(older, StopIteration) is StopIteration:
                        meter.has_all_the_past = True
                        self._bookkeeper.refresh(meter)
                    else:
                        plan.older = older
                return True
        return False

    def _visit(self, meter: Meter) -> None:
        plan, now = self._plans.get(meter.id), meter.clock.now() - _AFTER_THE_TURN
        reading = meter.device.clock_reading
        drift = int((reading.shown - reading.host) / MISDATING) if reading and reading.shown else 0
        if plan is None or not plan.hour <= now < plan.hour + HOUR or plan.drift != drift:
            plan = self._plans[meter.id] = _Plan(hour_start(now, meter.zone), drift)
        if plan.is_complete or time.monotonic() < plan.retry_at:
            return
        before = meter.history_until
        with self._attempt(meter, plan):
            self._fetch(meter, plan)
        if before is not None and meter.history_until != before:
            plan.backoff = _FIRST_RETRY
        plan.retry_at = time.monotonic() + plan.backoff
        plan.backoff = min(2 * plan.backoff, _LONGEST_RETRY)

    @contextlib.contextmanager
    def _attempt(self, meter: Meter, plan: _Plan) -> Iterator[None]:
        try:
            yield
        except (ExchangeFailure, LedgerUnavailable, Cancelled) as failure:
            if isinstance(failure, BadReply):  # of the others, the poller and the database say why
                meter.warn("history", Text("warning.history_held_up", cause=cause_of(failure)))
            plan.is_complete = False
            self._bookkeeper.wake()  # for what was saved

    def _fetch(self, meter: Meter, plan: _Plan) -> None:
        self._recorder.save()  # the latest live reading vouches for the newest entry
        self._bookkeeper.refresh(meter)
        link = meter.link(Priority.BACKGROUND, self._settings.commands.attempts, self._stopping)
        archive = meter.driver.open_entries(link, to_stamp(meter.clock.now(), meter.zone))
        now, is_trusted = int(meter.clock.now()), self._recorder.host_time.is_trusted()
        looked_at = self._looked_at.get((meter.id, archive.serial), FOREVER)
        last_look = looked_at if looked_at <= now else None
        download = Download(meter, self._bookkeeper.books, archive, self._backfill_days(meter), link.confirm)
        for _ in download.newest(
            lambda observation: witnessed(observation, archive, now, last_look) if is_trusted else observation
        ):
            self._bookkeeper.refresh(meter)
        if is_trusted:
            self._looked_at[meter.id, archive.serial] = now
        has_doubts = download.doubted(is_new_hour=not plan.has_looked)
        newest = self._newest_entry(meter)
        latest = hour_start(now, meter.zone) if is_trusted else FOREVER
        self._bookkeeper.refresh(meter, min(newest.at, latest) if newest else None)
        plan.has_looked = True
        # One hour short may be a slow clock. Further behind, asking again before the next turn is no use.
        plan.is_complete = not has_doubts and not plan.hour - HOUR <= (meter.history_until or 0) < plan.hour
        warn_of_its_clock(meter, archive, newest, now if is_trusted else None)
        if not meter.has_all_the_past and plan.older is None:
            plan.older = download.older()
        if Ability.INTERRUPTIONS in meter.driver.abilities:
            self._interruptions.update(meter, link, archive.serial)
        for listener in self.on_fetched:
            listener(meter, now)

    def _backfill_days(self, meter: Meter) -> int | None:
        """A first monthly report needs all of last month."""
        days, now = self._settings.history.backfill_days, to_stamp(meter.clock.now(), meter.zone)
        if days and self._settings.reports.monthly:
            return max(days, (now - last_month(now)).days + 1)
        return days

    def _newest_entry(self, meter: Meter) -> Point | None:
        key = (meter.id, meter.driver.channels[0])
        if (extent := self._ledger.extents(key).get(Source.HOURLY)) is None:
            return None
        observation = dict(self._ledger.read(key, Source.HOURLY, extent.last, extent.last)).get(extent.last)
        if observation is None or observation.date is None:  # there is none if the ledger has just been set aside
            return None
        return to_point(observation, Source.HOURLY, extent.last, meter.terms(key[1]))
