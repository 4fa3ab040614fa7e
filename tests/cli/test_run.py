"""`run`: what the running agent publishes and logs when its line misbehaves, and when it feeds the watchdog."""

import json
import logging
import signal
import socket
from itertools import pairwise

import pytest

from agent.service import Service
from agent.simulator.echo import SimulatedEcho
from agent.simulator.us800 import SimulatedUs800
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe
from tests.support.clocks import MovableClock
from tests.support.configs import dcon, echo, us800, us800_4
from tests.support.consumers import BASE
from tests.support.process import write_config
from tests.support.scripted import still

READ_CHANNEL_1 = b"\1\3\2\0"


def make_meter(kind=SimulatedUs8004, pipes=None, **more):
    return kind(pipes=pipes or [Pipe(5)], clock=MovableClock(), **more)


def published(running, topic):
    return [json.loads(payload) for payload in running.consumers.published.get(f"{BASE}/{topic}", ())]


def availability(running, meter="m"):
    return running.consumers.retained[f"{BASE}/{meter}/availability"]


def times_of(line, start):
    """When the line heard the requests that start so."""
    return [heard.at for heard in line.heard if heard.request.startswith(start)]


def test_a_failing_channel_keeps_its_counters(wire, site):
    sewer = make_meter(SimulatedEcho, address=4, over_modbus=True, fault_code=14)
    running = site(wire(make_meter(pipes=[Pipe(5, is_failing=True)]), sewer), meters={"a": us800_4(), "b": echo(4)})
    for meter in "ab":
        state = running.consumers.state(f"{meter}/1/state")
        assert (state["problem"], state["flow"], state.get("level")) == (True, None, None)
        assert state["volume"] > 0
    assert state["fault"] == "no echo"


def test_polls_keep_to_a_grid_whatever_the_hosts_clock_does(wire, site):
    line, clock = wire(make_meter()), MovableClock()
    running = site(line, us800_4(), clock=clock, interval=0.5, steps=False)
    for seconds, jump in ((1.5, -86400), (1.5, 86400 * 30), (3, 0)):
        running.run_for(seconds)
        clock.advance(jump)
    offsets = [at - 0.5 * index for index, at in enumerate(times_of(line, READ_CHANNEL_1))]
    assert len(offsets) >= 12
    assert max(offsets) - min(offsets) < 0.02


def test_an_echo_rests_between_polls_and_the_log_says_so_once(wire, site, caplog):
    line = wire(make_meter(SimulatedEcho))
    site(line, echo(), interval=0.3, steps=False).run_for(20)
    polls = times_of(line, b"\xaa\2")
    assert len(polls) >= 3
    assert all(later - earlier > 2.29 for earlier, later in pairwise(polls))
    assert caplog.text.count("The shortest that fits is 2.4 s") == 1


def test_a_dead_meter_goes_offline_is_probed_with_backoff_and_returns(wire, site, caplog):
    line = wire(make_meter(), dead := make_meter(address=2, is_dead=True))
    running = site(line, meters={"dead": us800_4(2), "live": us800_4()}, interval=0.3, steps=False)
    running.run_until(lambda: "dead is offline" in caplog.text)
    line.heard.clear()
    running.run_until(lambda: len(times_of(line, b"\2")) == 3)
    first, second, third = times_of(line, b"\2")
    assert 1.5 < second - first < (third - second) / 1.5
    assert len(times_of(line, READ_CHANNEL_1)) >= 4
    topics = [topic for topic in running.consumers.published if topic.startswith(f"{BASE}/dead/")]
    assert {topic.split("/", 2)[2] for topic in topics} == {"availability", "incidents"}
    dead.is_dead = False
    running.run_until(lambda: availability(running, "dead") == b"online")
    dead.is_dead = True
    running.run_until(lambda: availability(running, "dead") == b"offline")
    running.run_until(lambda: running.state("dead")["failed_polls"] >= 8)
    assert running.state("dead")["errors"]["no_reply"] > 0


@pytest.mark.parametrize("fault", ["zeros", "ones"])
@pytest.mark.parametrize("settings", [us800_4(), us800(1), dcon(1)], ids=["us800-4", "us800", "dcon"])
def test_a_moment_of_zeros_or_ones_is_not_published(wire, site, settings, fault):
    meter = make_meter(SimulatedUs800 if settings["model"] == "us800" else SimulatedUs8004)
    meter.dcon = "protocol" in settings
    line = wire(meter)
    line.faults.script = [fault] * 3
    running = site(line, settings, interval=0.3, steps=False)
    running.run_until(lambda: published(running, "m/1/state"))
    line.faults.rates = {fault: 1}
    running.run_until(lambda: line.faults.injected[fault] >= 9)
    line.faults.rates, seen = {}, len(published(running, "m/1/state"))
    running.run_until(lambda: len(published(running, "m/1/state")) > seen + 1)
    truth = pytest.approx(meter.counts(1, meter.clock.now()) / 1000, abs=0.1)
    assert all((state["flow"], state["volume"]) == (5, truth) for state in published(running, "m/1/state"))
    assert all(state.get("powered_time") != 0 for state in published(running, "m/state"))


def test_another_meter_at_the_address_is_noticed_and_its_counter_accepted(wire, site, caplog):
    line = wire(make_meter(pipes=[still(500_000)]))
    running = site(line, us800_4(), interval=0.3)
    assert running.state()["serial"] == "123456"
    line.meters = [make_meter(pipes=[still(7)], serial=777)]
    running.run_until(lambda: running.consumers.state("m/1/state")["volume"] == 0.007)
    assert "serial number 777, not 123456" in caplog.text
    assert "from 500.000 to 0.007" in caplog.text


def test_a_half_open_gateway_is_reconnected(wire, site):
    line = wire(meter := make_meter(), is_gateway=True)
    running = site(line, us800_4(), interval=0.3)
    answer, forgotten = meter.answer, line.connections
    meter.answer = lambda request: None if line.connections == forgotten else answer(request)
    running.run_until(lambda: running.state()["failed_polls"])
    seen = len(published(running, "m/1/state"))
    running.run_until(lambda: len(published(running, "m/1/state")) > seen)


def test_an_ordinary_poll_logs_and_writes_nothing(wire, site, caplog, tmp_path):
    caplog.set_level(logging.INFO, "agent")
    running = site(wire(make_meter()), us800_4(), interval=0.3)
    running.run_for(5)
    assert running.state()["history_until"]
    assert list(tmp_path.glob("state/*.json"))

    def traces():
        return caplog.text, {path: (path.stat().st_mtime_ns, path.read_bytes()) for path in tmp_path.glob("state/*")}

    before, seen = traces(), len(published(running, "m/1/state"))
    running.run_for(10)
    assert len(published(running, "m/1/state")) > seen + 30
    assert traces() == before


def test_a_wrong_volume_weight_is_named(wire, site, caplog):
    running = site(wire(make_meter(pipes=[Pipe(50)])), us800_4(weight=0.1), interval=0.3)
    running.run_until(lambda: running.state()["warning"] != "none", at_most=60)
    assert "volume_weight = 0.001 would fit" in running.state()["warning"]
    running.run_for(10)
    assert caplog.text.count("would fit") == 1


def test_an_interval_that_is_too_short_is_named_once(wire, site, caplog):
    line = wire(make_meter(pipes=[Pipe(5)] * 4), baud=9600)
    running = site(line, us800_4(1, [1, 2, 3, 4]), interval=0.01, steps=False)
    for _ in range(20):
        running.poll()
    assert (caplog.text.count("The shortest that fits is"), caplog.text.count("too short")) == (1, 1)


def test_polling_counts_as_stuck_only_when_a_sweep_is_long_overdue(wire, site):
    running = site(wire(make_meter()), us800_4(), interval=60)
    running.run_for(600)
    running.skip(60)
    assert running.service.is_advancing()
    running.skip(30)
    assert not running.service.is_advancing()
    running.poll()
    assert running.service.is_advancing()


def test_systemd_hears_ready_without_a_broker_and_the_watchdog_only_while_polling_advances(
    cli, stack, tmp_path, monkeypatch
):
    systemd = stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    systemd.bind(address := f"\0{tmp_path}"[:100])
    systemd.setblocking(False)
    verdicts = [True, False, False, True, False]

    def is_advancing(service):
        if len(verdicts) == 1:
            signal.raise_signal(signal.SIGTERM)
        return verdicts.pop(0)

    monkeypatch.setattr(Service, "is_advancing", is_advancing)
    path = write_config(tmp_path, {"buses": {"line": {"port": str(tmp_path / "absent")}}, "meters": {"m": us800_4()}})
    env = {"NOTIFY_SOCKET": f"@{address[1:]}", "WATCHDOG_USEC": "3000"}
    assert cli("run", "--config", path, env=env).returncode == 0
    assert [systemd.recv(100) for _ in range(5)] == [b"READY=1", *[b"WATCHDOG=1"] * 3, b"STOPPING=1"]
