"""An agent with two meters before a real broker of the test's choosing."""

import logging
import threading
from pathlib import Path

import pytest

from agent.config.load import validate
from agent.mqtt.client import sender
from agent.mqtt.client.connection import Connection
from agent.service import Service
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe
from tests.support.clocks import MovableClock
from tests.support.configs import config, us800_4
from tests.support.memory_wire import opener
from tests.support.mqtt import MOSQUITTO, Broker, ChoosyBroker
from tests.support.process import Agent, run_in_process, write_config
from tests.support.relay import Relay
from tests.support.waiting import TIMEOUT, wait_for

CHANNELS = [1, 2, 3, 4]
_SOON = 0.02  # real seconds


class _NetworkClock(MovableClock):
    """Shows the moved time, and leaves the moving to the test."""

    def wait(self, event, seconds):
        return event.wait(_SOON)


class SteppedAgent(logging.Handler):
    """The real service with a real connection, on a line in memory. Its time passes only when the test says so.

    The connection's job has a thread, and reconnects at once. The other jobs run while the test waits in `until`.
    """

    def __init__(self, settings, line):
        super().__init__()
        self.log = ""
        self.clock = line.meters[0].clock
        self.connection = Connection(settings.mqtt, _NetworkClock())
        self.service = Service(settings, self.clock, open_port=opener(line), connection=self.connection)
        self.kept_away = threading.Lock()  # Whoever holds it lets no new session begin.
        self._jobs = {worker.name: worker for worker in self.service.workers}
        self._broker_job = self._jobs.pop("broker")
        self._is_stopped = threading.Event()
        self._thread = threading.Thread(target=self._stay_connected, daemon=True)

    def __enter__(self):
        logging.getLogger("agent").addHandler(self)
        self._thread.start()
        for _ in range(5):  # This is time enough for the first polls and downloads.
            self.work(2)
        return self

    def __exit__(self, *exception):
        self.stop()

    def emit(self, record):
        self.log += f"{record.levelname} {self.format(record)}\n"

    def stop(self):
        if not self._is_stopped.is_set():
            self._is_stopped.set()
            self.service.stop()
            self._thread.join(TIMEOUT)
            logging.getLogger("agent").removeHandler(self)

    def work(self, seconds=0):
        """Let the seconds pass, and run each job that is woken or due."""
        self.clock.sleep(seconds)
        for worker in self._jobs.values():
            if worker.is_woken or worker.due_at <= self.clock.monotonic():
                worker.run_once()

    def until(self, condition, seconds_per_look=0):
        """Work until the condition holds. Time stands still unless the condition needs a pause to end."""
        return wait_for(lambda: self.work(seconds_per_look) or condition(), describe=lambda: self.log)

    def await_log(self, text, seconds_per_look=0):
        self.until(lambda: text in self.log, seconds_per_look)

    def poll(self):
        for poller in self.service.pollers.values():
            poller.poll_all_next()
            poller.run()

    def _stay_connected(self):
        while not self._is_stopped.wait(_SOON):
            with self.kept_away:
                self._broker_job.run_once()


class Scene:
    """A broker, a relay before it, a listener that may hear everything, and the agents that were started."""

    def __init__(self, stack, folder, line, broker, relay, days):
        self.line, self.broker, self.relay = line, broker, stack.enter_context(relay)
        self.mqtt = stack.enter_context(broker.watcher())
        self.agents = []
        self._stack, self._folder, self._days = stack, folder, days
        meters = {"well": us800_4(1, CHANNELS), "other": us800_4(2)}
        self._config = config(line, meters, history={"backfill_days": days}, interval=60)

    def start(self, **changes):
        mqtt = {"host": "127.0.0.1", "port": self.relay.port} | changes.pop("mqtt", {})
        settings = validate({"state_dir": str(self._folder / "state"), "mqtt": mqtt} | self._config | changes, Path())
        self.agents.append(self._stack.enter_context(SteppedAgent(settings, self.line)))
        return self.agents[-1]

    def start_process(self):
        """Start the installed command. The scene needs a real wire."""
        self.agents.append(self._stack.enter_context(Agent(self._config_file())))
        return self.agents[-1]

    def check(self):
        """The verdict on the broker, and all that `check` says of it."""
        output = run_in_process("check", "--config", self._config_file()).stdout
        before, _, after = output.partition(" broker: ")
        return before.splitlines()[-1].strip(), after.partition(" host clock: ")[0]

    def hours(self, meter="well"):
        return [(row["end"], row["channel"]) for row in self.mqtt.history(meter)]

    def has_all_hours(self, meter="well"):
        """Whether all of the backfill has come, without a gap."""
        return len(set(self.hours(meter))) >= 24 * self._days * (len(CHANNELS) if meter == "well" else 1)

    def await_hours(self, meter="well", seconds_per_look=0):
        self.agents[-1].until(lambda: self.has_all_hours(meter), seconds_per_look)

    def await_new_reading(self):
        agent, seen = self.agents[-1], len(self.mqtt.on("well/1/state"))
        agent.poll()
        agent.until(lambda: len(self.mqtt.on("well/1/state")) > seen)

    def warnings(self):
        return [line for line in self.agents[-1].log.splitlines() if "WARNING" in line and "broker" in line]

    def _config_file(self):
        return write_config(self._folder, self._config, self.relay.port)


@pytest.fixture
def scene(stack, tmp_path, wire, real_wire, caplog, monkeypatch):
    """Builds a scene. With a version of MQTT (3 stands for 3.1.1) it needs Mosquitto, and with none any broker does."""
    caplog.set_level(logging.INFO, "agent")
    scenes = []

    def build(version=None, limits="", access=("readwrite #",), days=0, *, is_real=False, relay=None):
        if version and not MOSQUITTO:
            pytest.skip("Mosquitto is not installed")
        if version:  # Mosquitto passes messages on in turn, so round trips alone must decide.
            monkeypatch.setattr(sender, "_ECHO_GRACE", 0.0)
        broker = stack.enter_context(ChoosyBroker(tmp_path, limits, access) if version else Broker(tmp_path))
        relay = relay(broker.port, version) if relay else Relay(broker.port, None if version == 3 else {})
        timing = {} if is_real else {"clock": MovableClock()}
        meters = (
            SimulatedUs8004(pipes=[Pipe(n) for n in CHANNELS], **timing),
            SimulatedUs8004(address=2, pipes=[Pipe(5)], serial=2, **timing),
        )
        scenes.append(Scene(stack, tmp_path, (real_wire if is_real else wire)(*meters), broker, relay, days))
        return scenes[-1]

    yield build
    for agent in (agent for own in scenes for agent in own.agents):
        assert "Traceback" not in agent.log, agent.log
