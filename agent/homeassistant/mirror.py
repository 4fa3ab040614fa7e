"""Keeps Home Assistant's statistics equal to the ledger.

The connection stays open, because its loss is the one sure sign that Home Assistant has restarted, perhaps from a
backup. Each new connection compares every hour.
"""

import logging
import threading

from agent import NAME
from agent.history.bookkeeper import Bookkeeper
from agent.history.database import LedgerUnavailable
from agent.history.ledger import Key
from agent.homeassistant.statistic import Statistic
from agent.homeassistant.websocket_api import HomeAssistant, HomeAssistantUnavailable, TokenRefused
from agent.naming import statistic_id
from agent.notices import Trouble
from agent.polling.plant import Plant
from agent.reconciler.dating import FOREVER

log = logging.getLogger(__name__)

_GATHERING = 1.0
_SIGN_OF_LIFE = 15.0
_FIRST_RETRY, _LONGEST_RETRY = 2.0, 20.0
_NEW_METADATA_SINCE = (2025, 11)


class Mirror:
    def __init__(self, plant: Plant, bookkeeper: Bookkeeper, stopping: threading.Event) -> None:
        self._plant = plant
        self._books = bookkeeper.books
        self._stopping = stopping
        self._news = bookkeeper.subscribe()
        self._statistics: dict[Key, Statistic] = {}
        self._trouble = Trouble(log)
        self._retry = _FIRST_RETRY
        self._is_well = False

    def is_well(self) -> bool:
        return self._is_well

    def run(self) -> None:
        while self._news.arrived.wait() and not self._stopping.is_set():
            try:
                with HomeAssistant(self._plant.settings.homeassistant) as home:
                    self._follow(home)
            except TokenRefused as refusal:
                # Home Assistant bans an address after repeated failed logins.
                log.error("%s. History is kept, and is imported after the agent's next start", refusal)
                return
            except (HomeAssistantUnavailable, LedgerUnavailable) as failure:
                if isinstance(failure, HomeAssistantUnavailable):
                    self._trouble.report(str(failure))
                for key in self._statistics:
                    self._news.put(key, -FOREVER)
                self._stopping.wait(self._retry)
                self._retry = min(2 * self._retry, _LONGEST_RETRY)

    def update(self, home: HomeAssistant) -> None:
        news = self._news.take()
        ids = {key: statistic_id(self._plant.settings.mqtt.base_topic, *key) for key in news}
        self._statistics = {key: Statistic(self._books, key, ids[key]) for key in news} | self._statistics
        for key, since in news.items():
            self._statistics[key].update(home, self._metadata(home, key, ids[key]), since)

    def _follow(self, home: HomeAssistant) -> None:
        self._is_well = True
        try:
            while not self._stopping.wait(_GATHERING):
                self.update(home)
                self._trouble.clear("Home Assistant takes history again")
                self._retry = _FIRST_RETRY
                while not self._news.arrived.wait(_SIGN_OF_LIFE) and not self._stopping.is_set():
                    home.call("auth/current_user")
        finally:
            self._is_well = False

    def _metadata(self, home: HomeAssistant, key: Key, statistic: str) -> dict[str, object]:
        meter, is_new = self._plant.meters[key[0]], home.version >= _NEW_METADATA_SINCE
        return {
            "statistic_id": statistic,
            "source": NAME,
            "name": meter.title(key[1]).strip(),
            "unit_of_measurement": "m³",
            "has_sum": True,
            **({"mean_type": 0, "unit_class": "volume"} if is_new else {"has_mean": False}),
        }
