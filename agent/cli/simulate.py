"""`simulate`: serves simulated meters with no agent, and prints the configuration that reads them."""

import contextlib
import math
import sys
import time
from argparse import Namespace
from collections.abc import Mapping, Sequence
from itertools import chain

from agent.cli.arguments import flattened
from agent.cli.process import StopSignal
from agent.clock import host_zone
from agent.commands.recording import read_recording
from agent.errors import BadRequest, Failure
from agent.periods import HOUR
from agent.simulator import waterworks
from agent.simulator.echo import SimulatedEcho
from agent.simulator.ends import End, Gateway, Terminal
from agent.simulator.faults import Faults
from agent.simulator.modem import Modem
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.wire import Wire
from agent.simulator.world import ReplayedMeter, SimulatedMeter

_UNPLUGGED_SECONDS = 3.0
_FIRST_IMEI = 860000000000001


def main(arguments: Namespace) -> bool:
    if arguments.dial and (arguments.tcp is not None or arguments.link):
        raise BadRequest("--dial goes with neither --tcp nor --link, as a line has one end")
    has_terminals = arguments.tcp is None and not arguments.dial
    if arguments.drop_every and has_terminals and not arguments.link:
        raise BadRequest("--drop-every needs --tcp, --dial or --link, as a terminal comes back under another name")
    recording = arguments.replay and read_recording(arguments.replay)
    if recording:
        arguments.baud = recording.baud
    stop = StopSignal()
    lines = {"replay": [ReplayedMeter(recording.exchanges(), recording.lag)]} if recording else _meters(arguments)
    end_at = time.monotonic() + (arguments.seconds or math.inf)

    def has_ended_after(seconds: float) -> bool:
        wait = max(0.0, min(seconds, end_at - time.monotonic()))
        return stop.wait(None if math.isinf(wait) else wait) or time.monotonic() >= end_at

    with contextlib.ExitStack() as plugged:
        wires = _plug_in(arguments, lines, plugged)
        ports = {bus: wire.port for bus, wire in wires.items()}
        text = (
            recording.configuration(ports["replay"]) if recording else waterworks.configuration(ports, arguments.baud)
        )
        print(_with_modem_keys(text, wires), flush=True)
        print(f"Simulating meters on {', '.join(dict.fromkeys(ports.values()))}", file=sys.stderr)
        while not has_ended_after(arguments.drop_every or math.inf):
            for wire in wires.values():
                if isinstance(wire.end, Gateway | Modem):
                    wire.end.go_half_open()
            if has_terminals:
                plugged.close()
                has_ended_after(_UNPLUGGED_SECONDS)
                wires = _plug_in(arguments, lines, plugged)
    return not stop.has_crashed


def _with_modem_keys(configuration: str, wires: Mapping[str, Wire]) -> str:
    """Add each modem's greeting and heartbeat to its bus in the configuration."""
    for bus, wire in wires.items():
        if isinstance(modem := wire.end, Modem):
            header = f"[buses.{bus}]\n"
            keys = f'greeting = "{modem.imei}"\nheartbeat = "{modem.heartbeat.hex(" ").upper()}"\n'
            configuration = configuration.replace(header, header + keys, 1)
    return configuration


def _meters(arguments: Namespace) -> dict[str, list[SimulatedMeter]]:
    lines = waterworks.lines(host_zone())
    for meter in chain(*lines.values()):
        _set_firmware(meter, arguments)
    for meter in lines["rs485"]:
        meter.is_dead = meter.address in (flattened(arguments.dead) or ())
        meter.drift = arguments.drift
        if arguments.serial and isinstance(meter, SimulatedUs8004) and not meter.dcon:
            meter.serial = arguments.serial
            meter.installed += arguments.serial % 10**7  # Another meter has other counters.
    return lines


def _set_firmware(meter: SimulatedMeter, arguments: Namespace) -> None:
    meter.lag = arguments.lag
    if arguments.age:
        meter.installed, meter.outages = time.time() - arguments.age * HOUR, []
    if isinstance(meter, SimulatedEcho):
        meter.keeps_to_256_bytes = arguments.short_frames
    if isinstance(meter, SimulatedUs8004):
        meter.increases_named_by_end = arguments.named_by_end
        meter.closing_counters_under_start = arguments.closing_counters
        meter.archived_ticks_per_hour = arguments.time_unit
        meter.junk = arguments.lacking


def _plug_in(
    arguments: Namespace, lines: Mapping[str, Sequence[SimulatedMeter]], stack: contextlib.ExitStack
) -> dict[str, Wire]:
    """Start a wire for each bus. Closing the stack unplugs them all."""
    wires = {}
    for index, (bus, meters) in enumerate(lines.items()):
        faults = Faults(dict(arguments.fault), late_by=arguments.late_by, seed=arguments.seed + index)
        wire = Wire(meters, _end(arguments, bus, index), baud=arguments.baud, echoes=arguments.echo, faults=faults)
        wires[bus] = stack.enter_context(wire)
    return wires


def _end(arguments: Namespace, bus: str, index: int) -> End:
    try:
        if arguments.dial:
            return Modem(arguments.dial, str(_FIRST_IMEI + index))
        if arguments.tcp is not None:
            return Gateway(arguments.tcp and arguments.tcp + index)
        return Terminal(arguments.link and arguments.link.absolute() / bus)
    except (OSError, OverflowError) as error:
        raise Failure(f"cannot offer the line: {error}. Choose another --tcp port or --link folder") from error
