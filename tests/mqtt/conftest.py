"""An agent with a four-channel meter and three days of history, before a broker of the test's choosing."""

import pytest

from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe
from tests.support.configs import config, us800_4
from tests.support.mqtt import MOSQUITTO, ChoosyBroker
from tests.support.process import Agent, run_command, write_config
from tests.support.relay import Relay
from tests.support.waiting import wait_for

CHANNELS = [1, 2, 3, 4]


class Scene:
    def __init__(self, stack, folder, line, version, limits, access, days):
        self.broker = stack.enter_context(ChoosyBroker(folder, limits, access))
        self.relay = stack.enter_context(Relay(self.broker.port, {} if version == 5 else None))
        self.mqtt = stack.enter_context(self.broker.watcher())
        self.agents = []
        self._stack, self._days = stack, days
        meters = {"well": us800_4(1, CHANNELS), "other": us800_4(2)}
        settings = config(line, meters, history={"backfill_days": days}, interval=1)
        self._path = write_config(folder, settings, self.relay.port)

    def start(self):
        self.agents.append(self._stack.enter_context(Agent(self._path)))
        return self.agents[-1]

    def check(self):
        """The verdict on the broker, and all that it says of it."""
        output = run_command("check", "--config", self._path).stdout
        before, _, after = output.partition(" broker: ")
        return before.splitlines()[-1].strip(), after.partition(" host clock: ")[0]

    def hours(self, meter="well"):
        return [(row["end"], row["channel"]) for row in self.mqtt.history(meter)]

    def await_hours(self, meter="well"):
        """All of the backfill, without a gap."""
        wanted = 24 * self._days * (len(CHANNELS) if meter == "well" else 1)
        wait_for(lambda: len(set(self.hours(meter))) >= wanted, 60, lambda: self.agents[-1].log)

    def await_new_reading(self):
        seen = len(self.mqtt.on("well/1/state"))
        wait_for(lambda: len(self.mqtt.on("well/1/state")) > seen, describe=lambda: self.agents[-1].log)

    def warnings(self):
        return [line for line in self.agents[-1].log.splitlines() if "WARNING" in line and "broker" in line]


@pytest.fixture
def scene(stack, tmp_path, real_wire):
    if not MOSQUITTO:
        pytest.skip("Mosquitto is not installed")
    scenes = []

    def build(version=5, limits="", access=("readwrite #",), days=0):
        line = real_wire(
            SimulatedUs8004(pipes=[Pipe(n) for n in CHANNELS]), SimulatedUs8004(address=2, pipes=[Pipe(5)], serial=2)
        )
        scenes.append(Scene(stack, tmp_path, line, version, limits, access, days))
        return scenes[-1]

    yield build
    for agent in (agent for own in scenes for agent in own.agents):
        assert "Traceback" not in agent.log, agent.log
