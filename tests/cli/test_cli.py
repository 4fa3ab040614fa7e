"""`read`, `archive`, `clock` and the like, `check`, `demo` and `simulate`."""

import csv
import io
import json
import re
import subprocess
from datetime import UTC, datetime
from decimal import Decimal

import pytest

from agent.cli.main import main
from agent.periods import Period
from agent.simulator.echo import SimulatedEcho
from agent.simulator.ends import Gateway, Terminal
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe
from tests.support.configs import config, echo, us800, us800_4
from tests.support.process import COMMAND, run_command, write_config
from tests.support.terminal import Person
from tests.support.waiting import wait_for


def make_meter(**more):
    return SimulatedUs8004(pipes=[Pipe(10, 8)], **more)


@pytest.fixture
def cli(real_wire, tmp_path):
    meter = make_meter()
    line = real_wire(meter, SimulatedEcho(address=4, pipes=[Pipe(5)], over_modbus=True, outages=[(1.7e9, 1.71e9)]))
    path = write_config(tmp_path, config(line, {"well": us800_4(name="=Скважина"), "sewer": echo(4)}))

    def run(*arguments):
        return run_command(*arguments, "--config", path)

    run.meter = meter
    return run


def test_archive_alone_is_last_months_report_with_its_total(cli):
    end = Period.MONTH.floor(datetime.now(UTC))
    start = Period.MONTH.shift(end, -1)
    used = cli.meter.counts(1, end.timestamp()) - cli.meter.counts(1, start.timestamp())
    title, _, header, *days, total = cli("archive", "well").stdout.splitlines()
    assert f"{start:%Y-%m-%d} 00:00 to {end:%Y-%m-%d} 00:00" in title
    assert header.startswith("day")
    assert len(days) == (end - start).days
    assert total.split()[:2] == ["Total", str(Decimal(used).scaleb(-3))]


def test_a_report_with_unknown_days_says_so_and_still_equals_the_counters(cli):
    end = Period.MONTH.floor(datetime.now(UTC))
    start = Period.MONTH.shift(end, -1)
    cli.meter.outages = [(start.timestamp() + 86400 * 3.5, start.timestamp() + 86400 * 5.5)]
    opening, closing = (Decimal(cli.meter.counts(1, edge.timestamp())) / 1000 for edge in (start, end))
    title, *_, total, remark = cli("archive", "well", "--month", f"{start:%m.%Y}").stdout.splitlines()
    assert title.endswith(f"counter {opening} m³ to {closing} m³")
    assert Decimal(total.split()[1]) == closing - opening
    assert remark.startswith("3 of")
    as_csv = cli("archive", "well", "--format", "csv")
    assert f"has gaps, so its rows may not add up. The total is {(closing - opening).normalize():f} m³" in as_csv.stderr
    assert "Warning" not in as_csv.stdout + cli("archive", "well", "--last", 2, "--excel").stderr


def test_json_csv_and_excel_hold_the_same_rows(cli):
    arguments = ("archive", "well", "--last", "3", "--fields", "volume,total")
    rows = json.loads(cli(*arguments, "--format", "json").stdout)["rows"]
    plain = list(csv.DictReader(io.StringIO(cli(*arguments, "--format", "csv").stdout)))
    assert plain == [{key: str(value) for key, value in row.items()} for row in rows]
    header, first, *_ = cli(*arguments, "--excel").stdout.split("\r\n")
    assert header == "\ufeffchannel;start;end;volume;total;source"
    start = datetime.fromisoformat(rows[0]["start"])
    assert first.split(";")[1::2] == [f"{start:%d.%m.%Y} 00:00:00", str(rows[0]["volume"]).replace(".", ","), "meter"]


def test_a_name_is_no_formula_in_csv(cli):
    assert [row["name"] for row in csv.DictReader(io.StringIO(cli("read", "--format", "csv").stdout))] == [
        "'=Скважина",
        "sewer",
    ]


def test_the_other_commands(cli):
    assert "123456" in cli("parameters", "well", "--numbers", "0-2").stdout
    assert "power off" in cli("interruptions", "sewer").stdout
    assert "2030-01-02 03:04" in cli("clock", "well", "--set", "--time", "02.01.2030 03:04", "--force").stdout
    assert json.loads(cli("clock", "well", "--format", "json").stdout)["clock"].startswith("2030-01-02T03:0")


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
def test_exit_statuses(cli, arguments, status, cause):
    result = cli(*arguments)
    assert (result.returncode, result.stdout) == (status, "")
    assert cause in result.stderr


@pytest.mark.parametrize("end", [Terminal, Gateway])
def test_commands_and_check_go_through_a_running_agent(real_wire, agent, mqtt, end):
    running = agent(config(real_wire(make_meter(), end=end()), {"well": us800_4()}))
    mqtt.await_payload("agent/availability", b"online")
    result = run_command(
        "archive", "well", "--period", "hour", "--last", 450, "--format", "json", "--config", running.config_path
    )
    assert len(json.loads(result.stdout)["rows"]) == 450
    assert "%" in result.stderr
    assert mqtt.on("well/command/archive")
    checked = run_command("check", "--config", running.config_path)
    assert (checked.returncode, "FAIL" in checked.stdout) == (0, False)
    assert "lost the connection" not in running.log


def test_check_names_each_failure_and_its_cure(real_wire, tmp_path):
    meters = {"good": us800_4(), "absent": us800_4(9), "mistaken": us800(2)}
    home = {"url": "http://127.0.0.1:1", "token": "top-secret"}
    settings = config(real_wire(make_meter(), make_meter(address=2)), meters, homeassistant=home)
    result = run_command("check", "--config", write_config(tmp_path, settings))
    failures = dict(line[6:].split(": ", 1) for line in result.stdout.splitlines() if line.startswith("FAIL"))
    assert (result.returncode, list(failures)) == (1, ["meter absent", "meter mistaken", "broker", "Home Assistant"])
    assert "swapping A and B" in failures["meter absent"]
    assert 'model = "us800-4"' in failures["meter mistaken"]
    assert "top-secret" not in result.stdout + result.stderr


def test_the_demo_prints_plain_lines_for_every_meter_with_history(demo):
    meters = ("well", "heating", "pumps", "storm", "reservoir", "sewer", "sump")
    topics, printed = [*(f"{meter}/1/state" for meter in meters), "sewer/history"], demo.output.read_text
    wait_for(lambda: all(f"\nflowmeter2mqtt/demo/{topic} " in printed() for topic in topics), 90, printed)
    demo.terminate()
    assert (demo.wait(30), "\033" in printed()) == (0, False)
    assert not re.search("WARNING|Traceback", demo.log.read_text())


def test_the_demo_fits_80_columns_and_names_its_page():
    with Person("demo") as person:
        person.sees("Open their page at http://127.0.0.1:")
        person.sees("well/2")
        person.sees("reservoir/1")
        person.types("\x03")
        assert person.timeouts() == 0
    assert max(map(len, re.split(r"\x1b\[[HJK]|\r\n", person.screen))) < 80


def test_the_demo_on_a_real_broker_can_clean_up_after_itself(broker, mqtt):
    assert run_command("demo", "--broker", f"127.0.0.1:{broker.port}", "--seconds", 4, "--remove").returncode == 0
    assert mqtt.states("demo/well/1/state")
    wait_for(
        lambda: (
            not any(
                {m.topic: m.payload for m in mqtt.messages if not m.topic.endswith(("history", "incident"))}.values()
            )
        )
    )


@pytest.mark.parametrize("options", [[], ["--tcp", "0", "--echo", "--fault", "pad=0.3", "--fault", "split=0.3"]])
def test_simulate_prints_a_configuration_that_reads_its_meters(tmp_path, options):
    path = tmp_path / "simulated.toml"
    with path.open("w") as output, subprocess.Popen([COMMAND, "simulate", *options], stdout=output) as simulator:
        try:
            wait_for(lambda: "meters.sump" in path.read_text(encoding="utf-8"))
            result = run_command("read", "--format", "json", "--config", path, env={"FLOWMETER2MQTT_MQTT__PORT": "1"})
        finally:
            simulator.terminate()
    assert (simulator.returncode, result.returncode, len(json.loads(result.stdout))) == (0, 0, 7)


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
def test_the_ends_of_the_calendar_are_bad_usage(wire, tmp_path, capsys, command, dates):
    path = write_config(tmp_path, config(wire(SimulatedUs8004(pipes=[Pipe(5)])), {"well": us800_4()}))
    assert main([command, "well", *dates.split(), "--config", str(path)]) == 2
    assert "year" in capsys.readouterr().err
