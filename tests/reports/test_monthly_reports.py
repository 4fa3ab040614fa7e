import subprocess
import sys
import threading
import time

import pytest

from agent.periods import DAY
from agent.reports.monthly import MonthlyReports
from tests.support.configs import config, echo, us800_4
from tests.support.months import END, START, make_meter, may
from tests.support.process import write_config

ON = {"reports": {"monthly": True}}


@pytest.fixture
def filed(site, tmp_path):
    """Starts an agent with monthly reports. Its `file` does what is due, and returns what was announced."""

    def start(line, meter_settings, days):
        running, announced = site(line, meter_settings, days=days, **ON), []
        reports = MonthlyReports(
            running.plant, running.bookkeeper, lambda _, own: announced.append(own), threading.Event()
        )
        running.bookkeeper._announced.clear()  # it has subscribed late

        def file():
            announced.clear()
            running.work()
            reports.work()
            return list(announced)

        running.file = file
        return running

    start.files = lambda: {path.name: path.stat().st_ino for path in (tmp_path / "state").glob("*.reports/*")}
    return start


def test_a_month_is_filed_when_its_last_hour_is_in_and_again_when_it_is_revised(wire, filed, tmp_path):
    line = wire(meter := make_meter("us800-4", may(31, 22.5), installed=START - 2 * DAY))
    running = filed(line, us800_4(), 31)
    running.live(1)
    assert [payload["month"] for payload in running.file()] == ["2026-04"]
    running.live(1)
    (payload,) = running.file()
    (channel,) = payload["channels"]
    assert (payload["month"], channel["volume"] * 1000) == ("2026-05", meter.counts(1, END) - meter.counts(1, START))
    assert (channel["run_time"], channel["downtime"], channel["closing"] * 1000) == (744, 0, meter.counts(1, END))
    assert [
        (tmp_path / "state" / name).suffix for name in payload["files"] if (tmp_path / "state" / name).exists()
    ] == [".xlsx", ".html", ".csv"]
    files = filed.files()
    running.live(2)
    assert running.file() == []
    assert (filed(line, us800_4(), 31).file(), filed.files()) == ([payload], files)
    assert filed(line, us800_4(weight=0.01), 31).file()[0]["channels"][0]["volume"] == 10 * channel["volume"]
    assert filed.files().keys() == files.keys()
    assert filed.files() != files


def test_an_outage_over_two_firsts_loses_no_month(wire, filed):
    line = wire(make_meter("echo", may(3)))
    running = filed(line, echo(), 1)
    (april,) = running.file()
    assert april["channels"][0]["opening_time"] == april["from"]  # though backfill_days does not reach that far
    running.go_to(END + 33 * DAY)
    assert [payload["month"] for payload in running.file()] == ["2026-06"]
    assert {name[:-4] for name in filed.files() if name.endswith(".csv")} == {"m-2026-04", "m-2026-05", "m-2026-06"}


def test_a_folder_that_cannot_be_written_is_named_and_tried_again(wire, filed, tmp_path, caplog):
    running = filed(wire(make_meter("echo", may(3))), echo(), 1)
    (obstacle := tmp_path / "state/flowmeter2mqtt.reports").touch()
    assert (running.file(), running.file(), caplog.text.count("cannot write a monthly report")) == ([], [], 1)
    obstacle.unlink()
    assert len(running.file()) == 1


def test_the_running_agent_announces_it(real_wire, agent, mqtt, tmp_path):
    agent(config(real_wire(make_meter("echo", time.time())), {"m": echo()}, history={"backfill_days": 1}, **ON))
    payload = mqtt.state("m/report", timeout=60)
    assert payload["channels"][0]["unknown_time"] == 0
    assert all((tmp_path / "state" / name).stat().st_size for name in payload["files"])


def test_the_libraries_are_not_imported_with_no_page_and_no_report_due(wire, tmp_path):
    path = write_config(tmp_path, config(wire(make_meter("us800-4", time.time())), {"m": us800_4()}, **ON))
    script = (
        "import pathlib, sys, time; from agent.cli.run import Service, load;"
        "Service(load(pathlib.Path(sys.argv[1]))).start(); time.sleep(4); print(*sys.modules)"
    )
    modules = subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True).stdout.split()
    assert ("agent.reports.monthly" in modules, {"jinja2", "xlsxwriter", "waitress", "agent.web"} & set(modules)) == (
        True,
        set(),
    )
