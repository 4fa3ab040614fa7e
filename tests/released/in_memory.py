"""The fixed plant on lines in memory, where a meter's rest or a timeout costs no waiting."""

from agent.config.load import load
from tests.released.plant import plant_config
from tests.support.memory_wire import MemoryWire, opener
from tests.support.process import write_config


def wired_plant(folder, simulated, /, broker_port=None, **overrides):
    """Give each meter a line, and write the configuration. Return its path, its settings and the `open_port`.

    A meter that is None has its adapter unplugged.
    """
    wires = {name: MemoryWire([meter] if meter else [], is_paced=False) for name, meter in simulated.items()}
    for wire in wires.values():
        wire.is_plugged_in = bool(wire.meters)
    config = plant_config({name: wire.port for name, wire in wires.items()})
    path = write_config(folder, config | overrides, broker_port)
    return path, load(path), opener(*wires.values())
