"""Two meters trade places at the worst moment: between one exchange and the next."""

import contextlib
import random
import threading
from collections import Counter
from itertools import cycle

import pytest

from agent.bus.bus import Priority
from agent.commands.catalogue import COMMANDS
from agent.commands.context import Context
from agent.errors import ExchangeFailure, MixUp, Unproved
from agent.polling.link import POLL_ATTEMPTS, PollLink, Resting
from agent.polling.plant import Plant
from agent.protocols import modbus
from agent.simulator.world import Pipe
from tests.support.clocks import instant
from tests.support.configs import config, echo, us800_4
from tests.support.memory_wire import MemoryWire, opener
from tests.support.scripted import numbered_meter

OWN, OTHER = 5000, 900_000


class Place(MemoryWire):
    """Where `north` belongs. Its script says who is there as each request arrives.

    `o` is its own meter and `x` the other. With a capital letter, the port goes away and takes the request with it.
    """

    def __init__(self, kind, is_gateway):
        self.own, self.other = numbered_meter(kind, 1111, OWN), numbered_meter(kind, 2222, OTHER)
        super().__init__([self.own], is_gateway=is_gateway, is_paced=False, echoes=True)  # A known echo needs no probe.
        for meter in (self.own, self.other):
            meter.clock, meter.installed = self.clock, self.clock.now() - 86400
        self._script = iter(())

    def follow(self, script):
        self._script = iter(script)

    def _hear(self, data, now):
        step = next(self._script, "")
        self.meters = {"o": [self.own], "x": [self.other]}.get(step.lower(), self.meters)
        if step.isupper():
            self.hang_up()
        else:
            super()._hear(data, now)


class North:
    """The meter as the agent sees it, beside a `south` that is configured and never asked."""

    def __init__(self, place, plant):
        self.place, self.meter, self._settings = place, plant.meters["north"], plant.settings
        self.readings = []
        self.meter.reading_taken.connect(lambda _meter, _channel, reading, _at: self.readings.append(reading))

    @property
    def volumes(self):
        return {reading.volume for reading in self.readings}

    def link(self):
        return self.meter.link(Priority.BACKGROUND, 3, threading.Event())

    def poll_link(self):
        return PollLink(
            self.meter.bus, self.meter.identity, POLL_ATTEMPTS, threading.Event(), Counter(), lambda _: None
        )

    def poll(self):
        for _ in range(20):
            try:
                return self.meter.poll(self.poll_link())
            except Resting as resting:
                self.place.clock.sleep(max(0.0, resting.until - self.place.clock.monotonic()))
        raise AssertionError("the poll never ends")

    def fetch(self):
        """Read as history does, with no plausible counter to go by."""
        self.readings.append(self.meter.driver.read_channel(self.link(), 1))

    def run(self, name, **body):
        command = COMMANDS[name]
        context = Context(self.meter, self.link(), self._settings, self.place.clock.monotonic(), lambda *_: None)
        return command.run(context, command.prepare(self.meter, self._settings, body))

    def meet_a_second_master(self):
        """Let frames come that would pass for the meter's replies, so that each value needs a proof."""
        theirs = modbus.read_registers(1, 0x210, 7, bytes).request
        self.place.repeat(lambda at: self.place.send(theirs, at), every=4)
        self.meter.bus.line.open()
        self.meter.bus.line.listen(5)


@pytest.fixture
def north(stack, make_settings):
    def start(kind="us800-4", port="adapter"):
        place = Place(kind, is_gateway=port == "gateway")
        model = echo if kind == "echo" else us800_4
        meters = {"north": model(bus="line", serial=1111), "south": model(bus="far", serial=2222)}
        settings = config(place, meters, bus={"timeout": 0.5, "local_echo": True})
        settings["buses"]["far"] = {"port": "/dev/south"}
        plant = Plant(make_settings(settings), place.clock, opener(place))
        stack.callback(plant.close)
        return North(place, plant)

    return start


@pytest.mark.parametrize("port", ["adapter", "gateway"])
@pytest.mark.parametrize("way", [North.poll, North.fetch])
@pytest.mark.parametrize("script", ["xO", "xOoXxO"])
def test_the_right_meter_does_not_vouch_for_what_came_before_the_port_was_lost(north, script, way, port):
    meter = north(port=port)
    meter.place.follow(script)
    way(meter)
    assert meter.volumes == {OWN}


@pytest.mark.parametrize("way", [North.poll, North.fetch])
def test_a_known_mix_up_may_be_put_right_at_any_moment(north, way):
    meter = north()
    for script in ("x", "xo"):
        meter.place.follow(script)
        with pytest.raises(MixUp):
            way(meter)
    meter.place.follow("o")
    way(meter)
    assert meter.volumes == {OWN}


def test_adapters_that_never_stop_trading_give_nothing(north):
    meter = north()
    meter.place.follow(cycle("xOoX"))
    with pytest.raises(Unproved, match="may be another meter's"):
        meter.fetch()


@pytest.mark.parametrize("way", [North.poll, North.fetch])
def test_a_gateway_that_hangs_up_after_every_reply_is_still_read(north, way):
    meter = north("echo", "gateway")
    meter.place.follow(cycle("oO"))
    way(meter)
    meter.place.follow(cycle("Xx"))
    with pytest.raises(MixUp):
        way(meter)
    assert meter.volumes == {OWN}


def test_another_meters_clock_is_not_shown(north):
    meter = north()
    meter.place.other.drift = 7200
    meter.poll()
    meter.place.follow("XxO")
    meter.meter.device.refresh(meter.poll_link())
    assert abs(meter.meter.device.values()["clock_drift"]) <= 60


@pytest.mark.parametrize("kind", ["echo", "us800-4"])
@pytest.mark.parametrize("script", ["x", "ooox"], ids=["before it", "in its midst"])
def test_an_archive_is_withheld_if_wires_are_traded_while_the_port_stays_open(north, kind, script):
    meter = north(kind)
    meter.poll()
    meter.place.follow(script)
    with pytest.raises(MixUp):
        meter.run("archive", period="hour", last=3)


def test_a_download_asks_who_is_there_though_a_poll_has_just_done_so(north):
    meter = north()
    meter.poll()
    meter.place.follow("x")
    with pytest.raises(MixUp):
        meter.fetch()


def test_what_a_meter_gave_before_it_fell_silent_stands(north):
    meter = north()
    link = meter.link()
    assert meter.meter.driver.read_channel(link, 1).volume == OWN
    meter.place.own.is_dead, asked = True, len(meter.place.heard)
    link.confirm()
    assert len(meter.place.heard) > asked


def test_level_meters_are_told_apart_though_no_counter_jumps(north):
    meter = north("echo")
    for simulated, flow in ((meter.place.own, 50), (meter.place.other, 100)):
        simulated.is_level_meter, simulated.pipes = True, [Pipe(flow)]
    meter.poll()
    meter.place.follow("x")
    with pytest.raises(MixUp):
        meter.poll()
    assert [reading.level for reading in meter.readings] == [1.0]


@pytest.mark.parametrize("port", ["adapter", "gateway"])
@pytest.mark.parametrize(("script", "own_writes"), [("ooX", 0), ("ooO", 1)], ids=["another meter", "the same one"])
def test_the_clock_is_written_only_to_the_meter_that_was_read(north, port, script, own_writes):
    meter = north(port=port)
    meter.place.clock.set("2026-06-15T12:20:57Z")
    meter.place.own.drift = -600
    meter.place.follow(script)
    with contextlib.suppress(MixUp):
        meter.run("set_clock")
    assert (len(meter.place.own.clock_writes), meter.place.other.clock_writes) == (own_writes, [])
    assert meter.place.clock.now() < instant("2026-06-15T12:21:30Z")  # It has not waited for another minute.


@pytest.mark.parametrize("port", ["adapter", "gateway"])
@pytest.mark.parametrize("way", [North.poll, North.fetch])
def test_a_proof_that_began_with_the_other_meter_does_not_count(north, way, port):
    meter = north(port=port)
    meter.meet_a_second_master()
    meter.place.follow("xxxxO")  # Four of the five values that make the proof are the other meter's.
    way(meter)
    assert meter.volumes == {OWN}


@pytest.mark.parametrize("way", [North.poll, North.fetch])
def test_a_proof_is_made_only_once_on_a_port_that_was_closed_before_it(north, way):
    meter = north(port="gateway")
    meter.meet_a_second_master()
    line, heard = meter.meter.bus.line, meter.place.heard
    line.close()
    way(meter)
    live = modbus.read_registers(1, 0x200, 7, bytes).request
    assert (meter.volumes, meter.meter.identity.connection) == ({OWN}, line.connections)
    assert 5 <= [own.request for own in heard].count(live) < 10


@pytest.mark.parametrize("is_shared", [False, True], ids=["alone", "beside a second master"])
@pytest.mark.parametrize("kind", ["echo", "us800-4"])
def test_no_order_of_replugging_gives_the_other_meters_value(north, kind, is_shared):
    """A dot is a request that the meter in place answers."""
    meter, chance = north(kind), random.Random(1)
    if is_shared:
        meter.meet_a_second_master()
    meter.place.follow("".join("." * chance.choice([0, 1, 1, 2, 4, 12]) + chance.choice("OX") for _ in range(1000)))
    for _ in range(600):
        with contextlib.suppress(ExchangeFailure):
            chance.choice([meter.poll, meter.fetch])()
        meter.place.clock.sleep(5)  # A port that has failed is not opened before then.
    assert meter.volumes == {OWN}
    assert len(meter.readings) >= 10
