"""A reply that may be another master's, or a late one, is not believed."""

import contextlib
import threading
from datetime import timedelta

import pytest

from agent.bus.bus import Priority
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
from tests.bus.published import published
from tests.support.clocks import MovableClock
from tests.support.configs import config, dcon, echo, us800_4
from tests.support.memory_wire import MemoryGateway
from tests.support.process import write_config
from tests.support.scripted import still

CHECKS_NOTE = "note  meter m: channel 1: 0.0 m³/h, 5.0 m³. Warning: frames come that were not asked for"


def live(*channels):
    return [modbus.read_registers(1, 0x1F0 + 0x10 * channel, 7, bytes).request for channel in channels]


def make_meter(step=1000, **more):
    return SimulatedUs8004(pipes=[still(5000 + step * n) for n in range(4)], **more)


def volumes(running, channel):
    return [state["volume"] for state in published(running, f"m/{channel}/state")]


def warns_of(running, words):
    return any(words in state["warning"] for state in published(running, "m/state")[-1:])


def requests(line):
    return [heard.request for heard in line.heard]


@pytest.mark.parametrize(
    ("step", "theirs", "apart", "joins_later"),
    [(1000, (1, 2, 3, 4), 0.03, False), (1, (1, 2, 3, 4), 0.25, True), (1000, (4,), 0.03, True)],
    ids=["all channels", "counters that nearly agree", "a channel that is not configured"],
)
def test_no_channel_gets_anothers_counter(site, caplog, step, theirs, apart, joins_later):
    line = MemoryGateway([make_meter(step)], faults=Faults({"lose": 0.03}))
    running = site(line, us800_4(1, [1, 2]), steps=False, interval=0.01)
    if joins_later:
        running.run_until(lambda: volumes(running, 2))
    line.add_master(live(*theirs), apart=apart)
    running.run_until(lambda: warns_of(running, "second master"))
    before = len(volumes(running, 2))
    running.run_until(lambda: len(volumes(running, 2)) >= before + 10)
    assert (set(volumes(running, 1)), set(volumes(running, 2))) == ({5}, {5 + step / 1000})
    assert caplog.text.count("frames come that were not asked for") == 1


def test_over_dcon_too(connect):
    line = MemoryGateway([make_meter(address=3, dcon=True)])
    line.add_master([dcon_frames.read(3, item).request for item in (0x01, 0xB3, 0xD7)])
    meter = connect(line, dcon()).meter
    meter.bus.line.open()
    meter.bus.line.listen(1.2)
    link = meter.link(Priority.COMMAND, 5, threading.Event())
    assert [link.ask(dcon_frames.read(3, 0xD6)) for _ in range(100)] == [5000] * 100


def test_replies_that_only_the_other_master_gets_are_never_taken(connect):
    line = MemoryGateway([make_meter()])
    line.ignores_the_agent = True
    line.add_master(live(2), every=0.15)
    with pytest.raises((BadReply, NoReply), match="second master"):
        connect(line, us800_4(), commands={"attempts": 1})("read")


def test_an_archive_gets_no_value_of_an_hour_that_the_other_master_asked_for(connect):
    clock = MovableClock("2026-06-15T12:20Z")
    meter = SimulatedUs8004(pipes=[Pipe(6, 3)], clock=clock)
    request = {"period": "hour", "last": 1, "fields": ["total"]}
    expected = connect(MemoryGateway([meter]), us800_4())("archive", **request)["rows"]
    stamp = Period.HOUR.floor(to_stamp(clock.now(), meter.zone)) - timedelta(hours=5)
    for head_start in range(40):  # One of these puts the other master's request just before ours.
        line = MemoryGateway([meter])
        line.add_master([us800_frames.read_total(1, 0, Period.HOUR, stamp).request], every=0.4)
        clock.sleep(head_start / 100)
        assert connect(line, us800_4())("archive", **request)["rows"] == expected
    assert expected[0]["total"] == meter.counts(1, clock.now() // 3600 * 3600) / 1000


def test_nothing_is_kept_of_a_download_in_which_a_second_master_began(site):
    clock = MovableClock("2026-06-15T12:20Z")
    meter = SimulatedUs8004(pipes=[Pipe(6, 3)], clock=clock)
    line, answer = MemoryGateway([meter]), meter.answer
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
def test_an_echo_is_warned_of_and_is_not_asked_twice_for_its_live_values(connect, address):
    line = MemoryGateway([SimulatedEcho(address=4, pipes=[still(7000)], over_modbus=bool(address))])
    ask = connect(line, echo(address))
    ask("read")
    request = echo_frames.read_record(address, echo_frames.Read.LIVE, bytes).request
    for _ in range(2):
        line.carry(request)
        line.clock.sleep(0.1)
    asked = requests(line).count(request)
    data = ask("read")
    assert (data["channels"][0]["volume"], requests(line).count(request)) == (7, asked + 1)
    assert "second master" in data["warning"]


def test_on_a_wire_its_requests_give_it_away_and_the_warning_ends_with_it(wire, connect):
    line = wire(make_meter())
    ask = connect(line, us800_4())
    assert "warning" not in ask("read")
    line.send(modbus.read_registers(9, 0, 1, bytes).request)
    assert "second master" in ask("read")["warning"]
    line.clock.sleep(15)
    assert "warning" not in ask("read")


def test_check_names_it(cli_on, tmp_path, no_broker):
    line = MemoryGateway([make_meter()])
    line.add_master(live(2))
    path = write_config(tmp_path, config(line, {"m": us800_4()}), no_broker)
    assert CHECKS_NOTE in cli_on([line], "check", "--config", path).stdout


def test_check_names_it_beside_the_agent(real_wire, service, mqtt, cli, broker, tmp_path):
    meter = make_meter()
    answer, theirs = meter.answer, modbus.read_registers(9, 0, 1, bytes).request
    meter.answer = lambda request: (reply := answer(request)) and theirs + reply
    settings = config(real_wire(meter), {"m": us800_4()}, homeassistant={"discovery": False})
    service(settings, None)
    mqtt.state("m/state", lambda state: "second master" in state["warning"])
    assert CHECKS_NOTE in cli("check", "--config", write_config(tmp_path, settings, broker.port)).stdout


@pytest.mark.parametrize(("lag", "begins_later"), [(1.1, False), (1.1, True), (3.5, False), (3.5, True)])
def test_a_steady_lag_beyond_a_configured_timeout_is_named_and_mixes_nothing_up(site, lag, begins_later):
    line, channels = MemoryGateway([make_meter()], lag=0 if begins_later else lag), (1, 2, 3)
    running = site(line, us800_4(1, channels), steps=False, interval=0.3)
    if begins_later:
        running.run_until(lambda: volumes(running, 3))
        line.lag = lag
    running.run_until(lambda: warns_of(running, "late"), at_most=60)
    running.run_for(3 * lag)
    line.lag = 0
    counts = {channel: len(volumes(running, channel)) for channel in channels}
    running.run_until(lambda: all(len(volumes(running, own)) > count for own, count in counts.items()), at_most=90)
    assert [set(volumes(running, channel)) for channel in channels] == [{5}, {6}, {7}]


def test_on_a_slow_link_the_first_reply_is_not_taken_for_ours(connect):
    line = MemoryGateway([make_meter()], lag=2.0)
    meter = connect(line, us800_4(), bus={"timeout": None}).meter
    line.carry(*live(2))
    line.clock.sleep(1.3)  # The other master's reply now comes well before ours.
    with contextlib.suppress(NoReply, BadReply):
        meter.poll(meter.link(Priority.COMMAND, 1, threading.Event()))
    assert meter.readings.get(1, {"volume": 5})["volume"] == 5
    assert any("second master" in warning for warning in meter.warnings())
