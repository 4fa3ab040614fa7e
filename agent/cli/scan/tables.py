"""Writes what was found as tables of a configuration, and finds their place in a file that has some already."""

import json
from collections.abc import Container, Iterator, Mapping
from itertools import chain, count
from typing import Any

from agent.cli.config_editor import ConfigEditor
from agent.cli.scan.scanner import Found
from agent.cli.scan.search import FoundBus
from agent.config.conflicts import is_same_port
from agent.meters.registry import find_model
from agent.meters.values import Reading
from agent.mqtt.topics import AGENT

FIRST_BUS = "rs485"
PREAMBLE = """# timezone = "Europe/Moscow"  # of the meters' clocks, if it is not this host's

[mqtt]
host = "localhost"
# username = "flowmeter2mqtt"
# password = "..."
"""


def whole_configuration(found: FoundBus) -> str:
    meters = (meter_tables(meter, usual_id(meter)) for meter in found.meters)
    return "\n\n".join([PREAMBLE.rstrip(), table(f"buses.{FIRST_BUS}", found.keys), *meters])


def usual_id(found: Found) -> str:
    """Make an id of the model and the address, such as `us800_4_at_1`."""
    driver = found.driver
    return driver.model.replace("-", "_") + (f"_at_{driver.address}" if driver.addresses else "")


def table(name: str, keys: Mapping[str, object]) -> str:
    """Write one TOML table, without the keys that are None."""
    lines = (f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in keys.items() if value is not None)
    return "\n".join([f"[{name}]", *lines])


def meter_table(found: Found, meter_id: str, **more: object) -> str:
    """Write a meter's own table, with `more` keys at its top."""
    driver, nameplate = found.driver, found.nameplate
    keys = {"model": driver.model, "protocol": driver.protocol, "address": driver.address if driver.addresses else None}
    comment = f"# {nameplate.model}" + (f", serial number {nameplate.serial}" if nameplate.serial else "")
    return f"{comment}\n{table(f'meters.{meter_id}', more | keys | driver.chosen_options)}"


def meter_tables(found: Found, meter_id: str, channels: Container[int] | None = None, **more: object) -> str:
    """Write the tables of a meter and its channels. Those that are not named, or not in use, are comments."""
    channels = found.channels_in_use if channels is None else channels
    return "\n".join([meter_table(found, meter_id, **more), *_channel_lines(found, meter_id, channels)])


def _channel_lines(found: Found, meter_id: str, channels: Container[int]) -> Iterator[str]:
    for channel, reading in found.readings.items():
        if not found.driver.needs_volume_weight:
            yield f"# {_describe(reading, f'volume {reading.volume} m³')}"
            continue
        yield f"\n{'' if channel in channels else '# '}[meters.{meter_id}.channels.{channel}]"
        yield f"# {_describe(reading, f'raw counter {reading.counts}')}"
        if weight := found.weights.get(channel):
            yield f"volume_weight = {weight:f}  # measured, so the volume is {(reading.counts or 0) * weight:f} m³"
        else:
            yield "# volume_weight = ?  # the display's m³ divided by the raw counter: 0.001, 0.01, 0.1, 1 or 10"


def _describe(reading: Reading, counter: str) -> str:
    facts = (
        reading.flow is not None and f"flow {reading.flow} m³/h",
        reading.level is not None and f"level {reading.level} m",
        reading.counts is not None and counter,
        reading.problem and f"failure: {reading.fault or 'no signal'}",
    )
    return ", ".join(fact for fact in facts if fact)


def bus_on(file: ConfigEditor, keys: Mapping[str, Any]) -> str | None:
    """Find the name of the configured bus with that port and greeting."""
    for name, bus in file.tables("buses").items():
        is_same_modem = bus.get("greeting") is None or str(bus["greeting"]) in keys.get("greeting", "")
        if is_same_port(str(bus.get("port", "")).strip(), keys["port"]) and is_same_modem:
            return name
    return None


def add_bus(file: ConfigEditor, keys: Mapping[str, object]) -> str:
    """Add the bus unless the file has it already, and return its name."""
    if (name := bus_on(file, keys)) is not None:
        return name
    buses = file.tables("buses")
    for meter_id, meter in file.tables("meters").items():
        if len(buses) == 1 and "bus" not in meter:  # It needed none while there was only one bus.
            file.set("meters", meter_id, "bus", to=next(iter(buses)))
    name = unused(FIRST_BUS, buses)
    file.append(table(f"buses.{name}", keys))
    return name


def configured_as(file: ConfigEditor, bus: str, found: Found) -> str | None:
    """Find the id of the configured meter in the found one's place: at its address, or else of its model."""
    driver = found.driver
    for meter_id, meter in file.tables("meters").items():
        if driver.addresses:
            is_in_its_place = str(meter.get("address")) == str(driver.address)
        else:
            is_in_its_place = find_model(meter.get("model")) == driver.model
        if is_in_its_place and meter.get("bus", bus) == bus:
            return meter_id
    return None


def unused_id(file: ConfigEditor, wanted: str) -> str:
    return unused(wanted, {AGENT, *(meter_id.lower() for meter_id in file.tables("meters"))})


def unused(wanted: str, taken: Container[str]) -> str:
    """Give the wanted name, with the lowest number after it that makes it free."""
    names = chain([wanted], (f"{wanted}_{number}" for number in count(2)))
    return next(name for name in names if name not in taken)
