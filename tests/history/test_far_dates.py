"""Dates past 2038, where the C library's time ends on a 32-bit Pi. `.ci/arm` repeats these tests there."""

import contextlib
import threading
import time
from datetime import datetime
from decimal import Decimal
from zoneinfo import ZoneInfo

import pytest

from agent.bus.bus import Priority
from agent.errors import Undecided
from agent.periods import HOUR, Period
from agent.polling.weighing import weigh_from_archives
from agent.simulator.echo import SimulatedEcho
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe
from tests.support.clocks import MovableClock, instant
from tests.support.configs import config, echo, us800_4
from tests.support.process import run_in_process
from tests.support.waiting import wait_for

BERLIN = ZoneInfo("Europe/Berlin")


@pytest.mark.parametrize(("model", "settings"), [(SimulatedUs8004, us800_4()), (SimulatedEcho, echo())])
@pytest.mark.parametrize("start", ["2038-01-19T00:20Z", "2041-03-30T22:20Z"])
def test_history_goes_on_through_2038_and_a_later_change_of_daylight_saving(wire, site, model, settings, start):
    line = wire(model(pipes=[Pipe(12)], clock=MovableClock(start), zone=BERLIN))
    site(line, settings, days=1, timezone="Europe/Berlin").live(5)
    restarted = site(line, settings, days=1, timezone="Europe/Berlin")
    restarted.live(1)

    first = instant(start) // HOUR * HOUR
    rows = site.consumers.latest_rows()
    for end in range(first, first + 7 * HOUR, HOUR):
        assert rows[end]["volume"] == pytest.approx(12, abs=0.0011)
        assert site.consumers.home.bars()[end] == pytest.approx(12, abs=0.0011)
    assert len(restarted.archive(period="hour", last=6)["rows"]) == 6


@pytest.mark.slow
def test_the_agent_lives_with_far_dates_from_meters_users_and_its_ledger(real_wire, agent, mqtt):
    def showing(moment):
        drift = (instant(moment) - time.time()) // HOUR * HOUR
        return {"drift": drift, "installed": time.time() - 5 * HOUR, "zone": BERLIN, "pipes": [Pipe(12)]}

    well = SimulatedUs8004(**showing("2042-12-15T12:00Z"))
    stops = [(time.time() - 4 * HOUR, time.time() - 4 * HOUR + 60)]
    sewer = SimulatedEcho(address=4, over_modbus=True, outages=stops, **showing("2099-12-15T12:00Z"))
    meters = {"well": us800_4(), "sewer": echo(4)}
    options = {"timezone": "Europe/Berlin", "history": {"backfill_days": 1}, "interval": 1}
    settings = config(real_wire(well, sewer), meters, **options)

    for _ in ("first start", "on the ledger of the first"):
        mqtt.messages.clear()
        running = agent(settings)
        assert mqtt.state("well/state", lambda state: state["clock"])["clock"].startswith("2042-12-15")
        for name in meters:
            assert mqtt.state(f"{name}/1/state")["flow"] == 12
            assert mqtt.state(f"{name}/state", lambda state: "ahead" in state["warning"])
            wait_for(lambda name=name: mqtt.states(f"{name}/state")[-1]["history_until"])
            answer = mqtt.ask(name, "archive", period="month", to="2199-12-31", **{"from": "1970-01-01"})
            assert answer["status"] == "ok", answer
        assert mqtt.ask("sewer", "interruptions")["data"]["rows"][0]["start"].startswith("2099-12-15")
        report = run_in_process("archive", "well", "--month", "2199-11", "--excel", "--config", running.config_path)
        assert report.returncode == 0, report.stderr
        assert running.stop() == 0


@pytest.mark.parametrize("is_closing", [False, True])
@pytest.mark.parametrize(
    "shown",
    [
        "2000-01-01T00:10Z",
        pytest.param("2000-01-02T00:10Z", marks=pytest.mark.slow),
        pytest.param("2042-12-31T23:10Z", marks=pytest.mark.slow),
    ],
)
def test_a_clock_at_the_end_of_the_frames_years_is_that_meters_warning(wire, site, connect, shown, is_closing):
    firmware = {"closing_counters_under_start": is_closing, "increases_named_by_end": not is_closing}
    line = wire(meter := SimulatedUs8004(pipes=[Pipe(12, 8)], clock=MovableClock(), **firmware))
    running = site(line, us800_4(), days=1)
    meter.set_drift(instant(shown) - meter.clock.now())
    running.step(20 * 60)
    meter.set_drift(instant(shown) - meter.clock.now())
    running = site(line, us800_4(), days=1)
    assert "its clock is" in running.state()["warning"]
    running.stop()

    ask = connect(line, us800_4())
    for period in Period:
        with contextlib.suppress(Undecided):  # the answer of a meter whose records cannot be dated yet
            rows = ask("archive", period=period.value, last=3)["rows"]
            assert all("2000" <= row["start"] < "2043" for row in rows)
    assert ask("verify")["clock"].startswith(shown[:10])
    entries = ask.meter.driver.open_entries(ask.meter.link(Priority.COMMAND, 3, threading.Event()), datetime.min)
    assert dict(weigh_from_archives(entries, {1: 1})) in ({}, {1: Decimal("0.001")})  # as `scan` does
