"""`demo` and `simulate`, which need no meter."""

import json
import re
import subprocess
import tomllib

import pytest

from tests.support.mqtt import Listener
from tests.support.process import COMMAND, write_config
from tests.support.terminal import Person
from tests.support.waiting import TIMEOUT, wait_for

METERS = ("well", "heating", "pumps", "storm", "reservoir", "sewer", "sump")


@pytest.fixture
def start(stack, tmp_path):
    """Starts the installed command, with functions that give what it has `printed` and `logged` so far."""

    def start(*arguments):
        output, log = tmp_path / "output.txt", tmp_path / "log.txt"
        with output.open("w") as stdout, log.open("w") as stderr:
            process = stack.enter_context(subprocess.Popen([COMMAND, *arguments], stdout=stdout, stderr=stderr))
        stack.callback(process.kill)
        process.printed, process.logged = (lambda: output.read_text("utf-8", "ignore")), log.read_text
        return process

    return start


def test_the_demo_prints_plain_lines_for_every_meter_and_cleans_up_a_real_broker(start, broker, mqtt):
    demo = start("demo", "--broker", f"127.0.0.1:{broker.port}", "--remove")
    lines = [f"\nflowmeter2mqtt/demo/{topic} " for topic in (*(f"{own}/1/state" for own in METERS), "sewer/history")]
    wait_for(lambda: all(line in demo.printed() for line in lines), describe=demo.printed)
    demo.terminate()
    assert (demo.wait(TIMEOUT), "\033" in demo.printed()) == (0, False)
    assert not re.search("WARNING|Traceback", demo.logged())

    wait_for(lambda: mqtt.states("demo/well/1/state"))
    with Listener(broker.port) as latecomer:
        mqtt.client.publish("last", "It comes after all that is retained.", qos=1)
        wait_for(lambda: latecomer.on("/last"))
    assert [message.topic for message in latecomer.messages] == ["last"]


def test_the_demo_fits_80_columns_and_names_its_page():
    with Person("demo") as person:
        person.sees("Open their page at http://127.0.0.1:")
        person.sees("well/2")
        person.sees("reservoir/1")
        person.types("\x03")
        assert person.exit_status() == 0
    assert max(map(len, re.split(r"\x1b\[[HJK]|\r\n", person.screen))) < 80


def test_the_demo_ends_by_itself_after_its_seconds(start, broker):
    assert start("demo", "--broker", f"127.0.0.1:{broker.port}", "--seconds", "0.1").wait(TIMEOUT) == 0


@pytest.mark.parametrize("options", [[], ["--tcp", "0", "--echo", "--fault", "pad=0.3", "--fault", "split=0.3"]])
def test_simulate_prints_a_configuration_that_reads_its_meters(start, cli, tmp_path, options):
    simulator = start("simulate", *options)
    wait_for(lambda: "Simulating meters on" in simulator.logged())
    settings = tomllib.loads(simulator.printed())
    for bus in settings["buses"].values():
        bus["timeout"] = 2  # A busy machine must not pass for a silent meter.
    result = cli("read", "--format", "json", "--config", write_config(tmp_path, settings))
    simulator.terminate()
    assert (simulator.wait(TIMEOUT), result.returncode, tuple(json.loads(result.stdout))) == (0, 0, METERS)
