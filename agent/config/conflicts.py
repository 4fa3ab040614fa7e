"""Finds the mistakes that lie between keys, or that depend on what a meter's driver says of its model.

These checks also run on a draft in which the keys with mistakes of their own are None.
"""

import math
import os
import re
from collections.abc import Iterator, Mapping
from itertools import combinations
from urllib.parse import urlsplit

from agent.config.mistakes import Mistake, unknown
from agent.config.note_conflicts import check_notes, doubt_notes
from agent.meters.driver import Driver
from agent.meters.registry import DRIVERS, MODELS, find_driver, find_model
from agent.settings import BusSettings, MeterSettings, Settings
from agent.settings.addresses import is_loopback
from agent.settings.spelling import latin

_MODEL_OPTIONS = tuple(dict.fromkeys(option for driver in DRIVERS for option in driver.options))
_FRAME_STARTS = {driver.frame_start for driver in DRIVERS if driver.frame_start is not None}
_METER_ID = re.compile(r"[A-Za-z0-9_-]{1,64}")
_EVERY_ADDRESS = {"0.0.0.0", "::"}


def find_conflicts(settings: Settings, now: float = math.inf) -> Iterator[Mistake]:
    """Yield each mistake that no single key shows. A note that ends after `now` is one."""
    yield from _check_credentials(settings)
    if not settings.buses:
        yield Mistake("buses", 'there is no bus. Add [buses.rs485] with port = "/dev/serial0"')
    if not settings.meters:
        yield Mistake("meters", "there is no meter. Add one, or let `flowmeter2mqtt setup` find it")
    if settings.clock.auto_sync and settings.clock.allow_set is False:
        yield Mistake("clock.auto_sync", "cannot work while allow_set = false. Change one of the two")
    for name, bus in settings.buses.items():
        yield from _check_bus(f"buses.{name}", bus)
    yield from _check_ports(settings.buses)
    for meter_id, meter in settings.meters.items():
        yield from _check_meter(settings, meter_id, meter)
        yield from check_notes(settings, meter_id, now)
    yield from _check_former_ids(settings.meters)
    for name in settings.buses:
        yield from _check_neighbours(name, {i: m for i, m in settings.meters.items() if settings.bus_of(m) == name})


def find_doubts(settings: Settings) -> Iterator[Mistake]:
    """Yield what is allowed in a sound configuration, but most likely not meant."""
    for meter_id, meter in settings.meters.items():
        driver, bus = find_driver(meter), settings.bus_of(meter) or ""
        if driver and not driver.addresses and meter.address is not None:
            cure = 'Remove it, or set protocol = "modbus" if the meter is on RS-485'
            yield Mistake(f"meters.{meter_id}.address", f"is not used point to point. {cure}")
        is_last_of_several = len(settings.meters) > 1 and meter_id == next(reversed(settings.meters))
        if is_last_of_several and meter.timezone and "timezone" not in settings.model_fields_set:
            cure = "If it is meant for all, move it above the first [table]"
            yield Mistake(f"meters.{meter_id}.timezone", f"applies to this meter alone. {cure}")
        if driver and settings.buses[bus].baud not in driver.bauds:
            rates = " to ".join(map(str, sorted({driver.bauds[0], driver.bauds[-1]})))
            yield Mistake(f"buses.{bus}.baud", f"meters.{meter_id} is documented for {rates} baud only")
        yield from doubt_notes(meter_id, meter)


def _check_credentials(settings: Settings) -> Iterator[Mistake]:
    mqtt, home = settings.mqtt, settings.homeassistant
    if (mqtt.password or mqtt.password_file) and not mqtt.username:
        yield Mistake("mqtt.username", "is missing, and MQTT sends no password without one. Add it")
    if mqtt.key_file and not mqtt.cert_file:
        yield Mistake("mqtt.cert_file", "is missing. Add the certificate that belongs to key_file")
    if (mqtt.ca_file or mqtt.cert_file) and "tls" in mqtt.model_fields_set and mqtt.tls is False:
        yield Mistake("mqtt.tls", "is false, yet certificates are given. Set it to true, or remove them")
    if home.url and not (home.token or home.token_file):
        yield Mistake("homeassistant.token", "is missing. Add an administrator's long-lived access token")
    if (home.token or home.token_file) and not home.url:
        yield Mistake("homeassistant.url", 'is missing. Add it, as in "http://192.168.1.20:8123"')
    if (web := settings.web) and web.listen and not (is_loopback(web.listen[0]) or web.password or web.password_file):
        yield Mistake("web.password", 'is missing, and others can reach this address. Add it, or listen on "127.0.0.1"')


def _check_bus(key: str, bus: BusSettings) -> Iterator[Mistake]:
    if bus.direction == "gpio" and bus.gpio_pin is None:
        yield Mistake(f"{key}.gpio_pin", "is missing. Add the BCM number of the pin that drives DE and RE")
    if bus.direction not in ("gpio", None) and bus.gpio_pin is not None:
        yield Mistake(f"{key}.gpio_pin", 'has no effect. Add direction = "gpio", or remove it')
    if bus.port and bus.is_remote and bus.direction not in ("auto", None):
        yield Mistake(f"{key}.direction", "is the gateway's own business on a network port. Remove it")
    if bus.port and not bus.is_dial_in and bus.greeting:
        cure = 'Remove it, or set port = "listen://0.0.0.0:5001"'
        yield Mistake(f"{key}.greeting", f"has no effect, as only a modem that dials in greets. {cure}")
    if bus.port and not bus.is_remote and bus.heartbeat:
        yield Mistake(f"{key}.heartbeat", "has no effect, as only a modem or a gateway sends one. Remove it")


def _check_meter(settings: Settings, meter_id: str, meter: MeterSettings) -> Iterator[Mistake]:
    key = f"meters.{meter_id}"
    if not _METER_ID.fullmatch(meter_id):
        if latin(meter_id) != meter_id:
            yield Mistake(key, f'has a Cyrillic letter that looks like a Latin one. Type "{latin(meter_id)}" anew')
        else:
            cure = "Write one like [meters.well_1], in its channels' headers too, and put other text in `name`"
            yield Mistake(key, f"an id takes up to 64 Latin letters, digits, _ and -, and no spaces. {cure}")
    if meter_id == "agent":
        yield Mistake(key, 'the id "agent" is taken by the agent itself. Choose another')
    if settings.buses and settings.bus_of(meter) not in settings.buses:
        problem = "is no bus" if meter.bus else "is missing, and there are several buses"
        yield Mistake(f"{key}.bus", f"{problem}. {unknown(meter.bus or '?', settings.buses)}")
    if (model := find_model(meter.model)) is None:
        yield Mistake(f"{key}.model", f"is no known model. Choose from: {', '.join(MODELS)}")
    elif driver := find_driver(meter):
        yield from _check_against_model(key, meter, driver)
    else:
        protocols = " or ".join(f'"{driver.protocol}"' for driver in MODELS[model])
        yield Mistake(f"{key}.protocol", f"must be {protocols} for this model")


def _check_former_ids(meters: Mapping[str, MeterSettings]) -> Iterator[Mistake]:
    """Check that each former id's history has one heir, so that no water is counted twice."""
    heirs: dict[str, str] = {}
    for meter_id, meter in meters.items():
        key, former = f"meters.{meter_id}.former_id", meter.former_id
        if former is None:
            continue
        if not _METER_ID.fullmatch(former):
            yield Mistake(key, "is no id. Give the one that stood in the meter's [meters.ID], in Latin letters")
        elif former == meter_id:
            yield Mistake(key, "is the meter's present id. Give the one that it had before, or remove it")
        elif former in meters:
            yield Mistake(key, f"is still the id of meters.{former}. Give that meter another id, or remove this key")
        elif (heir := heirs.setdefault(former, meter_id)) != meter_id:
            yield Mistake(key, f"is also the former_id of meters.{heir}. A history follows one meter, so remove one")


def _check_against_model(key: str, meter: MeterSettings, driver: type[Driver]) -> Iterator[Mistake]:
    if driver.addresses and meter.address not in driver.addresses:
        problem = "is missing" if meter.address is None else "is out of range"
        span = f"{driver.addresses[0]} to {driver.addresses[-1]}"
        yield Mistake(f"{key}.address", f"{problem}. Give the meter's address, {span}; `scan` finds it")
    for option in _MODEL_OPTIONS:
        if getattr(meter, option) and option not in driver.options:
            yield Mistake(f"{key}.{option}", f"does not apply to the {driver.label}. Remove it")
    if driver.needs_volume_weight and not meter.channels:
        yield Mistake(f"{key}.channels", f"is missing. Add [{key}.channels.1] with its volume_weight")
    for number, channel in meter.channels.items():
        weight_key = f"{key}.channels.{number}.volume_weight"
        if not 1 <= number <= driver.channel_count:
            channels = "only channel 1" if driver.channel_count == 1 else f"channels 1 to {driver.channel_count}"
            yield Mistake(f"{key}.channels.{number}", f"the {driver.label} has {channels}. Renumber or remove it")
        elif driver.needs_volume_weight and channel.volume_weight is None:
            cure = "Add the m³ in one count (0.001, 0.01, 0.1, 1 or 10), so that it matches the display"
            yield Mistake(weight_key, f"is missing. {cure}")
        elif not driver.needs_volume_weight and channel.volume_weight is not None:
            yield Mistake(weight_key, f"the {driver.label} reports its own. Remove it")


def _check_neighbours(bus: str, meters: dict[str, MeterSettings]) -> Iterator[Mistake]:
    """Check that the meters of one bus can share it, and that none can take another's frames for a write."""
    owners: dict[int | None, str] = {}
    for meter_id, meter in meters.items():
        key, driver = f"meters.{meter_id}", find_driver(meter)
        if driver and not driver.addresses:
            if len(meters) > 1:
                cure = 'Give it a port of its own, or set protocol = "modbus" if it has that option'
                yield Mistake(f"{key}.bus", f'a point-to-point {driver.label} cannot share "{bus}". {cure}')
        elif meter.address is not None and (owner := owners.setdefault(meter.address, meter_id)) != meter_id:
            cure = "Give each meter on a bus its own"
            yield Mistake(f"{key}.address", f"{meter.address} is also the address of meters.{owner}. {cure}")
        elif driver and meter.address in _FRAME_STARTS:
            for other_id, other in meters.items():
                if other.address in driver.write_functions:
                    problem = f"frames for meters.{other_id} could read as a write to this {driver.label}"
                    yield Mistake(f"{key}.address", f"{problem}. Give it any address but {meter.address}")


def _check_ports(buses: Mapping[str, BusSettings]) -> Iterator[Mistake]:
    """Check each pair of buses. Only a key's first mistake counts, as a hundred buses make thousands of pairs."""
    found: dict[str, Mistake] = {}
    for first, second in combinations([name for name, bus in buses.items() if bus.port], 2):
        for mistake in _check_two_ports(first, second, buses):
            found.setdefault(mistake.key, mistake)
    yield from found.values()


def _check_two_ports(first: str, second: str, buses: Mapping[str, BusSettings]) -> Iterator[Mistake]:
    """Check two buses' ports. Only modems that dial in may share one, if no greeting can pass for another."""
    one, other = buses[first], buses[second]
    if not (one.is_dial_in and other.is_dial_in):
        if is_same_port(one.port, other.port):
            cure = "Keep one of the two buses, and put all their meters on it"
            yield Mistake(f"buses.{second}.port", f"is also the port of buses.{first}. {cure}")
    elif one.port == other.port:
        yield from _check_greeting(second, first, buses)
        if one.greeting is None or one.greeting != other.greeting:
            yield from _check_greeting(first, second, buses)
    elif _overlap(one.port, other.port):
        cure = "Write the same address in both, or give each its own port number"
        yield Mistake(f"buses.{second}.port", f"overlaps the port of buses.{first}. {cure}")


def _check_greeting(name: str, neighbour: str, buses: Mapping[str, BusSettings]) -> Iterator[Mistake]:
    key, own, others = f"buses.{name}.greeting", buses[name].greeting, buses[neighbour].greeting
    if own is None:
        cure = "Add text that only this bus's modem sends first, such as its IMEI, or give it a port of its own"
        yield Mistake(key, f"is missing, and buses.{neighbour} listens on the same port. {cure}")
    elif others is not None and own in others:
        relation = "also" if own == others else "part of"
        cure = "Give each modem a greeting that no other one holds, or a port of its own"
        yield Mistake(
            key, f"is {relation} the greeting of buses.{neighbour}, so their meters could be mixed up. {cure}"
        )


def _overlap(one: str, other: str) -> bool:
    """Whether two listening ports have one number, and one of them takes it on every address."""
    first, second = urlsplit(one), urlsplit(other)
    return first.port == second.port and bool({first.hostname, second.hostname} & _EVERY_ADDRESS)


def is_same_port(one: str, other: str) -> bool:
    """Whether two ports are one, whatever their scheme or the links that lead to them."""
    if "://" in one and "://" in other:
        return one.partition("://")[2].rstrip("/").lower() == other.partition("://")[2].rstrip("/").lower()
    return os.path.realpath(one) == os.path.realpath(other)
