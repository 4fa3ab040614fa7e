"""Two meters trade places at the worst moment: between one exchange and the next."""

import contextlib
import threading
import time
from itertools import cycle

import pytest
from agent.polling.poll_link import ATTEMPTS, PollLink, Resting

from agent.bus.bus import Priority
from agent.commands.catalogue import COMMANDS
from agent.commands.context import Context
from agent.errors import MixUp, Unproved
from agent.polling.plant import Plant
from agent.simulator.ends import Gateway, Terminal
from agent.simulator.wire import Wire
from agent.simulator.world import Pipe
from tests.support.clocks import RunningClock
from tests.support.configs import config, echo, us800_4
from tests.support.scripted import numbered_meter

OWN, OTHER = 5000, 900_000


class Place(Wire):
    """Where `north` belongs. Its script says who is there as each request arrives.

    `o` is its own meter and `x` the other. With a capital letter, the port goes away and takes the request with it.
    """

    def __init__(self, kind, adapter):
        self.own, self.other = numbered_meter(kind, 1111, OWN), numbered_meter(kind, 2222, OTHER)
        self._adapter, self._script = adapter, iter(())
        end = self._plug_in() if adapter else Gateway()
        super().__init__([self.own], end, baud=9600, is_paced=False, echoes=True)  # a known echo needs no probes
        self.port = str(adapter or self.port)

    def follow(self, script):
        self._script = iter(script)

    def _plug_in(self):
        terminal, link = Terminal(), self._adapter.with_suffix(".new")
        link.symlink_to(terminal.port)
        link.replace(self._adapter)
        return terminal

    def _hear(self, data, now):
        step = next(self._script, "")
        self.meters = {"o": [self.own], "x": [self.other]}.get(step.lower(), self.meters)
        if not step.isupper():
            super()._hear(data, now)
        elif self._adapter:
            unplugged, self.end = self.end, self._plug_in()
            unplugged.close()
        else:
            self.end._hang_up()


class North:
    """The meter as the agent sees it, beside a `south` that is configured and never asked."""

    def __init__(self, place, plant):
        self.place, self.meter, self._settings = place, plant.meters["north"], plant.settings
        self.readings = []
        self.meter.on_reading.append(lambda _meter, _channel, reading, _at: self.readings.append(reading))

    @property
    def volumes(self):
        return {reading.volume for reading in self.readings}

    def link(self):
        return self.meter.link(Priority.BACKGROUND, 3, threading.Event())

    def poll_link(self):
        return PollLink(self.meter, ATTEMPTS, lambda _: True)

    def poll(self):
        for _ in range(20):
            try:
                return self.meter.poll(self.poll_link())
            except Resting as resting:
                time.sleep(max(0.0, resting.until - time.monotonic()))
        raise AssertionError("the poll never ends")

    def fetch(self):
        """As history does, with no plausible counter to go by."""
        self.readings.append(self.meter.driver.read_channel(self.link(), 1))

    def run(self, name, **body):
        command = COMMANDS[name]
        context = Context(self.meter, self.link(), self._settings, time.monotonic(), lambda *_: None)
        return command.run(context, command.prepare(self.meter, self._settings, body))


@pytest.fixture
def north(stack, tmp_path, make_settings, monkeypatch):
    monkeypatch.setattr("agent.bus.attribution.FIRST_LISTENING", 0)
    monkeypatch.setattr("agent.bus.line._REST_FACTOR", 10)

    def start(kind="us800-4", port="adapter", clock=None):
        place = stack.enter_context(Place(kind, tmp_path / "north" if port == "adapter" else None))
        model = echo if kind == "echo" else us800_4
        meters = {"north": model(bus="line", serial=1111), "south": model(bus="far", serial=2222)}
        settings = config(place, meters, bus={"timeout": 0.5, "local_echo": True})
        settings["buses"]["far"] = {"port": str(tmp_path / "south")}
        plant = Plant(make_settings(settings), clock)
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
    meter.meter.device.refresh_if_due(meter.poll_link())
    assert abs(meter.state()["clock_drift"]) <= 60


@pytest.mark.parametrize("kind", ["echo", "us800-4"])
@pytest.mark.parametrize("script", ["x", "ooox"], ids=["before it", "in its midst"])
def test_an_archive_is_withheld_if_wires_are_traded_while_the_port_stays_open(north, kind, script):
    meter = north(kind)
    meter.poll()
    meter.place.follow(script)
    with pytest.raises(MixUp):
        meter.run("archive", period="hour", last=3)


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
    clock = RunningClock("2026-06-15T12:20:57Z")
    meter = north(port=port, clock=clock)
    meter.place.own.clock = meter.place.other.clock = clock
    meter.place.own.drift = -600
    meter.place.follow(script)
    with contextlib.suppress(MixUp):
        meter.run("set_clock")
    assert (len(meter.place.own.clock_writes), meter.place.other.clock_writes) == (own_writes, [])
