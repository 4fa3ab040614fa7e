"""Where what was found belongs in a configuration that may have some of it already."""

from collections.abc import Container, Mapping
from itertools import count
from typing import Any

from agent.config import spelling
from agent.config.editing import ConfigFile
from agent.config.port_conflicts import is_same_port
from agent.mqtt.topics import AGENT
from agent.scanning.entries import FIRST_BUS, table
from agent.scanning.scanner import Found


def bus_on(file: ConfigFile, keys: Mapping[str, Any]) -> str | None:
    """The configured bus with that port and greeting."""
    for name, bus in file.tables("buses").items():
        is_same_modem = bus.get("greeting") is None or str(bus["greeting"]) in keys.get("greeting", "")
        if is_same_port(str(bus.get("port", "")).strip(), keys["port"]) and is_same_modem:
            return name
    return None


def add_bus(file: ConfigFile, keys: Mapping[str, object]) -> str:
    """Returns its name, which is the old one if the file has that bus."""
    if (name := bus_on(file, keys)) is not None:
        return name
    buses = file.tables("buses")
    for meter_id, meter in file.tables("meters").items():
        if len(buses) == 1 and "bus" not in meter:  # it needed none while there was only one
            file.set("meters", meter_id, "bus", to=next(iter(buses)))
    file.append(table(f"buses.{(name := unused(FIRST_BUS, buses))}", keys))
    return name


def configured_as(file: ConfigFile, bus: str, found: Found) -> str | None:
    """The id of the meter at its place."""
    for meter_id, meter in file.tables("meters").items():
        if meter.get("bus", bus) == bus:
            is_alike = spelling.model(meter.get("model")) == found.driver.model
            if str(meter.get("address")) == str(found.driver.address) if found.driver.addresses else is_alike:
                return meter_id
    return None


def unused_id(file: ConfigFile, wanted: str) -> str:
    return unused(wanted, {AGENT, *(meter_id.lower() for meter_id in file.tables("meters"))})


def unused(wanted: str, taken: Container[str]) -> str:
    return next(name for number in count(1) if (name := f"{wanted}_{number}" if number > 1 else wanted) not in taken)
