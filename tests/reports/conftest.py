from functools import partial

import pytest

from agent.polling.plant import Plant
from tests.support.configs import config
from tests.support.memory_wire import MemoryWire, opener
from tests.support.process import write_config


@pytest.fixture
def report(tmp_path, cli, monkeypatch):
    """Runs the command on a line, by its first meter's clock. Returns the status, the output and the errors."""

    def run(line, meter_settings, *arguments, name="m", broker_port=None, **overrides):
        in_memory = {"open_port": opener(line)} if isinstance(line, MemoryWire) else {}
        monkeypatch.setattr("agent.cli.report.Plant", partial(Plant, clock=line.meters[0].clock, **in_memory))
        path = write_config(tmp_path, config(line, {"m": meter_settings}, **overrides), broker_port)
        result = cli("report", name, "--config", path, *arguments)
        return result.returncode, result.stdout, result.stderr

    return run
