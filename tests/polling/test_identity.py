"""A meter is known by its serial number, across restarts."""

import contextlib

import pytest

from agent.simulator.ends import Terminal
from agent.simulator.wire import Wire
from tests.support.configs import config, echo, us800_4
from tests.support.process import run_command
from tests.support.scripted import numbered_meter
from tests.support.waiting import wait_for


class Adapters(contextlib.ExitStack):
    """Two ports, whose names stay while what is behind them changes."""

    def __init__(self, folder, kind):
        super().__init__()
        self._folder, self._kind = folder, kind
        self.first, self.second = numbered_meter(kind, 1111, 5000), numbered_meter(kind, 2222, 900_000)

    def plug_in(self, *meters, **own):
        self.close()
        settings = {"buses": {}, "meters": {}}
        for name, meter in zip(("north", "south"), meters, strict=False):
            wire = self.enter_context(Wire([meter], Terminal(self._folder / name), baud=9600, is_paced=False))
            settings["buses"][name] = {"port": wire.port, "timeout": 0.25}
            settings["meters"][name] = (echo if self._kind == "echo" else us800_4)(bus=name, **own.get(name, {}))
        return config(wire, {}, history={"backfill_days": 1}) | settings


@pytest.fixture
def adapters(stack, tmp_path):
    return lambda kind: stack.enter_context(Adapters(tmp_path, kind))


def volumes(mqtt, meter):
    live = {state["volume"] for state in mqtt.states(f"{meter}/1/state")}
    return live | {row["total"] for row in mqtt.history(meter)}


def await_both(mqtt):
    for meter in ("north", "south"):
        mqtt.await_payload(f"{meter}/availability", b"online")
        mqtt.state(f"{meter}/state", lambda state: state["serial"] and state["warning"] == "none")


@pytest.mark.parametrize("restarts", [True, False], ids=["at a reboot", "while it runs"])
@pytest.mark.parametrize("kind", ["echo", "us800-4"])
def test_meters_that_trade_ports_are_withheld_until_they_are_back(adapters, agent, mqtt, kind, restarts):
    ports = adapters(kind)
    running = agent(ports.plug_in(ports.first, ports.second))
    await_both(mqtt)
    if restarts:
        running.stop()
    swapped = ports.plug_in(ports.second, ports.first)
    running = agent(swapped) if restarts else running
    for meter, serial, owner in (("north", 2222, "south"), ("south", 1111, "north")):
        words = f"the meter that answers as {meter} has serial number {serial}, which belongs to {owner}"
        mqtt.state(f"{meter}/state", lambda state, words=words: words in state["warning"])
        mqtt.await_payload(f"{meter}/availability", b"offline")
        running.await_log(words)
    assert mqtt.ask("north", "read")["error"]["code"] == "wrong_meter"
    rows = mqtt.ask("north", "archive", period="hour", last=2).get("data", {}).get("rows", [])
    assert {row["total"] for row in rows} <= {5000}
    ports.plug_in(ports.first, ports.second)
    await_both(mqtt)
    wait_for(lambda: mqtt.history("north") and mqtt.history("south"))
    assert (volumes(mqtt, "north"), volumes(mqtt, "south")) == ({5000}, {900_000})


def test_check_names_a_mix_up_and_the_configuration_can_say_that_meters_were_moved(adapters, agent, mqtt):
    ports = adapters("us800-4")
    running = agent(ports.plug_in(ports.first, ports.second))
    await_both(mqtt)
    running.stop()
    moved = ports.plug_in(ports.second, ports.first, north={"serial": 2222}, south={"serial": "1111"})
    result = run_command("check", "--config", running.config_path)
    assert "FAIL  meter north: the meter that answers as north has serial number 2222" in result.stdout
    running = agent(moved)
    mqtt.state("north/1/state", lambda state: state["volume"] == 900_000)
    mqtt.state("south/1/state", lambda state: state["volume"] == 5000)


def test_a_replacement_while_the_agent_was_off_is_accepted_and_logged(adapters, agent, mqtt):
    ports = adapters("echo")
    running = agent(ports.plug_in(ports.first, ports.second))
    await_both(mqtt)
    running.stop()
    running = agent(ports.plug_in(numbered_meter("echo", 3333, 7), ports.second))
    assert mqtt.state("north/state", lambda state: state["serial"] == "3333")["warning"] == "none"
    mqtt.state("north/1/state", lambda state: state["volume"] == 7)
    running.await_log("north: another meter answers now: serial number 3333, not 1111")


def test_a_second_way_to_a_known_meter_is_a_mix_up(adapters, agent, mqtt):
    ports = adapters("us800-4")
    running = agent(ports.plug_in(ports.first))
    mqtt.state("north/state", lambda state: state["serial"])
    running.stop()
    agent(ports.plug_in(ports.first, ports.first))
    mqtt.state("south/state", lambda state: "belongs to north" in state["warning"])
    assert not volumes(mqtt, "south")


def test_two_meters_that_have_one_number_from_the_start_are_both_read(adapters, agent, mqtt):
    running = agent(adapters("echo").plug_in(numbered_meter("echo", 1111, 5), numbered_meter("echo", 1111, 9)))
    await_both(mqtt)
    assert (volumes(mqtt, "north"), volumes(mqtt, "south")) == ({5}, {9})
    assert "both have serial number 1111" in running.log
