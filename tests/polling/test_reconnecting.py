"""Ports that go deaf, gateways that hang up, and the heartbeats that they mix in."""

import pytest

from agent.errors import BadReply
from agent.simulator.echo import SimulatedEcho
from agent.simulator.ends import Gateway, Terminal
from agent.simulator.us800_4 import SimulatedUs8004
from tests.support.configs import config, dcon, echo, us800_4
from tests.support.scripted import still
from tests.support.waiting import wait_for

HEARTBEAT = bytes.fromhex("B5 BC BD")


class ImpatientGateway(Gateway):
    def __init__(self):
        super().__init__()
        self.idle_rounds = self.hang_ups = 0

    def descriptors(self):
        self.idle_rounds += 1  # the wire asks every 50 ms
        if self._client and self.idle_rounds > 12:
            self.hang_ups += 1
            self._hang_up()
        return super().descriptors()

    def receive(self, descriptor, baud):
        self.idle_rounds = 0
        return super().receive(descriptor, baud)


class BeatingGateway(Gateway):
    def __init__(self, heartbeat, place):
        super().__init__()
        self._heartbeat, self._place = heartbeat, place

    def send(self, data):
        super().send(data[: self._place] + self._heartbeat + data[self._place :] + self._heartbeat)


def test_a_local_port_that_is_deaf_until_it_is_opened_again(real_wire, agent, mqtt, tmp_path):
    meter = SimulatedUs8004(pipes=[still(5000)])
    first = real_wire(meter, end=Terminal(tmp_path / "adapter"))
    running = agent(config(first, {"m": us800_4()}))
    mqtt.state("m/1/state")
    real_wire(SimulatedUs8004(pipes=[still(5001)]), end=Terminal(tmp_path / "adapter"))
    meter.is_dead = True  # the terminal that the agent holds stays open, and says nothing
    mqtt.state("m/1/state", lambda state: state["volume"] == 5.001)
    assert running.process.poll() is None


def test_one_silent_meter_does_not_make_the_port_reopen(real_wire, service, mqtt):
    line = real_wire(SimulatedUs8004(pipes=[still(5000)]))
    running = service(config(line, {"m": us800_4(), "dead": dcon()}), None)
    wait_for(lambda: running.plant.meters["dead"].failed_polls >= 3)
    assert running.plant.meters["m"].bus.line.connections == 1


def test_a_gateway_that_hangs_up_when_idle_costs_no_poll(real_wire, agent, mqtt):
    end = ImpatientGateway()
    running = agent(config(real_wire(SimulatedUs8004(pipes=[still(5000)]), end=end), {"m": us800_4()}, interval=1.5))
    wait_for(lambda: end.hang_ups >= 3, 40)
    count = len(mqtt.on("m/state"))
    wait_for(lambda: len(mqtt.on("m/state")) > count)
    assert mqtt.state("m/state")["failed_polls"] == 0
    assert mqtt.state("agent/state")["buses"]["line"]["errors"]["port_unavailable"] == 0
    assert "WARNING" not in running.log


@pytest.mark.parametrize("counts", [61, 0xBDBCB5], ids=["", "the counter holds the same bytes"])
@pytest.mark.parametrize("place", [0, 1, 8, 9])
@pytest.mark.parametrize("kind", ["us800-4", "dcon", "echo"])
def test_a_heartbeat_is_taken_out_of_a_reply_and_data_that_looks_like_it_stays(real_wire, connect, kind, place, counts):
    pipes = [still(counts)]
    meter = SimulatedEcho(pipes=pipes) if kind == "echo" else SimulatedUs8004(pipes=pipes, dcon=kind == "dcon")
    settings = {"echo": echo(), "dcon": dcon(1), "us800-4": us800_4()}[kind]
    line = real_wire(meter, end=BeatingGateway(HEARTBEAT, place))
    data = connect(line, settings, bus={"heartbeat": HEARTBEAT.hex(" ")}, commands={"attempts": 1})("read")
    assert (data["channels"][0]["volume"], data.get("warning")) == (counts / 1000, None)


def test_a_heartbeat_that_a_plain_sum_cannot_place_gives_no_wrong_value(real_wire, connect):
    # The serial number's float is 00 20 F1 47, and any one 00 could be the heartbeat.
    line = real_wire(SimulatedUs8004(pipes=[]), end=BeatingGateway(b"\0", 7))
    ask = connect(line, us800_4(), bus={"heartbeat": "00"}, commands={"attempts": 1})
    with pytest.raises(BadReply):
        ask("parameters", numbers=[0])
