"""The installed command between a pseudo-terminal and a broker: readings, and faults of the line."""

import socket
import sys
import time
from itertools import pairwise
from pathlib import Path

import pytest

from agent.simulator.echo import SimulatedEcho
from agent.simulator.ends import Gateway, Terminal
from agent.simulator.us800 import SimulatedUs800
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe
from tests.support.clocks import RunningClock
from tests.support.configs import config, dcon, echo, us800, us800_4
from tests.support.mqtt import Listener
from tests.support.process import Agent, write_config
from tests.support.scripted import still
from tests.support.waiting import wait_for


def without_time(state):
    return {key: value for key, value in state.items() if key not in ("time", "run_time")}


def test_every_model_and_protocol_on_two_buses(real_wire, agent, mqtt, broker):
    shared = real_wire(
        SimulatedUs8004(pipes=[Pipe(1), still(-61)]),
        SimulatedUs800(address=0, pipes=[Pipe(1), still(609)], swaps_crc=True),
        SimulatedUs8004(address=15, pipes=[still(1_234_567)], dcon=True),
        SimulatedEcho(address=4, pipes=[Pipe(100)], over_modbus=True, is_level_meter=True, tank_area=10),
        baud=9600,
    )
    alone = real_wire(SimulatedEcho(pipes=[still(280064, 0.1)]), baud=9600)
    meters = {"a": us800_4(1, [2]), "b": us800(0, [2], 0.01), "c": dcon(15), "d": echo(4)}
    settings = config(shared, {key: meter | {"bus": "line"} for key, meter in meters.items()}, interval=5)
    settings["buses"]["own"] = {"port": alone.port}
    settings["meters"]["e"] = echo(bus="own", timezone="Asia/Kolkata")
    running = agent(settings)

    healthy = {"problem": False, "fault_code": 0, "fault": "none"}
    assert without_time(mqtt.state("a/2/state")) == {"flow": 0, "volume": -0.061, "signal": 100, "problem": False}
    assert without_time(mqtt.state("b/2/state")) == {"flow": 0, "volume": 6.09, "problem": False}
    assert without_time(mqtt.state("c/1/state")) == {"flow": 0, "volume": 1234.567}
    assert without_time(mqtt.state("d/1/state")) == {"level": 2, "stored_volume": 20, **healthy}
    assert without_time(mqtt.state("e/1/state")) == {"flow": 0, "volume": 28006.4, "level": 0, **healthy}
    assert b'"volume":28006.4,' in mqtt.on("e/1/state")[0].payload
    assert mqtt.state("e/1/state")["time"].endswith("+05:30")
    sewer = mqtt.state("e/state", lambda state: state["max_flow"])
    assert [sewer[key] for key in ("model", "serial", "firmware", "max_flow")] == ["ЭХО-Р", "4711", "3.1", 180]
    assert mqtt.state("a/state", lambda state: state["clock"])["serial"] == "123456"
    assert not {"serial", "clock", "powered_time"} & mqtt.state("b/state").keys()
    assert mqtt.state("agent/state")["buses"].keys() == {"line", "own"}

    assert running.stop() == 0
    with Listener(broker.port) as latecomer:
        for owner in ("agent", "a", "e"):
            latecomer.await_payload(f"{owner}/availability", b"offline")
        assert latecomer.state("c/1/state")["volume"] == 1234.567


def test_a_failing_channel_keeps_its_counters(real_wire, agent, mqtt):
    sewer = SimulatedEcho(address=4, pipes=[Pipe(5)], over_modbus=True, fault_code=14)
    agent(config(real_wire(SimulatedUs8004(pipes=[Pipe(5, is_failing=True)]), sewer), {"a": us800_4(), "b": echo(4)}))
    for meter in "ab":
        state = mqtt.state(f"{meter}/1/state")
        assert (state["problem"], state["flow"], state.get("level")) == (True, None, None)
        assert state["volume"] > 0
    assert state["fault"] == "no echo"


def test_polls_keep_to_a_grid_whatever_the_hosts_clock_does(real_wire, service, mqtt):
    line, clock = real_wire(SimulatedUs8004(pipes=[Pipe(5)])), RunningClock()
    service(config(line, {"well": us800_4()}, interval=0.5), clock)

    def polls():
        return [heard.at for heard in list(line.heard) if heard.request[:4] == b"\1\3\2\0"]

    for count, jump in ((3, -86400), (6, 86400 * 30), (12, 0)):
        wait_for(lambda count=count: len(polls()) >= count)
        clock.advance(jump)
    offsets = [at - 0.5 * index for index, at in enumerate(polls())]
    assert abs(min(offsets[-4:]) - min(offsets[:4])) < 0.05


def test_an_echo_rests_between_polls_and_the_log_says_so_once(real_wire, agent):
    line = real_wire(SimulatedEcho(pipes=[Pipe(5)]))
    running = agent(config(line, {"sewer": echo()}))
    polls = wait_for(lambda: (live := [h.at for h in list(line.heard) if h.request == b"\xaa\2"])[2:] and live)
    assert all(later - earlier > 2.29 for earlier, later in pairwise(polls))
    assert running.log.count("The shortest that fits is 2.4 s") == 1


def test_a_dead_meter_goes_offline_is_probed_with_backoff_and_returns(real_wire, agent, mqtt):
    dead = SimulatedUs8004(address=2, pipes=[Pipe(5)], is_dead=True)
    line = real_wire(SimulatedUs8004(pipes=[Pipe(5)]), dead)
    running = agent(config(line, {"dead": us800_4(2), "live": us800_4()}))
    running.await_log("dead is offline")
    since = time.monotonic()
    probes = wait_for(lambda: (at := [h.at for h in list(line.heard) if h.request[0] == 2 and h.at > since])[1:] and at)
    assert probes[1] - probes[0] > 1.5
    assert len([message for message in mqtt.on("live/1/state") if message.at > since]) >= 4
    assert {message.topic.split("/", 2)[2] for message in mqtt.on("dead/#")} == {"availability", "incidents"}
    dead.is_dead = False
    mqtt.await_payload("dead/availability", b"online")
    dead.is_dead = True
    mqtt.await_payload("dead/availability", b"offline")
    assert mqtt.state("dead/state", lambda state: state["failed_polls"] >= 8)["errors"]["no_reply"] > 0


@pytest.mark.parametrize("fault", ["zeros", "ones"])
@pytest.mark.parametrize("settings", [us800_4(), us800(1), dcon(1)], ids=["us800-4", "us800", "dcon"])
def test_a_moment_of_zeros_or_ones_is_not_published(real_wire, agent, mqtt, settings, fault):
    kind = SimulatedUs800 if settings["model"] == "us800" else SimulatedUs8004
    meter = kind(pipes=[Pipe(5)])
    meter.dcon = "protocol" in settings
    line = real_wire(meter)
    line.faults.script = [fault] * 3
    agent(config(line, {"well": settings}))
    mqtt.state("well/1/state")
    line.faults.rates = {fault: 1}
    wait_for(lambda: line.faults.injected[fault] >= 9)
    line.faults.rates, seen = {}, len(mqtt.on("well/1/state"))
    wait_for(lambda: len(mqtt.on("well/1/state")) > seen + 1)
    truth = meter.counts(1, time.time()) / 1000
    assert all(
        (state["flow"], state["volume"]) == (5, pytest.approx(truth, abs=0.1)) for state in mqtt.states("well/1/state")
    )
    assert all(state.get("powered_time") != 0 for state in mqtt.states("well/state"))


def test_another_meter_at_the_address_is_noticed_and_its_counter_accepted(real_wire, agent, mqtt):
    line = real_wire(SimulatedUs8004(pipes=[still(500_000)]))
    running = agent(config(line, {"well": us800_4()}))
    mqtt.state("well/state", lambda state: state["serial"])
    line.meters = [SimulatedUs8004(pipes=[still(7)], serial=777)]
    mqtt.state("well/1/state", lambda state: state["volume"] == 0.007)
    assert "serial number 777, not 123456" in running.log
    assert "from 500.000 to 0.007" in running.log


def test_an_adapter_that_is_pulled_is_closed_and_reopened(real_wire, agent, mqtt, tmp_path):
    meter, name = SimulatedUs8004(pipes=[Pipe(5)]), tmp_path / "adapter"
    line = real_wire(meter, end=Terminal(name))
    running = agent(config(line, {"well": us800_4()}))
    mqtt.await_payload("well/availability", b"online")
    line.__exit__()
    mqtt.await_payload("well/availability", b"offline")
    assert not any("pts" in str(fd.readlink()) for fd in Path(f"/proc/{running.process.pid}/fd").glob("[3-9]"))
    real_wire(meter, end=Terminal(name))
    mqtt.await_payload("well/availability", b"online")
    assert running.log.count("does not exist") == 1


def test_a_half_open_gateway_is_reconnected(real_wire, agent, mqtt):
    line = real_wire(SimulatedUs8004(pipes=[Pipe(5)]), end=Gateway())
    agent(config(line, {"well": us800_4()}))
    mqtt.state("well/1/state")
    line.end.go_half_open()
    mqtt.state("well/state", lambda state: state["failed_polls"])
    seen = len(mqtt.on("well/1/state"))
    wait_for(lambda: len(mqtt.on("well/1/state")) > seen)


def test_an_ordinary_poll_logs_and_writes_nothing(real_wire, agent, mqtt, tmp_path):
    running = agent(config(real_wire(SimulatedUs8004(pipes=[Pipe(5)])), {"well": us800_4()}))
    mqtt.state("well/state", lambda state: state["history_until"])
    wait_for(lambda: list(tmp_path.glob("state/*.json")))

    def traces():
        return running.log, {path: path.stat().st_mtime_ns for path in tmp_path.glob("state/*")}

    before, seen = traces(), len(mqtt.on("well/1/state"))
    wait_for(lambda: len(mqtt.on("well/1/state")) > seen + 10)
    assert traces() == before or time.time() % 3600 < 30


def test_a_wrong_volume_weight_is_named(real_wire, agent, mqtt):
    running = agent(config(real_wire(SimulatedUs8004(pipes=[Pipe(50)])), {"well": us800_4(weight=0.1)}))
    assert (
        "volume_weight = 0.001 would fit" in mqtt.state("well/state", lambda s: s["warning"] != "none", 60)["warning"]
    )
    assert running.log.count("would fit") == 1


def test_an_interval_that_is_too_short_is_named_once_and_commands_still_run(real_wire, agent, mqtt):
    line = real_wire(SimulatedUs8004(pipes=[Pipe(5)] * 4), baud=9600)
    running = agent(config(line, {"well": us800_4(1, [1, 2, 3, 4])}, interval=0.01))
    running.await_log("The shortest that fits is")
    assert len(mqtt.ask("well", "parameters", numbers=[1, 2, 3, 4, 5])["data"]["rows"]) == 5
    assert running.log.count("too short") == 1


def test_systemd_hears_ready_without_a_broker_and_the_watchdog_only_while_polling_advances(real_wire, tmp_path, stack):
    systemd = stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    systemd.bind(f"\0{tmp_path}"[:100])
    systemd.settimeout(20)
    hang = tmp_path / "hang"
    script = f"""
import os, sys, time
from agent.cli.main import main
from agent.polling import meter, poller
poller._GRACE, poll = 0.5, meter.Meter.poll
meter.Meter.poll = lambda *a: time.sleep(999) if os.path.exists({str(hang)!r}) else poll(*a)
sys.exit(main())
"""
    path = write_config(tmp_path, config(real_wire(SimulatedUs8004(pipes=[Pipe(5)])), {"well": us800_4()}))
    env = {"NOTIFY_SOCKET": f"@{tmp_path}"[:100], "WATCHDOG_USEC": "600000"}
    running = stack.enter_context(
        Agent(path, "--heartbeat", tmp_path / "beat", env=env, command=(sys.executable, "-c", script))
    )
    assert [systemd.recv(100) for _ in range(4)] == [b"READY=1", *[b"WATCHDOG=1"] * 3]
    assert (tmp_path / "beat").exists()
    hang.touch()
    systemd.settimeout(2)
    with pytest.raises(TimeoutError):
        [systemd.recv(100) for _ in range(50)]
    assert running.stop() == 0
    assert systemd.recv(100) == b"STOPPING=1"


def test_a_thread_that_dies_ends_the_process(real_wire, tmp_path):
    script = """
import sys
from agent.cli.main import main
from agent.polling.meter import Meter
Meter.poll = lambda *a: 1 / 0
sys.exit(main())
"""
    path = write_config(tmp_path, config(real_wire(SimulatedUs8004(pipes=[])), {"well": us800_4()}))
    with Agent(path, command=(sys.executable, "-c", script)) as running:
        assert running.process.wait(20) == 1
        assert 'thread "poll line" died' in running.log


def test_run_imports_only_what_it_uses_and_traces_frames(real_wire, agent, mqtt):
    line = real_wire(SimulatedUs8004(pipes=[Pipe(5)]))
    running = agent(config(line, {"well": us800_4()}), "--trace", env={"PYTHONPROFILEIMPORTTIME": "1"})
    mqtt.state("well/1/state")
    assert "> 01 03 02 00 00 07 05 B0" in running.log
    assert "agent.service" in running.log
    assert not [name for name in ("websocket", "amqtt", "agent.simulator", "agent.scanner") if name in running.log]
