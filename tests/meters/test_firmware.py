"""Each way in which a US800-4 could follow its maker's text gives exact archives and history."""

import json
import logging
from itertools import product

import pytest

from agent.periods import DAY, HOUR
from agent.simulator.echo import SimulatedEcho
from agent.simulator.faults import Faults
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe
from tests.support.clocks import MovableClock, instant
from tests.support.configs import echo, us800_4

NOON = instant("2026-06-15T12:00Z")
FIRMWARES = [
    {"increases_named_by_end": by_end, "closing_counters_under_start": closing, "archived_ticks_per_hour": unit}
    | {"junk": junk}
    for (by_end, closing), (unit, junk) in product(
        product((False, True), repeat=2), ((10_000, "silence"), (100, "old"), (60, "ones"), (3600, "zeros"))
    )
]
every_firmware = pytest.mark.parametrize("firmware", FIRMWARES, ids=lambda own: "-".join(map(str, own.values())))


def make_meter(pipe=None, now=NOON + 600, **more):
    return SimulatedUs8004(pipes=[pipe or Pipe(10, 8)], clock=MovableClock(now), **more)


def passed(meter, start, end):
    return (meter.metered(1, end) - meter.metered(1, start)) / 1000


def archive_requests(line):
    return [heard.request for heard in line.heard if heard.request[0] == 0x23 and heard.request[2] in (11, 12)]


def assert_exact(rows, meter):
    for row in rows:
        start, end = instant(row["start"]), instant(row["end"])
        assert (float(row["total"]), float(row["volume"])) == (meter.counts(1, end) / 1000, passed(meter, start, end))


@every_firmware
def test_archives_are_exact(wire, connect, firmware):
    meter = make_meter(**firmware)
    ask = connect(wire(meter), us800_4())
    for period, last in (("hour", 6), ("day", 4), ("month", 4)):
        rows = ask("archive", period=period, last=last)["rows"]
        assert len(rows) == last
        assert_exact(rows, meter)
        for row in rows:
            hours = (instant(row["end"]) - instant(row["start"])) / HOUR
            assert (row["run_time"], row["powered_time"]) == pytest.approx((hours, hours), abs=0.02)
            assert row["mean_flow"] == pytest.approx(row["volume"] / hours, rel=1e-6)


@every_firmware
def test_history_is_exact_from_a_new_meters_first_hour_and_through_an_outage(wire, site, firmware):
    cut = (NOON - 20.5 * HOUR, NOON - 17.5 * HOUR)
    meter = make_meter(installed=NOON - 50.5 * HOUR, outages=[cut], **firmware)
    running = site(wire(meter), us800_4(), days=31)
    running.live(3)
    rows = running.consumers.latest_rows()
    assert list(rows) == [end for end in range(NOON - 50 * HOUR, NOON + 4 * HOUR, HOUR) if meter.has_power(end)]
    assert_exact([row for end, row in rows.items() if end != NOON - 17 * HOUR], meter)
    assert running.consumers.home.total() == pytest.approx(passed(meter, meter.installed, meter.clock.now()), abs=0.1)
    assert running.state()["warning"] == "none"


@pytest.mark.parametrize("junk", ["silence", "zeros", "ones", "old"])
def test_the_beginning_of_a_new_meters_archive_is_found_in_a_few_exchanges(wire, connect, junk):
    line = wire(make_meter(installed=NOON - 5.5 * HOUR, junk=junk))
    rows = connect(line, us800_4())("archive", period="hour", last=2000, fields=["total"])["rows"]
    assert [instant(row["end"]) for row in rows] == list(range(NOON - 5 * HOUR, NOON + 1, HOUR))
    stamps = {int.from_bytes(request[5:9], "little") for request in archive_requests(line)}
    assert sum(stamp < 2606150600 for stamp in stamps) <= 3


@pytest.mark.parametrize("seed", range(4))
def test_a_lost_reply_is_not_taken_for_a_lacking_record(wire, connect, seed):
    meter = make_meter(installed=NOON - 30.5 * HOUR, junk="silence")
    ask = connect(wire(meter, faults=Faults({"lose": 0.2}, seed=seed)), us800_4())
    rows = ask("archive", period="hour", last=100, fields=["volume", "total"])["rows"]
    assert len(rows) == 31
    assert_exact(rows, meter)


def test_a_meter_with_no_record_yet_says_what_is_awaited(wire, site):
    meter = make_meter(installed=NOON + 300, junk="zeros", closing_counters_under_start=True)
    running = site(wire(meter), us800_4(), days=31)
    assert "awaits a full hour with power" in running.state()["warning"]
    running.live(3)
    assert running.state()["warning"] == "none"
    assert running.consumers.latest_rows()[NOON + 3 * HOUR]["source"] == "meter"
    assert running.consumers.home.total() == pytest.approx(passed(meter, NOON + 300, meter.clock.now()), abs=1)


def test_with_no_water_the_counters_come_and_the_naming_stays_open(wire, site):
    running = site(wire(make_meter(Pipe(0, jumps=[(0, 42)]), increases_named_by_end=True)), us800_4(), days=1)
    assert [row.water for row in running.rows()] == [0] * 24
    assert running.meter.driver.findings.number("hour by end") is None


def test_what_was_measured_is_logged_once_and_remembered_until_it_stops_fitting(wire, site, caplog, tmp_path):
    caplog.set_level(logging.INFO)
    line = wire(meter := make_meter(increases_named_by_end=True, archived_ticks_per_hour=60))
    site(line, us800_4(), days=1)
    assert "m: its hourly archive names an increase and a mean by the period's end" in caplog.text
    assert "counts time in minutes" in caplog.text
    assert json.loads((tmp_path / "state/flowmeter2mqtt.firmware.json").read_text())["m"]["hour unit"] == 60
    caplog.clear()
    running = site(line, us800_4(), days=1)
    line.heard.clear()
    running.live(1)
    assert (caplog.text, len(archive_requests(line))) == ("", 2)

    meter.closing_counters_under_start, meter.archived_ticks_per_hour = True, 100
    running.live(2)
    assert "fits no longer" in caplog.text
    assert_exact(running.consumers.latest_rows().values(), meter)
    assert len(running.rows()) == 27


@pytest.mark.parametrize("notes", ["[]", '{"m": 5}', '{"m": {"serial": "123456", "hour closing": 1, "hour unit": 0}}'])
def test_damaged_findings_are_measured_anew(wire, site, tmp_path, notes):
    (tmp_path / "state").mkdir()
    (tmp_path / "state/flowmeter2mqtt.firmware.json").write_text(notes)
    rows = site(wire(meter := make_meter()), us800_4(), days=1).consumers.latest_rows()
    assert len(rows) == 24
    assert_exact(rows.values(), meter)


def test_an_echo_that_keeps_to_256_bytes_gives_its_daily_archive(wire, connect):
    meter = SimulatedEcho(pipes=[Pipe(10, 8)], clock=MovableClock(NOON), over_modbus=True, keeps_to_256_bytes=True)
    rows = connect(wire(meter), echo(1))("archive", period="day", last=100)["rows"]
    assert [instant(row["end"]) for row in rows] == list(range(NOON - 12 * HOUR - 99 * DAY, NOON, DAY))
    assert_exact(rows, meter)
