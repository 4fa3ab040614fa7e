"""`read`, `archive`, `clock`, `parameters` and `interruptions` on the command line."""

import csv
import io
import json
from datetime import UTC, datetime
from decimal import Decimal

import pytest

from agent.simulator.echo import SimulatedEcho
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe
from tests.support.clocks import MovableClock
from tests.support.configs import echo, us800_4

LAST_MONTH = datetime(2026, 5, 1, tzinfo=UTC), datetime(2026, 6, 1, tzinfo=UTC)


@pytest.fixture
def run(wire, cli_on):
    clock = MovableClock("2026-06-15T12:20:00Z")
    well = SimulatedUs8004(pipes=[Pipe(10, 8)], clock=clock)
    sewer = SimulatedEcho(address=4, pipes=[Pipe(5)], over_modbus=True, outages=[(1.7e9, 1.71e9)], clock=clock)
    run = cli_on(wire(well, sewer), {"well": us800_4(name="=Скважина"), "sewer": echo(4)})
    run.meter = well
    return run


def test_archive_alone_is_last_months_report_with_its_total(run):
    start, end = LAST_MONTH
    used = run.meter.counts(1, end.timestamp()) - run.meter.counts(1, start.timestamp())
    title, _, header, *days, total = run("archive", "well").stdout.splitlines()
    assert f"{start:%Y-%m-%d} 00:00 to {end:%Y-%m-%d} 00:00" in title
    assert header.startswith("day")
    assert len(days) == (end - start).days
    assert total.split()[:2] == ["Total", str(Decimal(used).scaleb(-3))]


def test_a_report_with_unknown_days_says_so_and_still_equals_the_counters(run):
    start, end = LAST_MONTH
    run.meter.outages = [(start.timestamp() + 86400 * 3.5, start.timestamp() + 86400 * 5.5)]
    opening, closing = (Decimal(run.meter.counts(1, edge.timestamp())) / 1000 for edge in (start, end))
    title, *_, total, remark = run("archive", "well", "--month", f"{start:%m.%Y}").stdout.splitlines()
    assert title.endswith(f"counter {opening} m³ to {closing} m³")
    assert Decimal(total.split()[1]) == closing - opening
    assert remark.startswith("3 of")
    as_csv = run("archive", "well", "--format", "csv")
    assert f"has gaps, so its rows may not add up. The total is {(closing - opening).normalize():f} m³" in as_csv.stderr
    assert "Warning" not in as_csv.stdout + run("archive", "well", "--last", 2, "--excel").stderr


def test_the_table_and_csv_mark_what_a_note_gives(wire, cli_on):
    meter = SimulatedEcho(pipes=[Pipe(6)], clock=MovableClock("2026-06-15T12:20:00Z"))
    note = {"from": "2026-06-12 06:00", "to": "2026-06-13 00:00", "volume": 36, "text": "Поверка, акт 12"}
    run = cli_on(wire(meter), {"m": echo(notes=[note])})
    table, as_csv = (run("archive", "m", "--last", 4, "--format", form) for form in ("table", "csv"))
    marked = [line.split()[0] for line in table.stdout.splitlines() if line.endswith("calculated")]
    assert marked == ["2026-06-12", "Total"]
    assert ("Поверка" in table.stdout, "Поверка" in table.stderr) == (True, False)
    header, *rows = csv.reader(io.StringIO(as_csv.stdout))
    assert (header[-2:], [row[-1] for row in rows]) == (["source", "quality"], ["", "calculated", "", ""])
    assert "Warning: channel 1: 36 m³ of the total are calculated" in as_csv.stderr
    assert as_csv.stderr.count("Поверка") == 1


def test_json_csv_and_excel_hold_the_same_rows(run):
    arguments = ("archive", "well", "--last", "3", "--fields", "volume,total")
    rows = json.loads(run(*arguments, "--format", "json").stdout)["rows"]
    plain = list(csv.DictReader(io.StringIO(run(*arguments, "--format", "csv").stdout)))
    assert plain == [{key: str(value) for key, value in row.items()} for row in rows]
    header, first, *_ = run(*arguments, "--excel").stdout.split("\r\n")
    assert header == "\ufeffchannel;start;end;volume;total;source"
    start = datetime.fromisoformat(rows[0]["start"])
    assert first.split(";")[1::2] == [f"{start:%d.%m.%Y} 00:00:00", str(rows[0]["volume"]).replace(".", ","), "meter"]


def test_a_name_is_no_formula_in_csv(run):
    assert [row["name"] for row in csv.DictReader(io.StringIO(run("read", "--format", "csv").stdout))] == [
        "'=Скважина",
        "sewer",
    ]


def test_the_other_commands(run):
    assert "123456" in run("parameters", "well", "--numbers", "0-2").stdout
    assert "power off" in run("interruptions", "sewer").stdout
    assert "2030-01-02 03:04" in run("clock", "well", "--set", "--time", "02.01.2030 03:04", "--force").stdout
    assert json.loads(run("clock", "well", "--format", "json").stdout)["clock"].startswith("2030-01-02T03:0")


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        (["read", "wel"], 2, 'Did you mean "well"'),
        (["archive", "well", "--from", "2026-13-01"], 2, "there is no 2026-13-01"),
        (["archive", "well", "--to", "2026-01-01"], 2, "--from"),
        (["clock", "well", "--force"], 2, "--set"),
        (["clock", "sewer"], 1, "keypad"),
    ],
)
def test_exit_statuses(run, arguments, status, cause):
    result = run(*arguments)
    assert (result.returncode, result.stdout) == (status, "")
    assert cause in result.stderr


@pytest.mark.parametrize("command", ["report", "archive"])
@pytest.mark.parametrize(
    "dates",
    [
        "--month 0001-01",
        "--month 9999-12",
        "--from 0001-01-01",
        "--from 9999-12-31",
        "--from 2026-01-01 --to 9999-12-31",
    ],
)
def test_the_ends_of_the_calendar_are_bad_usage(run, command, dates):
    result = run(command, "well", *dates.split())
    assert (result.returncode, "year" in result.stderr) == (2, True)
