"""The water sources of the Energy dashboard."""

from collections.abc import Iterable
from typing import Any

from agent.history.store.ledger import Key
from agent.homeassistant.api import HomeAssistant, NotFound
from agent.homeassistant.discovery import entity_ids
from agent.naming import statistic_id
from agent.settings import Settings


def uncounted(home: HomeAssistant, settings: Settings, channels: Iterable[Key]) -> list[Key]:
    """The channels that the dashboard has neither as a statistic nor as a volume sensor, under whatever id."""
    base, preferences = settings.mqtt.base_topic, _preferences(home)
    counted = {source.get("stat_energy_from") for source in preferences.get("energy_sources", ())}
    counted |= {device.get("stat_consumption") for device in preferences.get("device_consumption_water", ())}
    sensors = {entity["unique_id"]: entity["entity_id"] for entity in home.call("config/entity_registry/list")}

    def ids(meter_id: str, channel: int) -> set[str]:
        unique_id, object_id = entity_ids(settings, meter_id, f"{channel}_volume")
        return {statistic_id(base, meter_id, channel), sensors.get(unique_id, f"sensor.{object_id}")}

    return [key for key in channels if not ids(*key) & counted]


def add_water_sources(home: HomeAssistant, settings: Settings, channels: Iterable[Key]) -> None:
    """Add the uncounted channels to the dashboard. Whatever is there stays."""
    statistics = [statistic_id(settings.mqtt.base_topic, *key) for key in uncounted(home, settings, channels)]
    no_costs = dict.fromkeys(("stat_cost", "entity_energy_price", "number_energy_price"))
    if new := [{"type": "water", "stat_energy_from": statistic, **no_costs} for statistic in statistics]:
        home.call("energy/save_prefs", energy_sources=[*_preferences(home).get("energy_sources", ()), *new])


def _preferences(home: HomeAssistant) -> dict[str, Any]:
    try:
        return dict(home.call("energy/get_prefs"))
    except NotFound:  # The dashboard has never been set up.
        return {}
