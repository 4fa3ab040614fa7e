"""A meter is known by its serial number, across restarts."""

import pytest

from tests.bus.published import published
from tests.support.clocks import MovableClock
from tests.support.configs import config, echo, us800_4
from tests.support.consumers import BASE, Consumers
from tests.support.memory_wire import MemoryWire, opener
from tests.support.process import write_config
from tests.support.scripted import numbered_meter
from tests.support.site import Site

NAMES = ("north", "south")


class Adapters:
    """Two ports, whose names stay while what is behind them changes, and the agent that polls them."""

    def __init__(self, kind, make_site):
        self.clock, self.consumers = MovableClock(), Consumers()
        self.wires = [MemoryWire([], is_paced=False) for _ in NAMES]
        self._kind, self._make_site = kind, make_site
        self.first, self.second = self.meter(1111, 5000), self.meter(2222, 900_000)
        self.running = self.config = None

    def meter(self, serial, volume):
        meter = numbered_meter(self._kind, serial, volume)
        meter.clock, meter.installed = self.clock, self.clock.now() - 3 * 3600
        return meter

    def plug_in(self, *meters):
        for wire, meter in zip(self.wires, meters, strict=False):
            wire.replug(meter)

    def restart(self, *meters, **own):
        """Stop the agent, plug these meters in, and start it with a bus for each."""
        if self.running:
            self.running.stop()
        self.plug_in(*meters)
        used = {NAMES[n]: self.wires[n] for n in range(len(meters))}
        model = echo if self._kind == "echo" else us800_4
        settings = {name: model(bus=name, **own.get(name, {})) for name in used}
        self.config = config(self.wires[0], settings, interval=10, history={"backfill_days": 1})
        self.config["buses"] = {name: {"port": wire.port, "timeout": 0.25} for name, wire in used.items()}
        self.running = self._make_site(self.config, self.clock, opener(*self.wires), self.consumers)
        self.running.run_for(60)
        return self.running

    def history(self, name):
        return [row["total"] for message in published(self.running, f"{name}/history") for row in message["rows"]]

    def volumes(self, name):
        return {state["volume"] for state in published(self.running, f"{name}/1/state")} | set(self.history(name))

    def assert_both_are_well(self):
        for name in NAMES:
            state = self.running.state(name)
            assert self.consumers.retained[f"{BASE}/{name}/availability"] == b"online"
            assert (bool(state["serial"]), state["warning"]) == (True, "none")


@pytest.fixture
def adapters(stack, make_settings):
    def make_site(settings, *outside):
        return stack.enter_context(Site(make_settings(settings | {"homeassistant": {"discovery": False}}), *outside))

    return lambda kind: Adapters(kind, make_site)


@pytest.mark.parametrize("restarts", [True, False], ids=["at a reboot", "while it runs"])
@pytest.mark.parametrize("kind", ["echo", "us800-4"])
def test_meters_that_trade_ports_are_withheld_until_they_are_back(adapters, caplog, kind, restarts):
    ports = adapters(kind)
    running = ports.restart(ports.first, ports.second)
    ports.assert_both_are_well()
    if restarts:
        running = ports.restart(ports.second, ports.first)
    else:
        ports.plug_in(ports.second, ports.first)
        running.run_for(60)
    for meter, serial, owner in (("north", 2222, "south"), ("south", 1111, "north")):
        words = f"the meter that answers as {meter} has serial number {serial}, which belongs to {owner}"
        assert words in running.state(meter)["warning"]
        assert ports.consumers.retained[f"{BASE}/{meter}/availability"] == b"offline"
        assert words in caplog.text
    assert running.ask("read", "north")["error"]["code"] == "wrong_meter"
    rows = running.ask("archive", "north", period="hour", last=2).get("data", {}).get("rows", [])
    assert {row["total"] for row in rows} <= {5000}
    running.step(3600)  # An hour ends while they are mixed up.
    ports.plug_in(ports.first, ports.second)
    running.run_for(60)
    ports.assert_both_are_well()
    assert all(map(ports.history, NAMES))
    assert (ports.volumes("north"), ports.volumes("south")) == ({5000}, {900_000})


def test_check_names_a_mix_up_and_the_configuration_can_say_that_meters_were_moved(
    adapters, cli_on, tmp_path, no_broker
):
    ports = adapters("us800-4")
    running = ports.restart(ports.first, ports.second)
    ports.assert_both_are_well()
    running.stop()
    ports.plug_in(ports.second, ports.first)
    result = cli_on(ports.wires, "check", "--config", write_config(tmp_path, ports.config, no_broker))
    assert "FAIL  meter north: the meter that answers as north has serial number 2222" in result.stdout
    running = ports.restart(ports.second, ports.first, north={"serial": 2222}, south={"serial": "1111"})
    assert [running.state(f"{name}/1")["volume"] for name in NAMES] == [900_000, 5000]


def test_a_replacement_while_the_agent_was_off_is_accepted_and_logged(adapters, caplog):
    ports = adapters("echo")
    ports.restart(ports.first, ports.second)
    ports.assert_both_are_well()
    running = ports.restart(ports.meter(3333, 7), ports.second)
    assert (running.state("north")["serial"], running.state("north")["warning"]) == ("3333", "none")
    assert running.state("north/1")["volume"] == 7
    assert "north: another meter answers now: serial number 3333, not 1111" in caplog.text


def test_a_second_way_to_a_known_meter_is_a_mix_up(adapters):
    ports = adapters("us800-4")
    assert ports.restart(ports.first).state("north")["serial"]
    assert "belongs to north" in ports.restart(ports.first, ports.first).state("south")["warning"]
    assert not ports.volumes("south")


def test_two_meters_that_have_one_number_from_the_start_are_both_read(adapters, caplog):
    ports = adapters("echo")
    ports.restart(ports.meter(1111, 5), ports.meter(1111, 9))
    ports.assert_both_are_well()
    assert (ports.volumes("north"), ports.volumes("south")) == ({5}, {9})
    assert "both have serial number 1111" in caplog.text
