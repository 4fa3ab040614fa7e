"""Imports each channel's hours into Home Assistant as an external statistic.

A statistic's sum goes on from Home Assistant's own last one by the ledger's steps. So an import can be
repeated or cut off anywhere, and a counter that was reset or replaced leaves no trace in the sum.
"""

import logging
import threading
from collections.abc import Iterable, Iterator
from datetime import UTC
from decimal import Decimal
from itertools import islice, pairwise
from typing import NamedTuple

from agent import NAME
from agent.history.database import LedgerUnavailable
from agent.history.ledger import Ledger
from agent.homeassistant.discovery import channel_label
from agent.homeassistant.websocket_api import HomeAssistant, HomeAssistantUnavailable, TokenRefused
from agent.meters.rows import Row
from agent.naming import statistic_id
from agent.notices import Trouble
from agent.periods import DAY, HOUR, to_iso
from agent.polling.meter import Meter
from agent.polling.plant import Plant

log = logging.getLogger(__name__)

_BATCH = 1000
_GATHERING = 1.0
_FIRST_RETRY, _LONGEST_RETRY = 2.0, 60.0
_NEW_METADATA_SINCE = (2025, 11)


class Hour(NamedTuple):
    start: int
    state: Decimal
    sum: Decimal


class Importer:
    def __init__(self, plant: Plant, ledger: Ledger, stopping: threading.Event) -> None:
        self._plant = plant
        self._ledger = ledger
        self._stopping = stopping
        self._has_news = ledger.watch()
        self._imported: dict[tuple[Meter, int], int] = {}
        self._trouble = Trouble(log)

    def run(self) -> None:
        wait = _GATHERING
        while self._has_news.wait() and not self._stopping.wait(wait):
            self._has_news.clear()
            try:
                self.import_all()
                wait = _GATHERING
            except TokenRefused as refusal:
                # Home Assistant bans an address after repeated failed logins.
                log.error("%s. History is kept, and is imported after the agent's next start", refusal)
                return
            except (HomeAssistantUnavailable, LedgerUnavailable) as failure:
                if isinstance(failure, HomeAssistantUnavailable):
                    self._trouble.report(str(failure))
                wait = min(max(2 * wait, _FIRST_RETRY), _LONGEST_RETRY)
                self._has_news.set()

    def import_all(self) -> None:
        due = {
            (meter, channel): cursor.until
            for meter in self._plant.meters.values()
            for channel, cursor in self._ledger.cursors(meter).items()
            if cursor.mark and cursor.until != self._imported.get((meter, channel))
        }
        if not due:
            return
        with HomeAssistant(self._plant.settings.homeassistant) as home:
            for (meter, channel), until in due.items():
                self._import(home, meter, channel, until)
                self._imported[meter, channel] = until
        self._trouble.clear("Home Assistant takes history again")

    def _import(self, home: HomeAssistant, meter: Meter, channel: int, until: int) -> None:
        statistic = statistic_id(self._plant.settings.mqtt.base_topic, meter.id, channel)
        metadata = {
            "statistic_id": statistic,
            "source": NAME,
            "name": f"{meter.name} {channel_label(meter, channel)}".strip(),
            "unit_of_measurement": "m³",
            "has_sum": True,
            **(
                {"mean_type": 0, "unit_class": "volume"} if home.version >= _NEW_METADATA_SINCE else {"has_mean": False}
            ),
        }
        recent = _recent_hours(home, statistic, until)
        after = recent[-1].start + 2 * HOUR - 1 if recent else 0
        is_fresh_ledger = next(self._ledger.rows(meter, channel, 0, after), None) is None
        hours = continue_hours(recent, self._ledger.rows(meter, channel, after, until), bridge=is_fresh_ledger)
        while batch := list(islice(hours, _BATCH)):
            stats = [{"start": to_iso(h.start, UTC), "state": h.state, "sum": h.sum} for h in batch]
            home.call("recorder/import_statistics", metadata=metadata, stats=stats)


def continue_hours(recent: list[Hour], rows: Iterable[Row], *, bridge: bool) -> Iterator[Hour]:
    """The hours after `recent`. `bridge` says that the ledger began after them, so its steps leave a gap."""
    last = recent[-1] if recent else None
    pending = None
    for row in rows:
        if row.total is None:
            continue
        # Statistics start on the hour in UTC, so in a half-hour zone a row lands 30 minutes early.
        start = (row.end - HOUR) // HOUR * HOUR
        amount = (row.step or 0) * row.weight
        if last is None:  # a first row's bar would be its whole sum
            last = pending = Hour(start - HOUR, row.total - amount, Decimal(0))
        elif bridge:
            amount += _across_the_gap(recent, start, row.total - amount)
        bridge = False
        if pending and pending.start != start:
            yield pending
        last = pending = Hour(start, row.total, last.sum + amount)
    if pending:
        yield pending


def _across_the_gap(recent: list[Hour], start: int, counter: Decimal) -> Decimal:
    """The counter's growth since Home Assistant last saw it, if that is like its use before."""
    last = recent[-1]
    usual = max((abs(b.sum - a.sum) for a, b in pairwise(recent)), default=Decimal(0))
    growth = counter - last.state
    is_reset = 2 * abs(counter) < abs(last.state)
    return growth if not is_reset and abs(growth) <= 3 * usual * ((start - last.start) // HOUR) else Decimal(0)


def _recent_hours(home: HomeAssistant, statistic: str, until: int) -> list[Hour]:
    """The end of what Home Assistant has, oldest first."""

    def since(start: int, period: str) -> list[Hour]:
        found = home.call(
            "recorder/statistics_during_period",
            statistic_ids=[statistic],
            start_time=to_iso(start, UTC),
            period=period,
            types=["state", "sum"],
            units={"volume": "m³"},
        )
        return [
            Hour(
                int(entry["start"]) // 1000,
                Decimal(str(entry.get("state") or 0)),
                Decimal(str(entry.get("sum") or 0)),
            )
            for entry in found.get(statistic, ())
        ]

    if hours := since(until - 2 * DAY, "hour"):
        return hours
    months = since(0, "month")
    return since(months[-1].start - DAY, "hour") if months else []
