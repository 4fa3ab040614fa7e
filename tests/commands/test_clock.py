"""`read_clock`, `set_clock`, and the automatic correction of a meter's clock."""

import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime

import pytest

from agent.bus.bus import Priority
from agent.errors import BadReply, BadRequest, Forbidden, HostClockUnsynchronised, StepTooLarge
from agent.simulator.faults import Faults
from agent.simulator.us800 import SimulatedUs800
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe
from tests.support.clocks import MovableClock, instant
from tests.support.configs import us800, us800_4
from tests.support.waiting import TIMEOUT, wait_for

WRITE_CLOCK = 0  # the command's number, in the third byte of a request


def make_meter(drift, now="2026-06-15T12:20:20Z", **more):
    return SimulatedUs8004(pipes=[Pipe(10)], clock=MovableClock(now, **more), drift=drift)


def test_drift_is_the_meter_minus_the_host(wire, connect):
    ask = connect(wire(make_meter(-300)), us800_4())
    assert ask("read_clock") == {"clock": "2026-06-15T12:15:00+00:00", "clock_drift": -300}


@pytest.mark.parametrize("echoes", [False, True])
def test_the_hosts_time_is_written_on_the_turn_of_the_minute(wire, connect, echoes):
    meter = make_meter(-600)
    data = connect(wire(meter, echoes=echoes), us800_4())("set_clock")
    assert data == {"before": "2026-06-15T12:10:00+00:00", "clock": "2026-06-15T12:21:00+00:00", "clock_drift": 0}
    ((written, at),) = meter.clock_writes
    assert written == datetime(2026, 6, 15, 12, 21)
    assert 0 <= at - instant("2026-06-15T12:21Z") < 0.05


def test_a_retry_never_writes_a_stale_time(wire, connect):
    meter, ignored = make_meter(-600), []
    answer = meter.answer

    def deaf_to_writes_in_the_first_minute(request):
        if request[2] == WRITE_CLOCK and meter.clock.now() < instant("2026-06-15T12:21:50Z"):
            ignored.append(meter.clock.now() - instant("2026-06-15T12:21Z"))
            return None
        return answer(request)

    meter.answer = deaf_to_writes_in_the_first_minute
    assert connect(wire(meter), us800_4())("set_clock")["clock"] == "2026-06-15T12:22:00+00:00"
    assert [written.minute for written, _ in meter.clock_writes] == [22]
    assert 0 <= min(ignored) < max(ignored) <= 2


def test_a_write_whose_reply_is_lost_is_confirmed_by_reading_back(wire, connect):
    faults = Faults()
    faults.script = [None, None, "lose"]
    meter = make_meter(0)
    ask = connect(wire(meter, faults=faults), us800_4(), commands={"attempts": 1})
    assert ask("set_clock", time="2026-06-15 12:30")["clock"] == "2026-06-15T12:30:00+00:00"
    assert (faults.injected["lose"], len(meter.clock_writes)) == (1, 1)


def test_a_meter_that_acknowledges_and_keeps_its_time_is_an_error(wire, connect):
    meter = make_meter(0)
    answer = meter.answer
    meter.answer = lambda request: request if request[2] == WRITE_CLOCK else answer(request)
    with pytest.raises(BadReply, match="did not take the time"):
        connect(wire(meter), us800_4(), commands={"attempts": 1})("set_clock", time="2026-06-15 12:30")


@pytest.mark.parametrize(
    ("meter", "overrides", "body", "failure", "words"),
    [
        ({"drift": 0}, {"clock": {"allow_set": False}}, {"force": True}, Forbidden, "allow_set"),
        ({"drift": 0, "is_trusted": False}, {}, {"force": True}, HostClockUnsynchronised, "trust_host"),
        ({"drift": 1800}, {}, {}, StepTooLarge, "time zone"),
        ({"drift": -1800}, {}, {}, StepTooLarge, "time zone"),
        ({"drift": 0}, {}, {"time": "2043-01-01", "force": True}, BadRequest, "2042"),
    ],
)
def test_guards(wire, connect, meter, overrides, body, failure, words):
    meter = make_meter(**meter)
    with pytest.raises(failure, match=words):
        connect(wire(meter), us800_4(), **overrides)("set_clock", **body)
    assert meter.clock_writes == []


@pytest.mark.parametrize("drift", [-29 * 60, 29 * 60])
@pytest.mark.parametrize("second", [20, 58])
def test_a_step_of_29_minutes_needs_no_force(wire, connect, drift, second):
    meter = make_meter(drift, f"2026-06-15T12:20:{second}Z")
    assert connect(wire(meter), us800_4())("set_clock")["clock_drift"] == 0


def test_force_allows_a_large_step_and_a_given_time_needs_no_ntp(wire, connect):
    ask = connect(wire(make_meter(0, is_trusted=False)), us800_4(), timezone="Asia/Omsk")
    assert ask("set_clock", time="2042-12-31T17:59Z", force=True)["clock"] == "2042-12-31T23:59:00+06:00"


def test_a_busy_bus_still_lets_the_write_out_on_time(wire, site):
    """The minute turns early in a sweep that outlasts the write's window. The two threads move in lockstep."""
    meter, turn = make_meter(-600), instant("2026-06-15T12:21Z")
    slow = [SimulatedUs800(address=address, pipes=[Pipe(1), Pipe(1)]) for address in range(2, 14)]
    others = {f"slow{other.address}": us800(other.address, [1, 2]) for other in slow}
    running = site(wire(meter, *slow), meters={"m": us800_4()} | others)
    awaits_the_minute, has_turned = threading.Event(), threading.Event()
    clock, wait, answer = meter.clock, meter.clock.wait, meter.answer

    def wait_for_the_sweep(event, seconds):
        if seconds < 0.5 or has_turned.is_set():
            return wait(event, seconds)
        awaits_the_minute.set()
        return not has_turned.wait(TIMEOUT)

    def let_the_command_keep_up(request):
        is_for_a_slow_meter = request[0] in range(2, 14)
        if is_for_a_slow_meter and clock.now() >= turn:
            has_turned.set()
            wait_for(lambda: meter.clock_writes or running.meter.bus.lock.is_wanted(Priority.TIMED))
        return answer(request)

    clock.wait, meter.answer = wait_for_the_sweep, let_the_command_keep_up
    with ThreadPoolExecutor() as subscriber:
        response = subscriber.submit(running.ask, "set_clock")
        assert awaits_the_minute.wait(TIMEOUT)
        running.skip(turn - 0.5 - clock.now())
        running.poll()
        assert clock.now() > turn + 3
        assert response.result()["status"] == "ok"
    assert [written.minute for written, _ in meter.clock_writes] == [21]
    assert -1 < meter.drift <= 0


def start_with_auto_sync(site, line):
    """Start the agent, let it read the meter's clock, and wait for any correction that this sets off."""
    running = site(line, us800_4(), steps=False, clock_settings={"auto_sync": True})
    running.poll()
    for thread in threading.enumerate():
        if thread.name == "auto_sync m":
            thread.join(TIMEOUT)
    assert running.meter.device.clock_reading
    return running


def test_auto_sync_corrects_once_a_day_even_across_a_restart(wire, site):
    line = wire(meter := make_meter(300))
    assert start_with_auto_sync(site, line).consumers.state("m/last_command")["status"] == "ok"
    assert abs(meter.drift) < 0.05

    meter.drift = 300
    meter.clock.set("2026-06-16T12:20:20Z")  # 40 seconds short of a day
    start_with_auto_sync(site, line)
    assert len(meter.clock_writes) == 1

    meter.clock.set("2026-06-16T12:21:20Z")
    start_with_auto_sync(site, line)
    assert [written for written, _ in meter.clock_writes[1:]] == [datetime(2026, 6, 16, 12, 22)]


@pytest.mark.parametrize(
    ("drift", "now"), [(300, "12:56:58"), (-300, "13:01:58"), (3600, "12:20:58"), (80, "12:20:58"), (-80, "12:20:58")]
)
def test_auto_sync_leaves_the_hours_turn_large_steps_and_small_drifts_alone(wire, site, drift, now):
    meter = make_meter(drift, f"2026-06-15T{now}Z")
    start_with_auto_sync(site, wire(meter))
    assert meter.clock_writes == []


def test_the_warning_follows_a_clock_from_ahead_to_behind(wire, site, caplog):
    running = site(wire(meter := make_meter(3 * 3600, "2026-06-15T12:20:05Z")), us800_4())
    assert "3 h ahead" in running.state()["warning"]
    meter.set_drift(-5 * 3600)
    running.live(1)
    assert "5 h behind" in running.state()["warning"]
    assert "5 h behind" in caplog.text


def test_a_warning_that_wobbles_does_not_fill_the_log(wire, connect, caplog):
    meter = connect(wire(make_meter(0)), us800_4()).meter
    for number in range(100):
        meter.troubles.set("clock", f"it is {number % 2} off")
    assert len(caplog.messages) == 2
    for number in range(100):
        meter.troubles.set("clock", f"it is {number} off")
    assert (meter.warnings(), len(caplog.messages)) == (["it is 99 off"], 10)
