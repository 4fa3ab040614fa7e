"""A reply that may be another master's, or a late one, is not believed."""

import contextlib
import socket
import threading
import time
from datetime import timedelta

import pytest

from agent.bus.bus import Priority
from agent.bus.replies import unasked
from agent.errors import BadReply, NoReply
from agent.observation import Source
from agent.periods import Period, to_seconds, to_stamp
from agent.protocols import dcon as dcon_frames
from agent.protocols import echo as echo_frames
from agent.protocols import modbus, us800_frames
from agent.simulator.echo import SimulatedEcho
from agent.simulator.faults import Faults
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe
from tests.support.clocks import RunningClock
from tests.support.configs import config, dcon, echo, us800_4
from tests.support.process import run_command, write_config
from tests.support.scripted import still
from tests.support.shared_gateway import SecondMaster, SharedGateway
from tests.support.waiting import wait_for

LEARNING = {"bus": {"timeout": None}}


def live(*channels):
    return [modbus.read_registers(1, 0x1F0 + 0x10 * channel, 7, bytes).request for channel in channels]


def make_meter(step=1000, **more):
    return SimulatedUs8004(pipes=[still(5000 + step * n) for n in range(4)], **more)


def volumes(mqtt, channel):
    return [state["volume"] for state in mqtt.states(f"m/{channel}/state")]


@pytest.fixture
def gateway(stack):
    return lambda *meters, **options: stack.enter_context(SharedGateway(meters, **options))


@pytest.mark.parametrize(
    ("step", "theirs", "apart", "joins_later"),
    [(1000, (1, 2, 3, 4), 0.03, False), (1, (1, 2, 3, 4), 0.25, True), (1000, (4,), 0.03, True)],
    ids=["all channels", "counters that nearly agree", "a channel that is not configured"],
)
@pytest.mark.slow
def test_no_channel_gets_anothers_counter(gateway, agent, mqtt, step, theirs, apart, joins_later):
    line = gateway(make_meter(step), faults=Faults({"lose": 0.03}))
    settings = config(line, {"m": us800_4(1, [1, 2])}, interval=0.01)
    if joins_later:
        running = agent(settings)
        mqtt.state("m/2/state")
    with SecondMaster(line, live(*theirs), apart=apart):
        running = running if joins_later else agent(settings)
        mqtt.state("m/state", lambda state: "second master" in state["warning"], 60)
        before = len(volumes(mqtt, 2))
        wait_for(lambda: len(volumes(mqtt, 2)) >= before + 2, 90)
    assert (set(volumes(mqtt, 1)), set(volumes(mqtt, 2))) == ({5}, {5 + step / 1000})
    assert running.log.count("frames come that were not asked for") == 1


def test_over_dcon_too(gateway, connect):
    line = gateway(make_meter(address=3, dcon=True))
    with SecondMaster(line, [dcon_frames.read(3, item).request for item in (0x01, 0xB3, 0xD7)]):
        ask = connect(line, dcon())
        ask.meter.bus.line.open()
        ask.meter.bus.line.listen(1.2)
        link = ask.meter.link(Priority.COMMAND, 5, threading.Event())
        assert [link.ask(dcon_frames.read(3, 0xD6)) for _ in range(3)] == [5000] * 3


def test_replies_that_only_the_other_master_gets_are_never_taken(gateway, connect):
    line = gateway(make_meter())
    line.serves_only_its_first_client = True
    with SecondMaster(line, live(2), every=0.15), pytest.raises((BadReply, NoReply), match="second master"):
        connect(line, us800_4(), commands={"attempts": 1})("read")


def test_an_archive_gets_no_value_of_an_hour_that_the_other_master_asked_for(gateway, connect):
    clock = RunningClock("2026-06-15T12:20Z")
    meter = SimulatedUs8004(pipes=[Pipe(6, 3)], clock=clock)
    request = {"period": "hour", "last": 1, "fields": ["total"]}
    expected = connect(gateway(meter), us800_4())("archive", **request)["rows"]
    stamp = Period.HOUR.floor(to_stamp(clock.now(), meter.zone)) - timedelta(hours=5)
    line = gateway(meter)
    with SecondMaster(line, [us800_frames.read_total(1, 0, Period.HOUR, stamp).request], every=0.4):
        assert connect(line, us800_4())("archive", **request)["rows"] == expected
    assert expected[0]["total"] == meter.counts(1, clock.now() // 3600 * 3600) / 1000


def test_nothing_is_kept_of_a_download_in_which_a_second_master_began(gateway, site):
    clock = RunningClock("2026-06-15T12:20Z")
    meter = SimulatedUs8004(pipes=[Pipe(6, 3)], clock=clock)
    line, answer = gateway(meter), meter.answer
    running = site(line, us800_4())
    turn = Period.HOUR.floor(to_stamp(clock.now(), meter.zone))
    ours, theirs = (us800_frames.read_total(1, 0, Period.HOUR, turn + timedelta(hours=n)).request for n in (2, 1))

    def answer_the_other_first(request):
        if request == ours:
            meter.answer = answer
            line.carry(theirs)
        return answer(request)

    meter.answer = answer_the_other_first
    running.step(2 * 3600)
    assert meter.answer is answer
    stored = running.books.ledger.read(("m", 1), Source.HOURLY, 0, 9)
    assert [observation.counts for _, observation in stored] == [meter.counts(1, to_seconds(turn))]
    running.step(60)
    assert running.rows()[-1].counts == meter.counts(1, to_seconds(turn) + 2 * 3600)


@pytest.mark.parametrize("address", [None, 4], ids=["point to point", "modbus"])
def test_an_echo_is_warned_of_and_is_not_asked_twice_for_its_live_values(gateway, connect, address):
    line = gateway(SimulatedEcho(address=4, pipes=[still(7000)], over_modbus=bool(address)))
    ask = connect(line, echo(address))
    ask("read")
    request = echo_frames.read_record(address, echo_frames.Read.LIVE, bytes).request
    with SecondMaster(line, [request], every=0.1):
        wait_for(lambda: line.heard.count(request) > 2)
    asked = line.heard.count(request)
    data = ask("read")
    assert (data["channels"][0]["volume"], line.heard.count(request)) == (7, asked + 1)
    assert "second master" in data["warning"]


def test_on_a_wire_its_requests_give_it_away_and_the_warning_ends_with_it(real_wire, connect, monkeypatch):
    monkeypatch.setattr(unasked, "_SHORTEST_MEMORY", 3)
    line = real_wire(make_meter())
    ask = connect(line, us800_4())
    assert "warning" not in ask("read")
    line.end.send(modbus.read_registers(9, 0, 1, bytes).request)
    wait_for(lambda: "second master" in ask("read").get("warning", ""))
    wait_for(lambda: "warning" not in ask("read"))


@pytest.mark.parametrize("beside_the_agent", [False, True])
def test_check_names_it(gateway, agent, mqtt, broker, tmp_path, beside_the_agent):
    line = gateway(make_meter())
    settings = config(line, {"m": us800_4()}, interval=5)
    with SecondMaster(line, live(2)):
        if beside_the_agent:
            agent(settings)
            mqtt.state("m/state", lambda state: "second master" in state["warning"], 60)
        result = run_command("check", "--config", write_config(tmp_path, settings, broker.port))
    assert "note  meter m: channel 1: 0.0 m³/h, 5.0 m³. Warning: frames come that were not asked for" in result.stdout


@pytest.mark.parametrize(
    ("lag", "begins_later"), [(1.1, False), (1.1, True), pytest.param(3.5, False, marks=pytest.mark.slow)]
)
def test_a_steady_lag_beyond_a_configured_timeout_is_named_and_mixes_nothing_up(
    gateway, agent, mqtt, lag, begins_later
):
    line = gateway(make_meter(), lag=0 if begins_later else lag)
    agent(config(line, {"m": us800_4(1, [1, 2, 3])}))
    if begins_later:
        mqtt.state("m/3/state")
        line.lag = lag
    mqtt.state("m/state", lambda state: "late" in state["warning"], 60)
    time.sleep(3 * lag)
    line.lag = 0
    counts = {channel: len(volumes(mqtt, channel)) for channel in (1, 2, 3)}
    wait_for(lambda: all(len(volumes(mqtt, channel)) > count for channel, count in counts.items()), 90)
    assert [set(volumes(mqtt, channel)) for channel in (1, 2, 3)] == [{5}, {6}, {7}]


def test_on_a_slow_link_the_first_reply_is_not_taken_for_ours(gateway, connect):
    line = gateway(make_meter(), lag=2.0)
    meter = connect(line, us800_4(), **LEARNING).meter
    with socket.create_connection(line.address) as other:
        other.send(*live(2))
        time.sleep(1.3)  # so that its reply comes well before ours
        with contextlib.suppress(NoReply, BadReply):
            meter.poll(meter.link(Priority.COMMAND, 1, threading.Event()))
    assert meter.readings.get(1, {"volume": 5})["volume"] == 5
    assert "second master" in meter.state()["warning"]
