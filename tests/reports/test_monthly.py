"""The monthly files, as the service keeps them by its own schedule."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from agent.periods import DAY, HOUR
from agent.reports.month_files import MonthFiles
from tests.support.clocks import RunningClock
from tests.support.configs import config, echo, us800_4
from tests.support.consumers import BASE
from tests.support.months import END, START, make_meter, may
from tests.support.process import write_config
from tests.support.visitor import ServerlessPages
from tests.support.waiting import TIMEOUT

ON = {"reports": {"monthly": True}}
RETRY = 60  # seconds


@pytest.fixture
def start(site):
    """Starts an agent with monthly reports. No job has run yet."""
    return lambda line, meter_settings, days=1, **more: site(line, meter_settings, days, steps=False, **ON, **more)


@pytest.fixture
def files(tmp_path):
    """Gives each report file's inode, which changes when the file is written again."""
    return lambda: {path.name: path.stat().st_ino for path in (tmp_path / "state").glob("*.reports/*")}


def announced(running, seconds=2 * RETRY, meter="m"):
    """Let the agent run, and return what it has put on a meter's report topic since this was last asked."""
    running.run_for(seconds)
    return [json.loads(payload) for payload in running.consumers.published.pop(f"{BASE}/{meter}/report", ())]


def test_a_month_is_filed_when_its_last_hour_is_in_and_again_when_it_is_revised(wire, start, files, tmp_path):
    line = wire(meter := make_meter("us800-4", may(31, 23.9), installed=START - 2 * DAY))
    running = start(line, us800_4(), 31)
    assert [payload["month"] for payload in announced(running, END - 1 - running.clock.now())] == ["2026-04"]
    (payload,) = announced(running)
    (channel,) = payload["channels"]
    litres = meter.counts(1, END) - meter.counts(1, START)
    assert (payload["month"], channel["volume"], channel["closing"]) == (
        "2026-05",
        litres / 1000,
        meter.counts(1, END) / 1000,
    )
    assert (channel["run_time"], channel["downtime"]) == (744, 0)
    paths = [tmp_path / "state" / name for name in payload["files"]]
    assert [path.suffix for path in paths if path.exists()] == [".xlsx", ".html", ".csv"]

    first_written = files()
    running.skip(2 * HOUR)
    assert (announced(running), running.history.until) == ([], END + 2 * HOUR)
    assert (announced(start(line, us800_4(), 31)), files()) == ([payload], first_written)

    (revised,) = announced(start(line, us800_4(weight=0.01), 31))
    assert revised["channels"][0]["volume"] == litres / 100
    assert all(files()[name] != inode for name, inode in first_written.items())
    kept = {name.rpartition(".")[0] for name in files().keys() - first_written.keys()}
    assert kept == {"m-2026-04.2026-05-31_2354", "m-2026-05.2026-06-01_0000"}


def test_an_outage_over_two_firsts_loses_no_month(wire, start, files):
    running = start(wire(make_meter("echo", may(3, 0.5))), echo())
    (april,) = announced(running, 600)
    assert april["channels"][0]["opening_time"] == april["from"]  # though backfill_days does not reach that far
    assert april["channels"][0]["unknown_time"] == 0
    running.skip(END + 33 * DAY - may(3))
    assert [payload["month"] for payload in announced(running, 600)] == ["2026-06"]
    assert {name[:-4] for name in files() if name.endswith(".csv")} == {"m-2026-04", "m-2026-05", "m-2026-06"}


def test_a_folder_that_cannot_be_written_is_named_and_tried_again(wire, start, tmp_path, caplog):
    (tmp_path / "state").mkdir()
    (obstacle := tmp_path / "state/flowmeter2mqtt.reports").touch()
    running = start(wire(make_meter("us800-4", END + 600, installed=may(30))), us800_4())
    assert (announced(running, 5 * RETRY), caplog.text.count("cannot write a monthly report")) == ([], 1)
    obstacle.unlink()
    assert len(announced(running, RETRY)) == 1


def test_a_bug_in_one_meters_report_is_a_trouble_that_stops_no_other_and_is_retried(wire, start, monkeypatch, caplog):
    attempts, write, pages = [], MonthFiles.write, ServerlessPages(monkeypatch)

    def write_all_but_m(files):
        if "/m-" in files.payload()["files"][0]:
            attempts.append(running.clock.monotonic())
            raise ZeroDivisionError
        write(files)

    monkeypatch.setattr(MonthFiles, "write", write_all_but_m)
    line = wire(*(make_meter("us800-4", END + 600, installed=may(30), address=n, serial=n) for n in (1, 2)))
    running = start(line, None, meters={"m": us800_4(1), "other": us800_4(2)}, web={})
    running.allows_bugs = True
    assert (announced(running, 4 * RETRY), len(announced(running, 0, "other"))) == ([], 1)
    assert attempts[-1] - attempts[-2] == pytest.approx(RETRY, abs=1)
    assert [record.exc_info[0] for record in caplog.records if record.levelname == "ERROR"] == [ZeroDivisionError]
    trouble = "a fault in the agent stops its job 'report of m' (ZeroDivisionError)"
    assert trouble in running.state("agent")["warning"]
    assert f"Agent {trouble}" in pages.visitor().page("/").text

    monkeypatch.setattr(MonthFiles, "write", write)
    assert len(announced(running, RETRY)) == 1
    assert "warning" not in running.state("agent")
    assert trouble not in pages.visitor().page("/").text


def test_the_running_agent_announces_it(real_wire, service, mqtt, tmp_path):
    meter = make_meter("us800-4", END + 600, installed=may(30), clock_type=RunningClock)
    service(config(real_wire(meter), {"m": us800_4()}, history={"backfill_days": 1}, interval=3600, **ON), meter.clock)
    payload = mqtt.state("m/report")
    assert (payload["month"], len(payload["files"])) == ("2026-05", 3)
    assert all((tmp_path / "state" / name).stat().st_size for name in payload["files"])


LAZY = ["agent.reports.month_files", "jinja2", "xlsxwriter", "agent.web", "waitress"]
LIFE = """
import json, pathlib, sys
import agent.cli.run
from agent.config.load import load
from tests.support.memory_wire import MemoryWire
from tests.support.months import END, make_meter, may
from tests.support.site import Site

def show():
    print(json.dumps([name for name in sys.argv[2:] if name in sys.modules]))

line = MemoryWire([make_meter("us800-4", may(31, 20.5))], is_paced=False)
site = Site(load(pathlib.Path(sys.argv[1])), line.meters[0].clock, line.open)
site.step()
site.live(2)
show()
site.go_to(END + 600)
show()
import agent.web.server
show()
"""


def test_the_libraries_are_not_imported_with_no_page_and_no_report_due(wire, tmp_path):
    """The same names must show up once they are needed, so a name that is out of date fails the test."""
    path = write_config(tmp_path, config(wire(), {"m": us800_4()}, interval=3600, **ON))
    command = [sys.executable, "-c", LIFE, path, *LAZY]
    result = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True, timeout=TIMEOUT)
    assert list(map(json.loads, result.stdout.splitlines())) == [[], LAZY[:3], LAZY], result.stderr
