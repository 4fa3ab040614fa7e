"""The water sources of the Energy dashboard."""

from collections.abc import Iterable, Sequence
from typing import Any

from agent.history.store.ledger import Key
from agent.homeassistant.api import HomeAssistant, NotFound
from agent.homeassistant.discovery import entity_ids
from agent.homeassistant.places import Places
from agent.naming import statistic_id
from agent.settings import Settings

# The lists of the preferences that can count water, each with the field that names an entry's statistic.
_LISTS = {"energy_sources": "stat_energy_from", "device_consumption_water": "stat_consumption"}


def uncounted(home: HomeAssistant, settings: Settings, channels: Iterable[Key]) -> list[Key]:
    """The channels that the dashboard has neither as a statistic nor as a volume sensor, under whatever id."""
    preferences, sensors = _preferences(home), _sensors(home)
    counted = {entry.get(field) for name, field in _LISTS.items() for entry in preferences.get(name, ())}
    return [key for key in channels if counted.isdisjoint(_ids(settings, sensors, key))]


def add_water_sources(home: HomeAssistant, settings: Settings, channels: Iterable[Key]) -> None:
    """Add the uncounted channels to the dashboard. Whatever is there stays."""
    statistics = [_statistic(settings, key) for key in uncounted(home, settings, channels)]
    no_costs = dict.fromkeys(("stat_cost", "entity_energy_price", "number_energy_price"))
    if new := [{"type": "water", "stat_energy_from": statistic, **no_costs} for statistic in statistics]:
        home.call("energy/save_prefs", energy_sources=[*_preferences(home).get("energy_sources", ()), *new])


def replace_strays(home: HomeAssistant, settings: Settings, key: Key, strays: Sequence[str]) -> None:
    """Have the dashboard count a renamed channel once, and not by the statistics that it had under other ids."""
    preferences, statistic = _preferences(home), _statistic(settings, key)
    for name, field in _LISTS.items():
        entries = preferences.get(name, [])
        if not (astray := [entry for entry in entries if entry.get(field) in strays]):
            continue
        is_counted = not _ids(settings, _sensors(home), key).isdisjoint(entry.get(field) for entry in entries)
        heir = None if is_counted else astray[0]
        kept = [entry for entry in entries if entry is heir or entry not in astray]
        renamed = [{own: statistic if value in strays else value for own, value in entry.items()} for entry in kept]
        home.call("energy/save_prefs", **{name: renamed})


def _statistic(settings: Settings, key: Key) -> str:
    meter_id, channel = key
    return statistic_id(settings.mqtt.base_topic, Places(settings).of(meter_id), channel)


def _ids(settings: Settings, sensors: dict[str, str], key: Key) -> set[str]:
    """The ids by which the dashboard can count a channel: its statistic's and its volume sensor's."""
    meter_id, channel = key
    unique_id, object_id = entity_ids(settings, Places(settings).of(meter_id), f"{channel}_volume")
    return {_statistic(settings, key), sensors.get(unique_id, f"sensor.{object_id}")}


def _sensors(home: HomeAssistant) -> dict[str, str]:
    """The entity ids, by their unique ids."""
    return {entity["unique_id"]: entity["entity_id"] for entity in home.call("config/entity_registry/list")}


def _preferences(home: HomeAssistant) -> dict[str, Any]:
    try:
        return dict(home.call("energy/get_prefs"))
    except NotFound:  # The dashboard is off, or has never been set up.
        return {}
