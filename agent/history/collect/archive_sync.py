"""Decides when the archives of one bus's meters are read: after each turn of the hour, and then the older past."""

import contextlib
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from agent.bus.bus import Priority
from agent.errors import BadReply, Cancelled, ExchangeFailure, Undecided
from agent.history.collect.bookkeeper import Bookkeeper
from agent.history.collect.download import Download
from agent.history.collect.interruptions import InterruptionCopier
from agent.history.collect.meter_clock import warn_of_clock, witnessed
from agent.history.collect.recorder import Recorder
from agent.history.rules.dating import FOREVER, MISDATING
from agent.history.rules.points import Point, to_point
from agent.history.spec import channel_spec
from agent.history.store.database import LedgerUnavailable
from agent.history.store.logbook import Logbook
from agent.language import Text, cause_of
from agent.meters.driver import Ability
from agent.observation import Source
from agent.periods import HOUR, hour_start, last_month, to_stamp
from agent.polling.meter import Meter
from agent.settings import Settings
from agent.util.backoff import Backoff
from agent.util.signal import Signal

_TICK = 1.0
_AFTER_THE_TURN = 5  # seconds for the meter to write its entry
_FIRST_RETRY, _LONGEST_RETRY = 15.0, 1800.0
_TURNS_TO_WRITE = 2  # of the hour, by which a meter with power has an entry that can be read
_EXPECTED = (ExchangeFailure, LedgerUnavailable, Cancelled)


@dataclass
class _Plan:
    """What is left to fetch from one meter in one hour."""

    hour: int  # the turn of the hour that it is for
    drift: int  # of the meter's clock then, in half hours
    backoff: Backoff
    patience_ends: float  # monotonic; from then on, live readings wait no longer for its entries
    turns_online: int  # the turns of the hour in a row, up to this one, through which the meter has answered
    has_looked: bool = False
    is_complete: bool = False
    older: Iterator[None] | None = None  # the download of the older past, which goes on in pieces


class ArchiveSync:
    """The job that keeps the ledger level with the archives of one bus."""

    def __init__(
        self,
        meters: Sequence[Meter],
        recorder: Recorder,
        bookkeeper: Bookkeeper,
        settings: Settings,
        stopping: threading.Event,
    ) -> None:
        self.fetched: Signal[[str, float]] = Signal()  # with the meter's id, and the instant when that fetch began
        self.cut_short: Signal[[str]] = Signal()  # with the id of a meter that may have entries yet to be booked
        self._meters = meters
        self._recorder = recorder
        self._bookkeeper = bookkeeper
        self._statuses = bookkeeper.statuses
        self._books = bookkeeper.books
        self._ledger = bookkeeper.books.ledger
        self._interruptions = InterruptionCopier(Logbook(self._ledger))
        self._settings = settings
        self._stopping = stopping
        self._plans: dict[str, _Plan] = {}
        self._looked_at: dict[tuple[str, str | None], int] = {}  # by id and serial number
        self._have_been_away: set[str] = set()  # the meters that have gone offline at some time
        self._undecided: set[str] = set()  # those whose archive cannot be read yet
        self._times_replaced = 0

    def note_readings(self, meter_id: str) -> None:
        """Have a meter's new live readings wait for its archive, as its entries would take their place."""
        if any(meter.id == meter_id and meter.is_online for meter in self._meters):
            self._statuses[meter_id].awaits_archive = True

    def run(self) -> float:
        """Fetch all that is due, and then one piece of an older past."""
        self._start_over_if_ledger_is_new()
        for meter in self._meters:
            if meter.is_online:
                self._fetch_if_due(meter)
            elif self._plans.pop(meter.id, None):
                self._have_been_away.add(meter.id)
                self.cut_short.emit(meter.id)
            if self._statuses[meter.id].awaits_archive and not self._is_more_to_come(meter):
                self._statuses[meter.id].awaits_archive = False
                self.cut_short.emit(meter.id)
        for meter in self._meters:
            if (plan := self._plans.get(meter.id)) and plan.older:
                with self._attempt(meter, plan, "backfill"):
                    self._fetch_older_piece(meter, plan, plan.older)
                return 0.0
        return _TICK

    def _is_more_to_come(self, meter: Meter) -> bool:
        """Whether the meter is about to be asked for its newest entries, or to be asked again."""
        if (plan := self._plans.get(meter.id)) is None:
            return meter.is_online or not meter.failed_polls
        has_hour_turned = not plan.hour <= meter.clock.now() < plan.hour + HOUR
        return has_hour_turned or (not plan.is_complete and meter.clock.monotonic() < plan.patience_ends)

    def _start_over_if_ledger_is_new(self) -> None:
        if self._times_replaced != self._ledger.database.times_replaced:
            self._times_replaced = self._ledger.database.times_replaced
            self._plans.clear()
            for meter in self._meters:
                self._statuses[meter.id].has_all_the_past = False

    def _fetch_if_due(self, meter: Meter) -> None:
        plan, status = self._plan_for(meter), self._statuses[meter.id]
        if plan.is_complete or not plan.backoff.is_due:
            return
        before = status.until
        with self._attempt(meter, plan, "download"):
            self._fetch(meter, plan)
        if before is not None and status.until != before:
            plan.backoff.reset()
        plan.backoff.fail()  # The pause matters only if the plan is still incomplete.

    def _plan_for(self, meter: Meter) -> _Plan:
        """The meter's plan. A new one begins with each hour, and whenever the meter's clock has been set."""
        plan, now = self._plans.get(meter.id), meter.clock.now() - _AFTER_THE_TURN
        reading = meter.device.clock_reading
        drift = int((reading.shown - reading.host) / MISDATING) if reading and reading.shown else 0
        if plan is None or not plan.hour <= now < plan.hour + HOUR or plan.drift != drift:
            backoff = Backoff(meter.clock, _FIRST_RETRY, _LONGEST_RETRY)
            is_overdue = plan is not None and not plan.is_complete and self._statuses[meter.id].awaits_archive
            patience_ends = meter.clock.monotonic() + (0 if is_overdue else MISDATING)
            hour = hour_start(now, meter.info.zone)
            turns = plan.turns_online + (hour > plan.hour) if plan and 0 <= hour - plan.hour <= HOUR else 0
            plan = self._plans[meter.id] = _Plan(hour, drift, backoff, patience_ends, turns)
        return plan

    @contextlib.contextmanager
    def _attempt(self, meter: Meter, plan: _Plan, job: str) -> Iterator[None]:
        """Keep any failure to this meter, and leave its plan to be tried again."""
        troubles, has_succeeded = self._statuses[meter.id].troubles, False
        try:
            with troubles.boundary(job, expected=_EXPECTED):
                yield
                has_succeeded = True
        except BadReply as failure:
            troubles.set("history", Text("warning.history_held_up", cause=cause_of(failure)))
        except _EXPECTED:
            pass  # The poller and the database say why.
        if not has_succeeded:
            plan.is_complete = False
            self.cut_short.emit(meter.id)

    def _fetch(self, meter: Meter, plan: _Plan) -> None:
        """Fetch the newest entries and the doubted ones, and plan the older past."""
        info, status = meter.info, self._statuses[meter.id]
        self._recorder.save()  # The latest live reading is the check on the newest entry.
        if self._bookkeeper.is_stale(meter.id):
            self._book(meter)
        link = meter.link(Priority.BACKGROUND, self._settings.commands.attempts, self._stopping)
        archive = meter.driver.open_entries(link, to_stamp(meter.clock.now(), info.zone))
        now, is_trusted = int(meter.clock.now()), self._recorder.host_time.is_trusted()
        looked_at = self._looked_at.get((meter.id, archive.serial), FOREVER)
        last_look = looked_at if looked_at <= now else None

        download = Download(info, meter.clock, self._books, archive, self._backfill_days(meter), link.confirm)
        try:
            for _ in download.newest(lambda entry: witnessed(entry, archive, now, last_look) if is_trusted else entry):
                self._book(meter)
        except Undecided as failure:
            warn_of_clock(info, status, archive, None, now if is_trusted else None, should_have_written=False)
            self._await_an_entry(meter, plan, failure)
            return
        if meter.id in self._undecided:
            self._undecided.remove(meter.id)
            status.has_all_the_past = False
        if is_trusted:
            self._looked_at[meter.id, archive.serial] = now
        has_doubts = download.doubted(is_new_hour=not plan.has_looked)
        newest = self._newest_entry(meter)
        latest = hour_start(now, info.zone) if is_trusted else FOREVER
        # One hour short may be a slow clock. Further behind, asking again before the next turn is no use.
        is_one_hour_short = newest is not None and plan.hour - HOUR <= newest.at < plan.hour
        plan.has_looked, plan.is_complete = True, not (has_doubts or is_one_hour_short)
        status.awaits_archive = status.awaits_archive and self._is_more_to_come(meter)
        self._book(meter, min(newest.at, latest) if newest else None)

        is_due = plan.turns_online >= _TURNS_TO_WRITE
        warn_of_clock(info, status, archive, newest, now if is_trusted else None, should_have_written=is_due)
        if not status.has_all_the_past and plan.older is None:
            plan.older = download.older()
        if info.has(Ability.INTERRUPTIONS):
            self._interruptions.update(meter, link, archive.serial, download.other_meter_left(info.channels[0]))
        self.fetched.emit(meter.id, now)

    def _await_an_entry(self, meter: Meter, plan: _Plan, failure: Undecided) -> None:
        """Go by the live readings alone, as the archive holds nothing that can be read. It is asked twice an hour.

        That is no trouble in a meter that has power only for minutes.
        """
        status = self._statuses[meter.id]
        plan.is_complete, plan.has_looked = plan.has_looked, True
        if plan.turns_online >= _TURNS_TO_WRITE or meter.id not in self._have_been_away:
            status.troubles.set("history", Text("warning.history_held_up", cause=cause_of(failure)))
        if plan.is_complete:
            self._undecided.add(meter.id)
            status.has_all_the_past = True
        self.cut_short.emit(meter.id)

    def _fetch_older_piece(self, meter: Meter, plan: _Plan, older: Iterator[None]) -> None:
        plan.older = None  # A download that fails is begun anew by the next fetch.
        try:
            next(older)
        except StopIteration:
            self._statuses[meter.id].has_all_the_past = True
            self._book(meter)
        except Undecided:
            self._book(meter)  # The next hour tries for the rest.
        else:
            plan.older = older

    def _book(self, meter: Meter, fetched_until: int | None = None) -> None:
        """Book what has been saved. If the rules fail, the download goes on, and the bookkeeper tries again."""
        if not self._bookkeeper.refresh(meter.info, fetched_until):
            self.cut_short.emit(meter.id)

    def _backfill_days(self, meter: Meter) -> int | None:
        """The days to fetch, or None for all. The default covers all of last month, which a monthly report needs."""
        history, now = self._settings.history, to_stamp(meter.clock.now(), meter.info.zone)
        days, is_default = history.backfill_days, "backfill_days" not in history.model_fields_set
        if days and (is_default or self._settings.reports.monthly):
            return max(days, (now - last_month(now)).days + 1)
        return days

    def _newest_entry(self, meter: Meter) -> Point | None:
        channel = meter.info.channels[0]
        if (extent := self._ledger.extents((meter.id, channel)).get(Source.HOURLY)) is None:
            return None
        for position, entry in self._ledger.read((meter.id, channel), Source.HOURLY, extent.last, extent.last):
            if entry.date is not None:
                return to_point(entry, Source.HOURLY, position, channel_spec(meter.info, channel))
        return None
