"""With no configured timeout, the wait follows what the meter takes."""

import logging
import time

import pytest

from agent.errors import BadReply
from agent.simulator.ends import Gateway
from agent.simulator.us800_4 import SimulatedUs8004
from tests.support.clocks import RunningClock
from tests.support.configs import config, dcon, us800_4
from tests.support.scripted import still
from tests.support.waiting import wait_for

LEARNING = {"bus": {"timeout": None}}


def make_meter(lag, **more):
    return SimulatedUs8004(pipes=[still(1000), still(2000)], lag=lag, **more)


@pytest.mark.parametrize(
    ("lag", "is_remote"), [(0.7, False), (1.7, False), pytest.param(3.5, True, marks=pytest.mark.slow)]
)
def test_a_command_waits_for_a_steadily_slow_meter_and_the_log_names_the_wait(
    real_wire, connect, caplog, lag, is_remote
):
    caplog.set_level(logging.INFO)
    ask = connect(real_wire(make_meter(lag), end=Gateway() if is_remote else None), us800_4(1, [1, 2]), **LEARNING)
    assert [values["volume"] for values in ask("read")["channels"]] == [1, 2]
    assert f"m takes {lag} s to answer, so its timeout is now {2 * lag} s" in caplog.text


@pytest.mark.parametrize(
    ("lag", "is_dcon"),
    [pytest.param(0.7, True, marks=pytest.mark.slow), (3.5, False), pytest.param(9.8, False, marks=pytest.mark.slow)],
)
def test_no_poll_credits_a_slow_reply_to_another_request(real_wire, agent, mqtt, lag, is_dcon):
    line = real_wire(make_meter(lag, dcon=is_dcon), end=None if is_dcon else Gateway())
    agent(config(line, {"m": (dcon if is_dcon else us800_4)(1, [1, 2])}, **LEARNING))
    wait_for(lambda: mqtt.on("m/2/state"), 80)
    for channel in (1, 2):
        assert {message.json["volume"] for message in mqtt.on(f"m/{channel}/state")} == {channel}


@pytest.mark.slow
def test_history_comes_from_a_meter_that_takes_0_7_s(real_wire, service, mqtt):
    clock = RunningClock("2026-06-15T12:20Z")
    meter = make_meter(0.7, clock=clock, installed=clock.now() - 3 * 3600)
    service(config(real_wire(meter), {"m": us800_4()}, interval=30, history={"backfill_days": 1}, **LEARNING), clock)
    assert wait_for(lambda: mqtt.on("m/history"), 60)[0].json["rows"][0]["total"] == 1


def test_a_modbus_exception_holds_up_no_other_channel(real_wire, connect):
    line = real_wire(make_meter(0))
    ask = connect(line, us800_4(1, [1, 3]), commands={"attempts": 1}, **LEARNING)
    driver, bus_line = ask.meter.driver, ask.meter.bus.line
    with pytest.raises(BadReply, match="Modbus exception 2"):
        bus_line.exchange(driver._live[3], "m")
    assert bus_line.ready_at(driver._live[1]) <= time.monotonic()
