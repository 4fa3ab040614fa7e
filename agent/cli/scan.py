"""`scan`: finds meters, and prints a configuration for them."""

import contextlib
import sys
from argparse import Namespace
from collections.abc import Iterator, Mapping, Sequence

from pydantic import ValidationError

from agent.bus.diagnosis import host_suspects
from agent.bus.greeting import IRZ_HEARTBEAT
from agent.cli.arguments import flattened
from agent.cli.progress import Progress
from agent.cli.scan_output import channels_in_use, configuration
from agent.config.mistakes import describe
from agent.config.schema import BusSettings
from agent.config.spelling import before_password
from agent.errors import BadRequest, Failure, PortUnavailable
from agent.scanner import ECHO_BAUD, Found, Scanner

_BAUDS = (9600, 19200, 4800, 2400, 38400, 57600, 115200, 1200, 600, 300)  # likeliest first
_ADDRESSES = (*range(1, 17), 0)
_TIMEOUT, _GATEWAY_TIMEOUT, _MODEM_TIMEOUT = 0.15, 0.35, 4.0
_OPTIONS = ("direction", "gpio_pin", "greeting", "heartbeat")


def main(arguments: Namespace) -> bool:
    addresses = flattened(arguments.addresses) or _ADDRESSES
    if max(addresses) > 255:
        raise BadRequest("--addresses: they run from 0 to 255")
    if (arguments.direction == "gpio") != (arguments.gpio_pin is not None):
        raise BadRequest("--direction gpio and --gpio-pin go together")
    if arguments.port.startswith("listen://"):
        return _scan_modem(arguments, addresses)
    if arguments.greeting is not None or (arguments.heartbeat is not None and "://" not in arguments.port):
        raise BadRequest("--greeting goes with a listen:// port, and --heartbeat with a modem or a gateway")
    # A raw gateway has its own rate, which this end cannot change.
    bauds = flattened(arguments.baud) or (_BAUDS[:1] if arguments.port.startswith("socket://") else _BAUDS)

    bus = _bus(arguments, ECHO_BAUD, parity=None)
    with _scanner(arguments, bus, addresses) as scanner:
        found = _find_alone(arguments, scanner)
    for baud in () if found else bauds:
        bus = _bus(arguments, baud, arguments.parity)
        with _scanner(arguments, bus, addresses) as scanner:
            if found := _find_addressed(arguments, scanner, addresses, baud):
                break  # a line has one rate
            if baud == bauds[-1]:
                raise _nobody_answered(arguments, scanner, addresses)
    return _print_configuration(bus, found)


def _scan_modem(arguments: Namespace, addresses: Sequence[int]) -> bool:
    """All in one call, as a modem may take minutes to dial again."""
    baud = (flattened(arguments.baud) or _BAUDS)[0]
    bus, irz = _bus(arguments, baud, arguments.parity), {"heartbeat": IRZ_HEARTBEAT.hex(" ").upper()}
    with _scanner(arguments, irz | bus, addresses) as scanner:
        dial_in = scanner.connector.dial_in
        assert dial_in is not None, "the port listens"
        dial_in.await_call(arguments.wait, _say)
        greeting = dial_in.keep_to_caller()
        if name := greeting.name if arguments.greeting is None else before_password(arguments.greeting).strip():
            bus["greeting"] = name
            _say(f"A modem has dialled in, with the greeting {name}")
        else:
            bus.pop("greeting", None)
            _say("A modem has dialled in. It sends no text that can be its greeting, so it needs a port of its own")
        found = _find_alone(arguments, scanner) or _find_addressed(arguments, scanner, addresses, baud)
        if not found:
            raise _nobody_answered(arguments, scanner, addresses)
    if greeting.is_irz:
        bus.setdefault("heartbeat", irz["heartbeat"])
    return _print_configuration(bus, found)


def _find_alone(arguments: Namespace, scanner: Scanner) -> list[Found]:
    _say(f"Looking for a point-to-point ЭХО on {arguments.port}")
    return [alone] if (alone := scanner.find_point_to_point()) else []


def _find_addressed(arguments: Namespace, scanner: Scanner, addresses: Sequence[int], baud: int) -> list[Found]:
    progress, found = Progress(f"{baud} baud"), []
    for meter in scanner.find_addressed(addresses, progress.show):
        progress.clear()
        _say(f"Found a {meter.nameplate.model} at address {meter.driver.address} ({meter.driver.protocol})")
        found.append(meter)
        if not arguments.timeout:
            scanner.fit_timeout_to_lag()
    progress.clear()
    with contextlib.suppress(KeyboardInterrupt):
        scanner.weigh(found, lambda how: _say(f"Measuring volume weights {how}, and Ctrl+C skips it"))
    return found


def _nobody_answered(arguments: Namespace, scanner: Scanner, addresses: Sequence[int]) -> Failure:
    cure = scanner.connector.diagnose(*addresses) or (
        "Check power and wires (try swapping A and B), then try --all, --gsm or --parity even."
    )
    return Failure(" ".join([f"No meter answered on {arguments.port}. {cure}", *host_suspects(arguments.port)]))


def _bus(arguments: Namespace, baud: int, parity: str | None) -> dict[str, object]:
    keys = {"port": arguments.port, "baud": baud, "parity": parity} | {key: vars(arguments)[key] for key in _OPTIONS}
    return {key: value for key, value in keys.items() if value is not None}


@contextlib.contextmanager
def _scanner(arguments: Namespace, bus: Mapping[str, object], addresses: Sequence[int]) -> Iterator[Scanner]:
    scanner = Scanner(_settings(arguments, bus), gsm=arguments.gsm)
    try:
        yield scanner
    except PortUnavailable as failure:  # a gateway in another mode may hang up on our frames
        raise PortUnavailable(scanner.connector.diagnose(*addresses) or str(failure)) from failure
    finally:
        scanner.close()
        for remark in dict.fromkeys(scanner.remarks):
            _say(f"Note: {remark}")


def _settings(arguments: Namespace, bus: Mapping[str, object]) -> BusSettings:
    try:
        settings = BusSettings.model_validate({**bus, "timeout": arguments.timeout})
    except ValidationError as invalid:
        raise BadRequest("; ".join(f"{e['loc'][0]} {describe(e, ())}" for e in invalid.errors())) from None
    usual = _MODEM_TIMEOUT if settings.is_dial_in else _GATEWAY_TIMEOUT if settings.is_remote else _TIMEOUT
    # A Modbus ЭХО expects a second stop bit, which is only a pause to the others.
    stop_bits = 2 if settings.parity == "none" and settings.baud >= 1200 else 1
    return settings.model_copy(update={"timeout": settings.timeout or usual, "stop_bits": stop_bits})


def _print_configuration(bus: Mapping[str, object], found: list[Found]) -> bool:
    print(configuration(bus, found), flush=True)
    if any(meter.weights for meter in found):
        _say("Each volume_weight that is filled in was measured. Compare its volume with the meter's display.")
    if any(channel in channels_in_use(meter) for meter in found for channel in meter.unweighed):
        _say("Next: fill in each missing volume_weight, so that counter × weight is what the meter's display shows.")
    return True


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
