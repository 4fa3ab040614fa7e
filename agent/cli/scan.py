"""`scan`: finds meters, and prints a configuration for them."""

import contextlib
import json
import sys
from argparse import Namespace
from collections.abc import Iterator

from pydantic import ValidationError

from agent.bus.diagnosis import host_suspects
from agent.cli.arguments import flattened
from agent.cli.progress import Progress
from agent.config.mistakes import describe
from agent.config.schema import BusSettings
from agent.errors import BadRequest, Failure
from agent.meters.values import Reading
from agent.scanner import ECHO_BAUD, Found, Scanner

_BAUDS = (9600, 19200, 4800, 2400, 38400, 57600, 115200, 1200, 600, 300)  # likeliest first
_ADDRESSES = (*range(1, 17), 0)
_WATCHING = "Measuring volume weights while the water runs. That takes up to two minutes, and Ctrl+C skips it"
_TIMEOUT, _REMOTE_TIMEOUT = 0.15, 0.35


def main(arguments: Namespace) -> bool:
    addresses = flattened(arguments.addresses) or _ADDRESSES
    if max(addresses) > 255:
        raise BadRequest("--addresses: they run from 0 to 255")
    # A raw gateway has its own rate, which this end cannot change.
    bauds = flattened(arguments.baud) or (_BAUDS[:1] if arguments.port.startswith("socket://") else _BAUDS)

    with _scanner(arguments, ECHO_BAUD, parity=None) as scanner:
        _say(f"Looking for a point-to-point ЭХО on {arguments.port}")
        if alone := scanner.find_point_to_point():
            return _print_configuration(_bus(arguments, ECHO_BAUD, parity=None), [alone])
    for baud in bauds:
        progress, found = Progress(f"{baud} baud"), []
        with _scanner(arguments, baud, arguments.parity) as scanner:
            for meter in scanner.find_addressed(addresses, progress.show):
                progress.clear()
                _say(f"Found a {meter.nameplate.model} at address {meter.driver.address} ({meter.driver.protocol})")
                found.append(meter)
            progress.clear()
            with contextlib.suppress(KeyboardInterrupt):
                scanner.weigh(found, lambda: _say(_WATCHING))
        if found:  # a line has one rate
            return _print_configuration(_bus(arguments, baud, arguments.parity), found)
    cure = "Check power and wires (try swapping A and B), then try --all, --gsm or --parity even."
    raise Failure(" ".join([f"No meter answered on {arguments.port}. {cure}", *host_suspects(arguments.port)]))


def _bus(arguments: Namespace, baud: int, parity: str | None) -> dict[str, object]:
    keys = {"port": arguments.port, "baud": baud, "parity": parity}
    keys |= {"direction": arguments.direction, "gpio_pin": arguments.gpio_pin}
    return {key: value for key, value in keys.items() if value is not None}


@contextlib.contextmanager
def _scanner(arguments: Namespace, baud: int, parity: str | None) -> Iterator[Scanner]:
    if (arguments.direction == "gpio") != (arguments.gpio_pin is not None):
        raise BadRequest("--direction gpio and --gpio-pin go together")
    timeout = arguments.timeout or (_REMOTE_TIMEOUT if "://" in arguments.port else _TIMEOUT)
    # A Modbus ЭХО expects a second stop bit, which is only a pause to the others.
    stop_bits = 2 if parity in (None, "none") and baud >= 1200 else 1
    try:
        settings = BusSettings.model_validate(
            {**_bus(arguments, baud, parity), "timeout": timeout, "stop_bits": stop_bits}
        )
    except ValidationError as invalid:
        raise BadRequest("; ".join(f"{e['loc'][0]} {describe(e, ())}" for e in invalid.errors())) from None
    with contextlib.closing(Scanner(settings, gsm=arguments.gsm)) as scanner:
        yield scanner
    for remark in dict.fromkeys(scanner.remarks):
        _say(f"Note: {remark}")


def _print_configuration(bus: dict[str, object], found: list[Found]) -> bool:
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
    print("\n".join(lines), flush=True)
    if any(meter.weights for meter in found):
        _say("Each volume_weight that is filled in was measured. Compare its volume with the meter's display.")
    if any(channel in _channels_in_use(meter) for meter in found for channel in meter.unweighed):
        _say("Next: fill in each missing volume_weight, so that counter × weight is what the meter's display shows.")
    return True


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
        unused = "" if channel in _channels_in_use(found) else "# "
        yield f"\n{unused}[{section}.channels.{channel}]"
        yield f"# {_describe(reading, f'raw counter {reading.counts}')}"
        if weight := found.weights.get(channel):
            yield f"volume_weight = {weight:f}  # measured, so the volume is {(reading.counts or 0) * weight:f} m³"
        else:
            yield "# volume_weight = ?  # the display's m³ divided by the raw counter: 0.001, 0.01, 0.1, 1 or 10"


def _channels_in_use(found: Found) -> list[int]:
    return [channel for channel, reading in found.readings.items() if not reading.is_blank] or list(found.readings)


def _describe(reading: Reading, counter: str) -> str:
    facts = (
        reading.flow is not None and f"flow {reading.flow} m³/h",
        reading.level is not None and f"level {reading.level} m",
        reading.counts is not None and counter,
        reading.problem and f"failure: {reading.fault or 'no signal'}",
    )
    return ", ".join(fact for fact in facts if fact)


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
