"""What was found, as tables of a configuration.

Where what was found belongs in a configuration that may have some of it already.
"""

import json
from collections.abc import Container, Iterator, Mapping
from itertools import count
from typing import Any

from agent.cli.config_editor import ConfigEditor
from agent.cli.scan.scanner import Found
from agent.cli.scan.search import FoundBus
from agent.config.conflicts import is_same_port
from agent.meters.values import Reading
from agent.mqtt.topics import AGENT
from agent.settings import spelling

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
    driver = found.driver
    return driver.model.replace("-", "_") + (f"_at_{driver.address}" if driver.addresses else "")


def table(name: str, keys: Mapping[str, object]) -> str:
    lines = (f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in keys.items() if value is not None)
    return "\n".join([f"[{name}]", *lines])


def meter_table(found: Found, meter_id: str, **more: object) -> str:
    driver, nameplate = found.driver, found.nameplate
    keys = {"model": driver.model, "protocol": driver.protocol, "address": driver.address if driver.addresses else None}
    comment = f"# {nameplate.model}" + (f", serial number {nameplate.serial}" if nameplate.serial else "")
    return f"{comment}\n{table(f'meters.{meter_id}', more | keys | {'gsm': driver.settings.gsm or None})}"


def meter_tables(found: Found, meter_id: str, channels: Container[int] | None = None, **more: object) -> str:
    """The channels that are not named, or not in use, are there as comments."""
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
    """The configured bus with that port and greeting."""
    for name, bus in file.tables("buses").items():
        is_same_modem = bus.get("greeting") is None or str(bus["greeting"]) in keys.get("greeting", "")
        if is_same_port(str(bus.get("port", "")).strip(), keys["port"]) and is_same_modem:
            return name
    return None


def add_bus(file: ConfigEditor, keys: Mapping[str, object]) -> str:
    """Returns its name, which is the old one if the file has that bus."""
    if (name := bus_on(file, keys)) is not None:
        return name
    buses = file.tables("buses")
    for meter_id, meter in file.tables("meters").items():
        if len(buses) == 1 and "bus" not in meter:  # it needed none while there was only one
            file.set("meters", meter_id, "bus", to=next(iter(buses)))
    file.append(table(f"buses.{(name := unused(FIRST_BUS, buses))}", keys))
    return name


def configured_as(file: ConfigEditor, bus: str, found: Found) -> str | None:
    """The id of the meter at its place."""
    for meter_id, meter in file.tables("meters").items():
        if meter.get("bus", bus) == bus:
            is_alike = spelling.model(meter.get("model")) == found.driver.model
            if str(meter.get("address")) == str(found.driver.address) if found.driver.addresses else is_alike:
                return meter_id
    return None


def unused_id(file: ConfigEditor, wanted: str) -> str:
    return unused(wanted, {AGENT, *(meter_id.lower() for meter_id in file.tables("meters"))})


def unused(wanted: str, taken: Container[str]) -> str:
    return next(name for number in count(1) if (name := f"{wanted}_{number}" if number > 1 else wanted) not in taken)
