"""When the history's jobs run, and that an unexpected error in one meter's job is that meter's alone."""

from itertools import pairwise

import pytest

from agent.errors import BadReply
from agent.history.collect import bookkeeper
from agent.history.collect.download import Download
from agent.history.incidents import monitor
from agent.history.incidents.detector import IncidentDetector
from agent.observation import Source
from agent.periods import HOUR
from agent.simulator.us800 import SimulatedUs800
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe
from tests.support.clocks import MovableClock, instant
from tests.support.configs import us800, us800_4

NOON = instant("2026-06-15T12:00Z")
TWO_METERS = {"a": us800_4(1), "b": us800_4(2)}
# For each job: a function that it calls, and how that function's arguments name the meter.
JOBS = {
    "download": (Download, "newest", lambda download, *_: download._meter.id),
    "backfill": (Download, "_older", lambda download, *_: download._meter.id),
    "bookkeeping": (bookkeeper, "_find_changes", lambda books, key, *_: key[0]),
    "incident search": (IncidentDetector, "after_readings", lambda detector: detector._meter.id),
    "incidents": (monitor, "conditions", lambda meter, *_: meter.id),
}


def make_meter(now, model=SimulatedUs8004, **more):
    return model(pipes=[Pipe(10, 8)], clock=MovableClock(now), **more)


def whole_hours(running, meter_id):
    return {own.end: own.water // 1000 for own in running.books.bookings((meter_id, 1)) if own.is_whole}


def true_hours(meter, first, last):
    ends = range(NOON + first * HOUR, NOON + (last + 1) * HOUR, HOUR)
    return {end: meter.counts(1, end) - meter.counts(1, end - HOUR) for end in ends}


def note_downloads(running, patch, failure=None):
    """Give the list that gets the second after noon at which each download begins."""
    times, open_entries = [], running.meter.driver.open_entries

    def noting(*arguments):
        times.append(running.clock.now() - NOON)
        if failure:
            raise failure
        return open_entries(*arguments)

    patch.setattr(running.meter.driver, "open_entries", noting)
    return times


@pytest.mark.parametrize("job", JOBS)
def test_an_unexpected_error_is_one_meters_trouble_until_its_job_works_again(wire, site, caplog, monkeypatch, job):
    owner, name, meter_of = JOBS[job]
    function = getattr(owner, name)

    def failing_for_a(*arguments):
        if meter_of(*arguments) == "a":
            raise ZeroDivisionError
        return function(*arguments)

    a, b = meters = [make_meter(NOON + 10, address=address) for address in (1, 2)]
    line = wire(*meters)
    site(line, meters=TWO_METERS, days=1)
    running = site(line, meters=TWO_METERS, days=2, steps=False)
    running.allows_bugs = True
    with monkeypatch.context() as patch:
        patch.setattr(owner, name, failing_for_a)
        running.step()
        for meter in meters:
            meter.outages.append((NOON + 7500, NOON + 7800))
            meter.pipes[0].is_failing = True
        running.live(3)
        assert f"'{job}' (ZeroDivisionError)" in running.state("a")["warning"]
        assert running.state("a")["warning"].count("ZeroDivisionError") == 1
        assert running.state("b")["warning"] == "none"
        assert whole_hours(running, "b") == true_hours(b, -47, 3)
        assert site.consumers.open_incidents("b") == ["fault"]
        assert instant(site.consumers.state("a/1/state")["time"]) > NOON + 3 * HOUR

    running.run_until(lambda: running.state("a")["warning"] == "none")
    running.step(400)
    oldest = -44 if job in ("download", "backfill") else -47  # The two days count from when they are fetched.
    assert whole_hours(running, "a") == true_hours(a, oldest, 3)
    assert running.state("a")["history_until"] == running.state("b")["history_until"]
    for meter_id in TWO_METERS:
        told = [own for own in site.consumers.incidents if own["text"].startswith(meter_id)]
        assert sorted(own["kind"] for own in told) == ["fault", "power"]
    (logged,) = [record for record in caplog.records if record.exc_info]
    assert logged.getMessage() == f"a: the job '{job}' failed unexpectedly"


def test_the_archive_is_read_at_the_start_and_then_just_after_each_turn_of_the_hour(wire, site, monkeypatch):
    running = site(wire(make_meter(NOON - 60)), us800_4(), interval=600, steps=False)
    times = note_downloads(running, monkeypatch)
    running.run_for(HOUR + 120)
    assert times == [pytest.approx(second, abs=1.1) for second in (-59, 6, HOUR + 6)]
    assert running.history.until == NOON + HOUR


def test_a_failing_download_is_tried_ever_more_rarely_and_afresh_in_the_next_hour(wire, site, monkeypatch):
    running = site(wire(make_meter(NOON + 10)), us800_4(), interval=600, steps=False)
    with monkeypatch.context() as patch:
        times = note_downloads(running, patch, BadReply("nonsense"))
        running.run_for(HOUR + 20)
    gaps = [later - earlier for earlier, later in pairwise(times)]
    assert gaps[:7] == [pytest.approx(15 * 2**n, abs=1.1) for n in range(7)]
    assert times[8:] == [pytest.approx(HOUR + 6, abs=1.1), pytest.approx(HOUR + 21, abs=2.1)]
    assert "nonsense" in running.state()["warning"]
    running.run_for(30)
    assert (running.state()["warning"], running.history.until) == ("none", NOON + HOUR)


def test_the_hour_of_a_meter_with_a_slow_clock_is_asked_for_until_it_is_written(wire, site, monkeypatch):
    running = site(wire(make_meter(NOON - 600, drift=-100)), us800_4(), interval=600)
    times = note_downloads(running, monkeypatch)
    running.run_for(1200)
    assert times == [pytest.approx(second, abs=4) for second in (5, 20, 50, 110)]
    assert running.history.until == NOON


def test_the_stop_saves_each_channels_last_reading(wire, site):
    line = wire(make_meter(NOON + 10, SimulatedUs800))
    running = site(line, us800(1), interval=60)
    running.step(60)
    running.step(60)
    running.stop()
    ledger = site(line, us800(1), steps=False).books.ledger
    assert [reading.date - NOON for _, reading in ledger.read(("m", 1), Source.LIVE, 0, 10)] == [10, 130]


def test_a_reading_that_comes_during_a_save_waits_for_others_to_join_it(wire, site, monkeypatch):
    running = site(wire(make_meter(NOON + 10, SimulatedUs800)), us800(1), steps=False)
    ledger, saved_at = running.books.ledger, []
    add = ledger.add

    def add_during_a_poll(additions):
        saved_at.append(running.clock.monotonic())
        add(additions)
        if len(saved_at) == 1:
            running.meter.set_online(False)
            running.poll()

    monkeypatch.setattr(ledger, "add", add_during_a_poll)
    running.run_for(10)
    first, second = saved_at
    assert second - first >= 1
