"""A small town's waterworks, with one meter of every model and protocol."""

from collections.abc import Mapping
from datetime import tzinfo

from agent.simulator.echo import SimulatedEcho
from agent.simulator.us800 import SimulatedUs800
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe, SimulatedMeter

_INSTALLED = 1_740_000_000
_POWER_CUT = (1_780_000_000, 1_780_020_000)

_METERS = """
[meters.well]
name = "Скважина 1"
bus = "rs485"
model = "us800-4"
address = 1
channels.1 = { name = "Supply", volume_weight = 0.001 }
channels.2 = { name = "Tower", volume_weight = 0.001 }

[meters.heating]
name = "Heating"
bus = "rs485"
model = "us800"
address = 2
channels.1 = { name = "Out", volume_weight = 0.01 }
channels.2 = { name = "Return", volume_weight = 0.01 }

[meters.pumps]
name = "Pump house"
bus = "rs485"
model = "us800-4"
protocol = "dcon"
address = 3
channels.1 = { name = "Main", volume_weight = 0.01 }

[meters.storm]
name = "Storm drain"
bus = "rs485"
model = "echo"
protocol = "modbus"
address = 4

[meters.reservoir]
name = "Reservoir"
bus = "rs485"
model = "echo"
protocol = "modbus"
address = 5

[meters.sewer]
name = "Sewer outfall"
bus = "sewer"
model = "echo"

[meters.sump]
name = "Sump"
bus = "sump"
model = "echo"
"""


def lines(zone: tzinfo) -> dict[str, list[SimulatedMeter]]:
    """Make the meters of each bus, by the bus's name."""
    meters: dict[str, list[SimulatedMeter]] = {
        "rs485": [
            SimulatedUs8004(address=1, pipes=[Pipe(18, 14), Pipe(0.5, -9), Pipe(4, 1), Pipe(2, 1)]),
            SimulatedUs800(address=2, pipes=[Pipe(12, 2, 0.01), Pipe(11.8, 2, 0.01)], swaps_crc=True),
            SimulatedUs8004(address=3, pipes=[Pipe(42, 20, 0.01)], dcon=True),
            SimulatedEcho(address=4, pipes=[Pipe(9, 6, 0.01)], over_modbus=True, serial="5204"),
            SimulatedEcho(
                address=5, pipes=[Pipe(130, 40)], over_modbus=True, is_level_meter=True, tank_area=80, serial="6110"
            ),
        ],
        "sewer": [SimulatedEcho(pipes=[Pipe(55, 30, 0.1)], outages=[_POWER_CUT])],
        "sump": [SimulatedEcho(pipes=[Pipe(60, 25)], is_level_meter=True, serial="6023")],
    }
    for line in meters.values():
        for meter in line:
            meter.zone, meter.installed = zone, _INSTALLED
    return meters


def configuration(ports: Mapping[str, str], baud: int) -> str:
    """Write the TOML that reads these meters on these ports."""
    return "\n".join(f'[buses.{bus}]\nport = "{port}"\nbaud = {baud}\n' for bus, port in ports.items()) + _METERS
