"""`scan`: finds meters, and prints a configuration for them or adds them to one."""

import sys
from argparse import Namespace

from agent.bus.connector import OpenPort, open_port
from agent.cli.arguments import flattened
from agent.cli.config_editor import ConfigEditor
from agent.cli.output import ScanProgress
from agent.cli.scan import tables
from agent.cli.scan.search import USUAL_ADDRESSES, FoundBus, Search, bus_settings
from agent.clock import Clock
from agent.config.mistakes import ConfigError
from agent.errors import BadRequest
from agent.language import ENGLISH

_BUS_KEYS = ("parity", "direction", "gpio_pin", "greeting", "heartbeat")


def main(arguments: Namespace, clock: Clock | None = None, open_port: OpenPort = open_port) -> bool:
    search = _search(arguments, clock or Clock(), open_port)
    # A file that cannot be edited is refused first, as the search takes a while.
    file = ConfigEditor(arguments.output) if arguments.output else None
    found = search.run()
    if file is None:
        print(tables.whole_configuration(found), flush=True)
    else:
        _add(file, found)
    if any(meter.weights for meter in found.meters):
        _say("Each volume_weight that is filled in was measured. Compare its volume with the meter's display.")
    if any(channel in meter.channels_in_use for meter in found.meters for channel in meter.unweighed):
        _say("Next: fill in each missing volume_weight, so that counter × weight is what the meter's display shows.")
    return True


def _search(arguments: Namespace, clock: Clock, open_port: OpenPort) -> Search:
    port, addresses = bus_settings({"port": arguments.port}).port, flattened(arguments.addresses) or USUAL_ADDRESSES
    if max(addresses) > 255:
        raise BadRequest("--addresses: they run from 0 to 255")
    if (arguments.direction == "gpio") != (arguments.gpio_pin is not None):
        raise BadRequest("--direction gpio and --gpio-pin go together")
    is_stray_greeting = arguments.greeting is not None and not port.startswith("listen://")
    if is_stray_greeting or (arguments.heartbeat is not None and "://" not in port):
        raise BadRequest("--greeting goes with a listen:// port, and --heartbeat with a modem or a gateway")
    return Search(
        port,
        _say,
        ScanProgress(ENGLISH).show,
        addresses,
        bauds=flattened(arguments.baud) or (),
        options={key: vars(arguments)[key] for key in _BUS_KEYS},
        timeout=arguments.timeout,
        model_options=["gsm"] if arguments.gsm else [],
        clock=clock,
        open_port=open_port,
        modem_wait=arguments.wait,
        may_skip_weighing=True,
    )


def _add(file: ConfigEditor, found: FoundBus) -> None:
    """Add the found meters to the file. One that works keeps working: what lacks a weight goes in as a comment."""
    is_in_use = not file.earlier_mistakes
    if not file.get():
        file.append(tables.PREAMBLE)
    bus = tables.add_bus(file, found.keys)
    for meter in found.meters:
        if known := tables.configured_as(file, bus, meter):
            _say(f"{known} is in {file.path} already, and stays as it is")
            continue
        channels = [n for n in meter.channels_in_use if not (is_in_use and n in meter.unweighed)]
        text = tables.meter_tables(meter, tables.unused_id(file, tables.usual_id(meter)), channels, bus=bus)
        file.append(text if channels else _as_comment(text))
    if is_in_use and (mistakes := file.new_mistakes()):
        raise ConfigError(f"{file.path} is as it was. With these meters it", mistakes)
    if file.is_changed:
        file.save()
        _say(f"Wrote {file.path}. A running agent reads it at its next start")


def _as_comment(text: str) -> str:
    return "\n".join(f"# {line}".replace("# # ", "# ").strip() for line in text.splitlines())


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
