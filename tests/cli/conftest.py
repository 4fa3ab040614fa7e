from functools import partial

import pytest

from agent.polling.plant import Plant
from tests.support.configs import config
from tests.support.memory_wire import opener
from tests.support.process import write_config


@pytest.fixture
def cli_on(cli, monkeypatch, tmp_path):
    """Gives a function that runs command lines whose meters are on a line in memory, on its first meter's clock."""

    def start(line, meters, **overrides):
        for module in ("ask", "check", "report"):
            plant = partial(Plant, clock=line.meters[0].clock, open_port=opener(line))
            monkeypatch.setattr(f"agent.cli.{module}.Plant", plant)
        path = write_config(tmp_path, config(line, meters, **overrides))
        return lambda *arguments: cli(*arguments, "--config", path)

    return start
