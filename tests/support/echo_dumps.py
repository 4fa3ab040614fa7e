"""The archives of real ЭХО meters, which lie beside the repository in ../shared."""

from pathlib import Path

import pytest

from agent.simulator.echo import SimulatedEcho
from agent.simulator.world import Pipe
from tests.support.clocks import MovableClock

DUMPS = Path(__file__).parents[3] / "shared/echo-dumps"
needs_dumps = pytest.mark.skipif(not DUMPS.is_dir(), reason="the dumps from real meters are not in ../shared")


def dumped(name, address):
    """Make a meter that serves the tables of one dump."""
    files = {4: "temp_h", 5: "temp_d", 6: "temp_on", 7: "temp_off", 8: "temp_err"}
    tables = {command: path.read_bytes() for command, file in files.items() if (path := DUMPS / name / file).exists()}
    weight = 10.0 ** (tables[4][-1] - 3)
    tables |= {4: tables[4][:-1], 5: tables[5][:-1]}
    return SimulatedEcho(pipes=[Pipe(50, 30, weight)], clock=MovableClock(), over_modbus=bool(address), tables=tables)
