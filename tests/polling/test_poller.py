"""When the poller asks, when it gives a meter up, and what one meter's trouble costs the others."""

from itertools import pairwise

import pytest

from agent.simulator.us800_4 import SimulatedUs8004
from tests.bus.published import published
from tests.support.clocks import MovableClock, instant
from tests.support.configs import us800_4
from tests.support.consumers import BASE
from tests.support.scripted import still

TWO = {"m": us800_4(1), "neighbour": us800_4(2)}


def make_meter(address=1, **more):
    return SimulatedUs8004(address=address, serial=address, pipes=[still(5000 * address)], **more)


def watch_polls(running, meter_id="m"):
    """Give a list that gets the monotonic time at which each of the meter's polls begins."""
    meter, starts = running.plant.meters[meter_id], []
    poll = meter.poll
    meter.poll = lambda link: starts.append(running.clock.monotonic()) or poll(link)
    return starts


def gaps(times):
    return [round(later - earlier, 2) for earlier, later in pairwise(times)]


def availability(running, meter_id="m"):
    return [payload.decode() for payload in running.consumers.published[f"{BASE}/{meter_id}/availability"]]


def test_polls_keep_to_a_fixed_grid_however_long_each_takes(wire, site):
    running = site(wire(make_meter(lag=0.2)), us800_4(), steps=False, interval=10)
    starts = watch_polls(running)
    running.run_for(95)
    assert gaps(starts) == [10] * 9


def test_missed_ticks_are_not_made_up_for_and_do_not_move_the_grid(wire, site):
    running = site(wire(make_meter()), us800_4(), steps=False, interval=10)
    starts = watch_polls(running)
    running.run_for(5)
    running.skip(38)
    running.run_for(20)
    assert gaps(starts) == [43, 7, 10]


def test_a_step_of_the_calendar_does_not_move_the_grid(wire, site):
    running = site(wire(make_meter(clock=MovableClock())), us800_4(), steps=False, interval=10)
    starts = watch_polls(running)
    for step in (-333, 777, 0):
        running.run_for(15)
        running.clock.advance(step)
    assert gaps(starts) == [10] * 4


def test_a_reading_is_taken_on_the_hour_beside_those_of_the_grid(wire, site):
    running = site(wire(make_meter(clock=MovableClock("2026-06-15T12:50:00Z"))), us800_4(), steps=False, interval=420)
    running.run_for(1300)
    times = [instant(state["time"]) - instant("2026-06-15T12:50:00Z") for state in published(running, "m/1/state")]
    assert times == [0, 420, 600, 840, 1260]


def test_a_meter_is_offline_after_three_failed_polls_and_not_before(wire, site, caplog):
    meter = make_meter()
    running = site(wire(meter), us800_4(), steps=False, interval=10)
    running.run_for(5)
    for is_dead, polls in ((True, 2), (False, 1), (True, 2)):
        meter.is_dead = is_dead
        running.run_for(10 * polls)
    assert (running.state()["failed_polls"], availability(running)) == (4, ["offline", "online"])
    running.run_for(10)
    assert (running.state()["failed_polls"], availability(running)) == (5, ["offline", "online", "offline"])
    running.run_for(600)
    assert caplog.text.count("m is offline") == 1


def test_an_offline_meter_is_probed_ever_more_rarely_and_then_returns_to_its_grid(wire, site):
    meter = make_meter(is_dead=True)
    line = wire(meter)
    running = site(line, us800_4(), steps=False, interval=5)
    starts = watch_polls(running)
    running.run_for(205)
    assert gaps(starts) == [5, 5, 10, 20, 40, 58, 58]
    assert len(line.heard) == 4 + 3 + 2 + 5 * 1  # The attempts fall to one for each probe.
    meter.is_dead = False
    running.run_for(63)
    assert (gaps(starts)[7:], availability(running)[-1]) == ([58, 1, 5, 5], "online")
    meter.is_dead = True
    running.run_for(30)
    assert gaps(starts)[11:] == [5, 5, 5, 10]


def test_a_lost_port_is_tried_ever_more_rarely_but_every_four_seconds(wire, site, caplog):
    line = wire(make_meter())
    running = site(line, us800_4(), steps=False, interval=60)
    running.run_for(30)
    starts, line.is_plugged_in = watch_polls(running), False
    running.run_for(30 + 16)
    assert (gaps(starts), availability(running)[-1]) == ([0.25, 0.5, 1, 2, 4, 4, 4], "offline")
    assert caplog.text.count("Plug the adapter in") == 1
    line.is_plugged_in = True
    assert running.run_until(lambda: running.meter.is_online) <= 4.1
    running.run_for(30)
    starts.clear()
    line.is_plugged_in = False
    running.run_for(60)
    assert gaps(starts)[:2] == [0.25, 0.5]


def test_a_dead_meter_costs_its_neighbour_no_poll(wire, site):
    running = site(wire(make_meter(is_dead=True), make_meter(2)), steps=False, interval=10, meters=TWO)
    running.run_for(295)
    assert len(published(running, "neighbour/1/state")) == 30


@pytest.mark.parametrize("method", ["read_channel", "read_limits"])
def test_an_unexpected_error_in_a_driver_is_that_meters_trouble_alone(wire, site, caplog, monkeypatch, method):
    running = site(wire(make_meter(), make_meter(2)), steps=False, interval=10, meters=TWO, incidents={"after": 60})
    running.allows_bugs = True
    running.run_for(5)
    running.meter.device.suspect_replacement()  # Its limits are read again.
    with monkeypatch.context() as patch:
        patch.setattr(running.meter.driver, method, lambda *arguments: 1 / 0)
        running.run_for(100)
    assert "ZeroDivisionError" in running.state()["warning"]
    assert [record.exc_info[0] for record in caplog.records if record.exc_info] == [ZeroDivisionError]
    if method == "read_channel":
        assert availability(running) == ["offline", "online", "offline"]
        assert running.consumers.open_incidents() == ["silent"]
    else:  # Its readings are as good as ever.
        assert (availability(running), len(published(running, "m/1/state"))) == (["offline", "online"], 11)
    assert len(published(running, "neighbour/1/state")) == 11
    assert (running.state("neighbour")["warning"], availability(running, "neighbour")[-1]) == ("none", "online")
    assert running.service.is_advancing()
    running.run_for(10)
    assert (running.state()["warning"], availability(running)[-1]) == ("none", "online")
