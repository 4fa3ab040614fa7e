import time
from datetime import datetime

import pytest

from agent.errors import BadReply, BadRequest, Forbidden, HostClockUnsynchronised, StepTooLarge
from agent.simulator.faults import Faults
from agent.simulator.us800 import SimulatedUs800
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe
from tests.support.clocks import RunningClock, instant
from tests.support.configs import config, us800, us800_4
from tests.support.waiting import wait_for


def make_meter(drift, now="2026-06-15T12:20:58Z", **more):
    return SimulatedUs8004(pipes=[Pipe(10)], clock=RunningClock(now, **more), drift=drift)


def test_drift_is_the_meter_minus_the_host(real_wire, connect):
    ask = connect(real_wire(make_meter(-300, "2026-06-15T12:20:20Z")), us800_4())
    assert ask("read_clock") == {"clock": "2026-06-15T12:15:00+00:00", "clock_drift": -300}


@pytest.mark.parametrize("echoes", [False, True])
def test_the_hosts_time_is_written_on_the_turn_of_the_minute(real_wire, connect, echoes):
    meter = make_meter(-600)
    data = connect(real_wire(meter, echoes=echoes), us800_4())("set_clock")
    assert data == {"before": "2026-06-15T12:10:00+00:00", "clock": "2026-06-15T12:21:00+00:00", "clock_drift": 0}
    ((written, at),) = meter.clock_writes
    assert written == datetime(2026, 6, 15, 12, 21)
    assert 0 <= at - instant("2026-06-15T12:21Z") <= 2.1


def test_a_retry_never_writes_a_stale_time(real_wire, connect):
    meter = make_meter(-600)
    answer = meter.answer

    def deaf_to_the_first_minute(request):
        second = meter.clock.now() - instant("2026-06-15T12:21Z")
        if request[2] == 1 and 1 < second < 50:
            meter.clock.set("2026-06-15T12:21:59Z")
        return None if request[2] == 0 and second < 50 else answer(request)

    meter.answer = deaf_to_the_first_minute
    assert connect(real_wire(meter), us800_4())("set_clock")["clock"] == "2026-06-15T12:22:00+00:00"
    assert [written.minute for written, _ in meter.clock_writes] == [22]


def test_a_write_whose_reply_is_lost_is_confirmed_by_reading_back(real_wire, connect):
    faults = Faults()
    faults.script = [None, None, "lose"]
    ask = connect(real_wire(make_meter(0), faults=faults), us800_4(), commands={"attempts": 1})
    assert ask("set_clock", time="2026-06-15 12:30")["clock"] == "2026-06-15T12:30:00+00:00"
    assert faults.injected["lose"] == 1


def test_a_meter_that_acknowledges_and_keeps_its_time_is_an_error(real_wire, connect):
    meter = make_meter(0, "2026-06-15T12:20:10Z")
    answer = meter.answer
    meter.answer = lambda request: request if request[2] == 0 else answer(request)
    with pytest.raises(BadReply, match="did not take the time"):
        connect(real_wire(meter), us800_4(), commands={"attempts": 1})("set_clock", time="2026-06-15 12:30")


@pytest.mark.parametrize(
    ("meter", "overrides", "body", "failure", "words"),
    [
        ({"drift": 0}, {"clock": {"allow_set": False}}, {"force": True}, Forbidden, "allow_set"),
        ({"drift": 0, "is_trusted": False}, {}, {"force": True}, HostClockUnsynchronised, "trust_host"),
        ({"drift": 1800, "now": "2026-06-15T12:20:20Z"}, {}, {}, StepTooLarge, "time zone"),
        ({"drift": -1800, "now": "2026-06-15T12:20:20Z"}, {}, {}, StepTooLarge, "time zone"),
        ({"drift": 0}, {}, {"time": "2043-01-01", "force": True}, BadRequest, "2042"),
    ],
)
def test_guards(real_wire, connect, meter, overrides, body, failure, words):
    meter = make_meter(**meter)
    with pytest.raises(failure, match=words):
        connect(real_wire(meter), us800_4(), **overrides)("set_clock", **body)
    assert meter.clock_writes == []


@pytest.mark.parametrize("drift", [-29 * 60, 29 * 60])
def test_a_step_of_29_minutes_needs_no_force(real_wire, connect, drift):
    assert connect(real_wire(make_meter(drift)), us800_4())("set_clock")["clock_drift"] == 0


def test_force_allows_a_large_step_and_a_given_time_needs_no_ntp(real_wire, connect):
    ask = connect(real_wire(make_meter(0, is_trusted=False)), us800_4(), timezone="Asia/Omsk")
    assert ask("set_clock", time="2042-12-31T17:59Z", force=True)["clock"] == "2042-12-31T23:59:00+06:00"


def test_a_busy_bus_still_lets_the_write_out_on_time(real_wire, service, mqtt):
    meter = make_meter(-600, "2026-06-15T12:20:50Z")
    slow = [SimulatedUs800(address=address, pipes=[Pipe(1), Pipe(1)]) for address in range(2, 9)]
    meters = {"well": us800_4()} | {f"slow{other.address}": us800(other.address, [1, 2]) for other in slow}
    service(config(real_wire(meter, *slow), meters), meter.clock)
    mqtt.await_payload("agent/availability", b"online")
    assert mqtt.ask("well", "set_clock")["status"] == "ok"
    assert -2.1 < meter.drift <= 0


def test_auto_sync_corrects_once_a_day_even_across_a_restart(real_wire, service, mqtt):
    meter = make_meter(300, "2026-06-15T12:20:57Z")
    settings = config(real_wire(meter), {"well": us800_4()}, clock={"auto_sync": True})
    first = service(settings, meter.clock)
    assert mqtt.state("well/last_command", timeout=80)["status"] == "ok"
    assert abs(meter.drift) < 2.1
    first.stop()

    meter.drift = 300
    meter.clock.set("2026-06-16T11:20:59Z")
    second = service(settings, meter.clock)
    wait_for(lambda: meter.clock.now() > instant("2026-06-16T11:21:02Z"))
    second.stop()
    assert len(meter.clock_writes) == 1

    meter.clock.set("2026-06-16T12:30:57Z")
    service(settings, meter.clock)
    wait_for(lambda: len(meter.clock_writes) == 2, 80)


@pytest.mark.parametrize(
    ("drift", "now"), [(300, "12:56:58"), (-300, "13:01:58"), (3600, "12:20:58"), (80, "12:20:58"), (-80, "12:20:58")]
)
def test_auto_sync_leaves_the_hours_turn_large_steps_and_small_drifts_alone(real_wire, service, mqtt, drift, now):
    meter = make_meter(drift, f"2026-06-15T{now}Z")
    service(config(real_wire(meter), {"well": us800_4()}, clock={"auto_sync": True}), meter.clock)
    mqtt.state("well/state", lambda state: state["clock"])
    time.sleep(4)
    assert meter.clock_writes == []


def test_the_warning_follows_a_clock_from_ahead_to_behind(wire, site, caplog):
    running = site(wire(meter := make_meter(3 * 3600, "2026-06-15T12:20:05Z")), us800_4())
    assert "3 h ahead" in running.meter.state()["warning"]
    meter.set_drift(-5 * 3600)
    running.live(1)
    assert "5 h behind" in running.meter.state()["warning"]
    assert "5 h behind" in caplog.text


def test_a_warning_that_wobbles_does_not_fill_the_log(wire, connect, caplog):
    meter = connect(wire(make_meter(0)), us800_4()).meter
    for number in range(100):
        meter.warn("clock", f"it is {number % 2} off")
    assert len(caplog.messages) == 2
    for number in range(100):
        meter.warn("clock", f"it is {number} off")
    assert (meter.warnings(), len(caplog.messages)) == (["it is 99 off"], 10)
