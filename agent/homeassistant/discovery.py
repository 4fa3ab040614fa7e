"""The discovery messages: one device for each meter, and one for the agent."""

import json
import math
from collections.abc import Iterator
from typing import Any

from agent import NAME, __version__
from agent.homeassistant.places import Places
from agent.language import Language, Text, capitalised
from agent.meters.driver import Ability
from agent.mqtt.topics import AGENT, Topics
from agent.naming import entity_prefix, site_id, slug
from agent.polling.meter import Meter
from agent.polling.plant import Plant
from agent.quantities import QUANTITIES, Quantity, Throttle
from agent.settings import Settings

Config = dict[str, Any]

_SHORTEST_EXPIRY = 90  # seconds; above the gap between probes and between the agent's states
# Zero is not held, so a first error shows at once, and neither is a state that is no number.
_IS_HELD = "this.state | float(0) and now() - this.last_changed < timedelta(minutes=10)"
_LAST_COMMAND = "{{ value_json.command }}: {{ value_json.error.code if value_json.error else value_json.status }}"


def device_id(settings: Settings, place: str) -> str:
    return f"{site_id(settings.mqtt.base_topic)}_{slug(place)}"


def device_ids(settings: Settings) -> dict[str, str]:
    """The devices of the agent and of each meter, by their owners."""
    places = Places(settings)
    return {owner: device_id(settings, places.of(owner)) for owner in (AGENT, *settings.meters)}


def entity_ids(settings: Settings, place: str, key: str) -> tuple[str, str]:
    """An entity's unique id, and its entity id without the domain."""
    return f"{device_id(settings, place)}-{key}", f"{entity_prefix(settings.mqtt.base_topic)}_{slug(place)}_{key}"


def config_topic(settings: Settings, device: str) -> str:
    return f"{settings.homeassistant.discovery_prefix}/device/{device}/config"


def birth_topics(settings: Settings) -> list[str]:
    """The topics on which Home Assistant may announce its start. Its own default ignores the discovery prefix."""
    return [f"{prefix}/status" for prefix in dict.fromkeys(("homeassistant", settings.homeassistant.discovery_prefix))]


def describe_meter(plant: Plant, meter: Meter) -> Config:
    """Make the discovery message of a meter whose nameplate is known."""
    nameplate = meter.device.nameplate
    assert nameplate is not None
    settings = plant.settings
    topics = Topics(settings.mqtt.base_topic)
    device = {
        "name": meter.info.name,
        "model": nameplate.model,
        "serial_number": nameplate.serial,
        "sw_version": nameplate.firmware,
        "via_device": device_id(settings, AGENT),
    }
    live = {"expire_after": _expiry(plant, meter)}
    components = {key: {**component, **live} for key, component in _meter_sensors(meter, topics)}
    components["last_command"] = {
        **_sensor(Quantity(Text("entity.last_command"), diagnostic=True), topics.last_command(meter.id), ""),
        "value_template": _LAST_COMMAND,
        "json_attributes_topic": topics.last_command(meter.id),
    }
    components["incident"] = {
        **_sensor(Quantity(Text("entity.incident"), device_class="problem"), topics.incidents(meter.id), ".open"),
        "json_attributes_topic": topics.incidents(meter.id),
        "availability": [{"topic": topics.availability(AGENT)}],  # A silent meter is an incident too.
    }
    components["read"] = _button(Text("entity.read"), topics.command(meter.id, "read"), "diagnostic")
    if meter.info.has(Ability.CLOCK) and settings.clock.allow_set:
        components["set_clock"] = _button(Text("entity.set_clock"), topics.command(meter.id, "set_clock"), "config")
    return _device(settings, meter.id, device, components)


def describe_agent(plant: Plant) -> Config:
    """Make the discovery message of the agent itself."""
    base = plant.settings.mqtt.base_topic
    state = Topics(base).state(AGENT)
    started = Quantity(Text("entity.started"), None, "timestamp", diagnostic=True)
    components = {"start_time": _sensor(started, state, ".start_time")}
    for bus in plant.buses:
        path = f".buses[{json.dumps(bus.name, ensure_ascii=False)}]"
        load = Quantity(Text("entity.bus_load", bus=bus.name), "%", None, "measurement", 0, True, Throttle.HOLD)
        errors = Quantity(
            Text("entity.bus_errors", bus=bus.name), None, None, "total_increasing", None, True, Throttle.HOLD
        )
        components[f"{slug(bus.name)}_load"] = _sensor(load, state, f"{path}.load")
        components[f"{slug(bus.name)}_errors"] = _sensor(errors, state, f"{path}.errors.values() | sum")
    components = {key: {**sensor, "expire_after": 2 * _SHORTEST_EXPIRY} for key, sensor in components.items()}
    device = {"name": base, "model": NAME, "sw_version": __version__}
    return _device(plant.settings, AGENT, device, components)


def _meter_sensors(meter: Meter, topics: Topics) -> Iterator[tuple[str, Config]]:
    driver = meter.driver
    for channel in driver.channels:
        for key in driver.channel_values:
            quantity = QUANTITIES[key]
            if label := meter.info.channel_label(channel):
                quantity = quantity._replace(label=Text("entity.of_channel", channel=label, quantity=quantity.label))
            if key == "volume":
                weight = driver.weights.get(channel)
                quantity = quantity._replace(
                    decimals=max(0, -weight.adjusted()) if weight else None,
                    state_class="total" if driver.can_run_backwards else "total_increasing",
                )
            yield (
                f"{channel}_{key}",
                _sensor(quantity, topics.channel(meter.id, channel), _path(key, meter.info.language)),
            )
    for key in (*driver.meter_values, "history_until", "failed_polls", "warning"):
        if key in QUANTITIES:  # The other values describe the device.
            yield key, _sensor(QUANTITIES[key], topics.state(meter.id), _path(key, meter.info.language))


def _path(key: str, language: Language) -> str:
    """The template's way from a payload to one of its values."""
    path = ".warning[:255]" if key == "warning" else f".{key}"  # A state can be no longer.
    if key in ("fault", "warning") and (none := language("entity.none")) != "none":  # In payloads it is a code.
        return f"{path} if value_json.{key} != 'none' else '{none}'"
    return path


def _sensor(quantity: Quantity, topic: str, path: str) -> Config:
    is_binary = quantity.device_class == "problem"
    return _present(
        platform="binary_sensor" if is_binary else "sensor",
        name=quantity.label,
        state_topic=topic,
        value_template=f"{{{{ {_expression(quantity, f'value_json{path}')} }}}}",
        device_class=quantity.device_class,
        state_class=quantity.state_class,
        unit_of_measurement=quantity.unit,
        suggested_display_precision=1 if quantity.calming is Throttle.ROUND else quantity.decimals,
        entity_category="diagnostic" if quantity.diagnostic else None,
    )


def _expression(quantity: Quantity, value: str) -> str:
    if quantity.device_class == "problem":
        return f"'ON' if {value} else 'OFF'"
    if quantity.calming is Throttle.ROUND:
        return f"{value} and {value} | round(1)"  # A null cannot be rounded.
    if quantity.calming is Throttle.HOLD:
        return f"this.state if {_IS_HELD} else {value}"
    return value


def _button(name: str, topic: str, category: str) -> Config:
    return {
        "platform": "button",
        "name": name,
        "command_topic": topic,
        "payload_press": "{}",
        "entity_category": category,
    }


def _device(settings: Settings, owner: str, device: Config, components: dict[str, Config]) -> Config:
    base, place = settings.mqtt.base_topic, Places(settings).of(owner)
    language = Language(settings.language)
    for key, component in components.items():
        component["name"] = capitalised(language.show(component["name"]).lstrip())
        component["unique_id"], object_id = entity_ids(settings, place, key)
        # Older versions of Home Assistant heed only the first, newer ones only the second.
        component["object_id"] = object_id
        component["default_entity_id"] = f"{component['platform']}.{object_id}"
    return {
        "device": _present(identifiers=[device_id(settings, place)], **device),
        "origin": {"name": NAME, "sw_version": __version__},
        "availability": [{"topic": Topics(base).availability(who)} for who in dict.fromkeys((AGENT, owner))],
        "availability_mode": "all",
        "components": components,
    }


def _expiry(plant: Plant, meter: Meter) -> int:
    """The seconds after which a sensor's value is stale.

    A broker that loses power along with the agent sends no will.
    """
    drivers = [other.driver for other in plant.buses[meter.bus]]
    sweep_at_9600_baud = sum(len(driver.channels) * driver.longest_channel_read for driver in drivers)
    sweep = sweep_at_9600_baud * max(1, 9600 / meter.bus.line.settings.baud)
    return max(_SHORTEST_EXPIRY, math.ceil(4 * meter.info.interval), math.ceil(2 * sweep))


def _present(**values: object) -> Config:
    return {key: value for key, value in values.items() if value is not None}
