"""Ports that go deaf, gateways that hang up, and the heartbeats that they mix in."""

import logging

import pytest

from agent.errors import BadReply
from agent.simulator.echo import SimulatedEcho
from agent.simulator.us800_4 import SimulatedUs8004
from tests.bus.published import published
from tests.support.configs import dcon, echo, us800_4
from tests.support.memory_wire import MemoryWire
from tests.support.scripted import still

HEARTBEAT = bytes.fromhex("B5 BC BD")


class BeatingGateway(MemoryWire):
    """Puts a heartbeat into each reply, and another after it."""

    def __init__(self, meter, heartbeat, place):
        super().__init__([meter], is_gateway=True, is_paced=False)
        self._heartbeat, self._place = heartbeat, place

    def _schedule(self, start, data):
        return super()._schedule(start, data[: self._place] + self._heartbeat + data[self._place :] + self._heartbeat)


def test_a_local_port_that_is_deaf_until_it_is_opened_again(wire, site):
    meter = SimulatedUs8004(pipes=[still(5000)])
    line = wire(meter)
    running = site(line, us800_4(), interval=0.3)
    meter.is_dead, meter.pipes, open_port = True, [still(5001)], line.open

    def open_and_recover(settings):
        meter.is_dead = False
        return open_port(settings)

    line.open = open_and_recover
    running.run_until(lambda: published(running, "m/1/state")[-1]["volume"] == 5.001, at_most=10)


def test_one_silent_meter_does_not_make_the_port_reopen(wire, site):
    line = wire(SimulatedUs8004(pipes=[still(5000)]))
    running = site(line, steps=False, interval=3, meters={"m": us800_4(), "dead": dcon()})
    running.run_until(lambda: running.plant.meters["dead"].failed_polls >= 5)
    assert line.connections == 1


def test_a_gateway_that_hangs_up_when_idle_costs_no_poll(wire, site, caplog):
    line = wire(SimulatedUs8004(pipes=[still(5000)]), is_gateway=True)
    running = site(line, us800_4(), steps=False, interval=10)
    running.run_for(5)
    for _ in range(3):
        line.hang_up()
        running.run_for(10)
    assert (len(published(running, "m/1/state")), running.meter.bus.line.connections) == (4, 4)
    assert running.state()["failed_polls"] == 0
    assert running.state("agent")["buses"]["line"]["errors"]["port_unavailable"] == 0
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]


@pytest.mark.parametrize("counts", [61, 0xBDBCB5], ids=["", "the counter holds the same bytes"])
@pytest.mark.parametrize("place", [0, 1, 8, 9])
@pytest.mark.parametrize("kind", ["us800-4", "dcon", "echo"])
def test_a_heartbeat_is_taken_out_of_a_reply_and_data_that_looks_like_it_stays(connect, kind, place, counts):
    pipes = [still(counts)]
    meter = SimulatedEcho(pipes=pipes) if kind == "echo" else SimulatedUs8004(pipes=pipes, dcon=kind == "dcon")
    settings = {"echo": echo(), "dcon": dcon(1), "us800-4": us800_4()}[kind]
    line = BeatingGateway(meter, HEARTBEAT, place)
    data = connect(line, settings, bus={"heartbeat": HEARTBEAT.hex(" ")}, commands={"attempts": 1})("read")
    assert (data["channels"][0]["volume"], data.get("warning")) == (counts / 1000, None)


def test_a_heartbeat_that_a_plain_sum_cannot_place_gives_no_wrong_value(connect):
    # The serial number's float is 00 20 F1 47, and any one 00 could be the heartbeat.
    line = BeatingGateway(SimulatedUs8004(pipes=[]), b"\0", 7)
    ask = connect(line, us800_4(), bus={"heartbeat": "00"}, commands={"attempts": 1})
    with pytest.raises(BadReply):
        ask("parameters", numbers=[0])
