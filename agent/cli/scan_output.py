"""The configuration that `scan` prints."""

import json
from collections.abc import Iterator, Mapping

from agent.meters.values import Reading
from agent.scanner import Found


def configuration(bus: Mapping[str, object], found: list[Found]) -> str:
    lines = [
        "# timezone = \"Europe/Moscow\"  # of the meters' clocks, if it is not this host's",
        "",
        "[mqtt]",
        'host = "localhost"',
        '# username = "flowmeter2mqtt"',
        '# password = "..."',
        "",
        "[buses.rs485]",
        *(f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in bus.items()),
        *(line for meter in found for line in _meter_lines(meter)),
    ]
    return "\n".join(lines)


def _meter_lines(found: Found) -> Iterator[str]:
    driver, nameplate = found.driver, found.nameplate
    section = f"meters.{driver.model.replace('-', '_')}" + (f"_at_{driver.address}" if driver.addresses else "")
    yield f"\n# {nameplate.model}" + (f", serial number {nameplate.serial}" if nameplate.serial else "")
    yield from (f"[{section}]", f'model = "{driver.model}"', f'protocol = "{driver.protocol}"')
    if driver.addresses:
        yield f"address = {driver.address}"
    if driver.settings.gsm:
        yield "gsm = true"
    for channel, reading in found.readings.items():
        if not driver.needs_volume_weight:
            yield f"# {_describe(reading, f'volume {reading.volume} m³')}"
            continue
        unused = "" if channel in channels_in_use(found) else "# "
        yield f"\n{unused}[{section}.channels.{channel}]"
        yield f"# {_describe(reading, f'raw counter {reading.counts}')}"
        if weight := found.weights.get(channel):
            yield f"volume_weight = {weight:f}  # measured, so the volume is {(reading.counts or 0) * weight:f} m³"
        else:
            yield "# volume_weight = ?  # the display's m³ divided by the raw counter: 0.001, 0.01, 0.1, 1 or 10"


def channels_in_use(found: Found) -> list[int]:
    return [channel for channel, reading in found.readings.items() if not reading.is_blank] or list(found.readings)


def _describe(reading: Reading, counter: str) -> str:
    facts = (
        reading.flow is not None and f"flow {reading.flow} m³/h",
        reading.level is not None and f"level {reading.level} m",
        reading.counts is not None and counter,
        reading.problem and f"failure: {reading.fault or 'no signal'}",
    )
    return ", ".join(fact for fact in facts if fact)
