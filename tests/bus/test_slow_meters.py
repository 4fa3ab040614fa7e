"""With no configured timeout, the wait follows what the meter takes."""

import logging

import pytest

from agent.errors import BadReply
from agent.protocols import modbus
from agent.simulator.us800_4 import SimulatedUs8004
from tests.bus.published import published
from tests.support.clocks import MovableClock
from tests.support.configs import dcon, us800_4
from tests.support.scripted import still


def learning():
    return {"bus": {"timeout": None}}


def make_meter(lag, **more):
    return SimulatedUs8004(pipes=[still(1000), still(2000)], lag=lag, **more)


@pytest.mark.parametrize(("lag", "is_gateway"), [(0.7, False), (1.7, False), (3.5, True)])
def test_a_command_waits_for_a_steadily_slow_meter_and_the_log_names_the_wait(wire, connect, caplog, lag, is_gateway):
    caplog.set_level(logging.INFO)
    ask = connect(wire(make_meter(lag), is_gateway=is_gateway), us800_4(1, [1, 2]), **learning())
    assert [values["volume"] for values in ask("read")["channels"]] == [1, 2]
    assert f"m takes {lag} s to answer, so its timeout is now {2 * lag} s" in caplog.text


@pytest.mark.parametrize(("lag", "is_dcon"), [(0.7, True), (3.5, False), (9.8, False)])
def test_no_poll_credits_a_slow_reply_to_another_request(wire, site, lag, is_dcon):
    line = wire(make_meter(lag, dcon=is_dcon), is_gateway=not is_dcon)
    running = site(line, (dcon if is_dcon else us800_4)(1, [1, 2]), steps=False, interval=0.3, **learning())
    running.run_until(lambda: published(running, "m/2/state"))
    running.run_for(60)
    for channel in (1, 2):
        assert {state["volume"] for state in published(running, f"m/{channel}/state")} == {channel}


def test_history_comes_from_a_meter_that_takes_0_7_s(wire, site):
    clock = MovableClock("2026-06-15T12:20Z")
    meter = make_meter(0.7, clock=clock, installed=clock.now() - 3 * 3600)
    running = site(wire(meter), us800_4(), days=1, steps=False, interval=30, **learning())
    running.run_until(lambda: running.consumers.messages)
    assert running.consumers.messages[0]["total"] == 1


def test_a_modbus_exception_holds_up_no_other_channel(wire, connect):
    line = connect(wire(make_meter(0)), us800_4(1, [1, 3]), **learning()).meter.bus.line
    first, third = (modbus.read_registers(1, register, 7, bytes) for register in (0x200, 0x220))
    with pytest.raises(BadReply, match="Modbus exception 2"):
        line.exchange(third, "m")
    assert line.ready_at(first) <= line.clock.monotonic()
