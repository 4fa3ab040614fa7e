"""What each release left in its state folder opens whole, and each of its JSON files still has its effect."""

import json
import logging
import subprocess
import tomllib
from pathlib import Path

import pytest

from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe
from tests.released.in_memory import wired_plant
from tests.released.plant import ALL_HOURS, METERS, NOW, SAMPLES, ZONE, at, copy_sample, simulated_meters, summary
from tests.support.clocks import MovableClock
from tests.support.configs import us800_4
from tests.support.consumers import BASE
from tests.support.process import COMMAND, write_config
from tests.support.site import Site
from tests.support.waiting import wait_for

FORMATS = sorted(int(folder.name.removeprefix("format-")) for folder in SAMPLES.glob("format-*"))


@pytest.fixture
def start(stack, tmp_path, caplog):
    """Starts the agent on the state in `tmp_path`. No job has run yet."""
    caplog.set_level(logging.INFO, "agent")

    def start(clock, simulated, /, **overrides):
        _, settings, open_port = wired_plant(tmp_path, simulated, **overrides)
        return stack.enter_context(Site(settings, clock, open_port))

    return start


def published(site, topic):
    return [json.loads(payload) for payload in site.consumers.published[f"{BASE}/{topic}"]]


@pytest.mark.parametrize("ledger_format", FORMATS)
def test_the_ledger_opens_whole(ledger_format, start, tmp_path):
    """No meter can be asked. The unsent hours of format 3 include those of its unconfirmed.json."""
    contents = json.loads((SAMPLES / f"format-{ledger_format}/contents.json").read_text())
    copy_sample(ledger_format, tmp_path)
    site = start(MovableClock(at("04-01 03:20")), dict.fromkeys(METERS))
    site.run_for(10)
    assert contents.keys() == METERS.keys()
    for name, own in contents.items():
        sent = {(row["end"], row["channel"]) for part in published(site, f"{name}/history") for row in part["rows"]}
        # The rule for edges gives the last 20 minutes before a stop to their own hour, which has had no row.
        has_stopped = name in ("heating", "boiler") and ledger_format in (2, 3)
        moved = {("2024-04-01T01:00:00+02:00", 1)} if has_stopped else set()
        rows = site.ask("archive", name, **ALL_HOURS)["data"]["rows"]
        assert summary([row for row in rows if (row["end"], row["channel"]) not in moved]) == own["hours"], name
        assert moved <= {(row["end"], row["channel"]) for row in rows if row.get("booked")}, name
        assert sent == set(map(tuple, own["unsent"])) | moved, name
        assert [incident for incident in own["untold"] if incident not in published(site, f"{name}/incident")] == []


@pytest.mark.parametrize("ledger_format", FORMATS)
def test_a_device_in_discovery_json_is_removed_when_its_meter_is_gone(ledger_format, start, tmp_path):
    copy_sample(ledger_format, tmp_path)
    site, topic = start(MovableClock(NOW), {"heating": None}), f"homeassistant/device/{BASE}_sump/config"
    site.consumers.retained[topic] = b"what the broker has kept"
    site.run_until(lambda: topic not in site.consumers.retained, at_most=10)


@pytest.mark.parametrize("ledger_format", FORMATS)
def test_a_clock_in_auto_sync_json_is_not_set_twice_in_a_day(ledger_format, start, tmp_path):
    """The spare meter has the same drift, and is not in the file."""
    copy_sample(ledger_format, tmp_path)
    clock = MovableClock(at("04-01 05:19:56"))
    well, spare = (SimulatedUs8004(pipes=[Pipe(5)], serial=n, clock=clock, zone=ZONE, drift=200) for n in (123456, 7))
    meters = {name: us800_4(bus=name) for name in ("well", "spare")}
    site = start(clock, {"well": well, "spare": spare}, meters=meters, clock={"auto_sync": True})
    for poller in site.service.pollers.values():  # After this sweep, only the commands' threads move the time.
        poller.run()
    wait_for(lambda: published(site, "spare/last_command"))
    site.stop()  # This ends any command that the well was given.
    assert site.state("well")["clock_drift"] > 0
    assert [[last["status"] for last in published(site, f"{name}/last_command")] for name in meters] == [[], ["ok"]]
    assert (len(well.clock_writes), len(spare.clock_writes)) == (0, 1)


@pytest.mark.parametrize("ledger_format", FORMATS[1:])
def test_host_clock_json_keeps_the_clock_trusted_until_the_host_restarts(ledger_format, start, tmp_path):
    """The file speaks of one boot, so its values are replaced with this one's."""
    path = copy_sample(ledger_format, tmp_path) / f"{BASE}.host-clock.json"
    clock = MovableClock(NOW, is_trusted=False)
    boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    this_boot = {"boot": boot, "booted_at": int(NOW - clock.monotonic())}
    path.write_text(json.dumps({key: this_boot[key] for key in json.loads(path.read_text())}))
    site = start(clock, {"heating": simulated_meters(clock)["heating"]})
    site.run_for(10)
    assert site.state("heating")["history_until"] == "2024-04-01T05:00:00+02:00"


def test_serials_json_exposes_meters_that_traded_places(start, tmp_path):
    copy_sample(3, tmp_path)
    simulated = simulated_meters(clock := MovableClock(NOW))
    site = start(clock, {"sewer": simulated["sump"], "sump": None})
    site.run_for(10)
    assert "77, which belongs to sump" in site.state("sewer")["warning"]


def test_firmware_json_is_what_a_new_measurement_is_compared_with(start, caplog, tmp_path):
    copy_sample(3, tmp_path)
    well = simulated_meters(clock := MovableClock(NOW))["well"]
    well.closing_counters_under_start = True
    start(clock, {"well": well}).run_until(lambda: "what was measured before fits no longer" in caplog.text, at_most=60)


def test_a_month_in_reports_json_is_revised_and_not_new(start, caplog, tmp_path):
    copy_sample(3, tmp_path)
    clock = MovableClock(NOW)
    start(clock, {"heating": simulated_meters(clock)["heating"]}, reports={"monthly": True}).run_for(10)
    assert "heating: revised the report for 2024-03" in caplog.text
    assert "wrote the report" not in caplog.text


def test_a_recording_of_format_1_replays(stack, tmp_path, cli):
    printed, command = tmp_path / "printed.toml", [COMMAND, "simulate", "--replay", SAMPLES / "recording-1.toml"]
    with printed.open("wb") as output:
        simulator = stack.enter_context(subprocess.Popen(command, stdout=output, stderr=subprocess.PIPE))
    stack.callback(simulator.terminate)
    assert b"Simulating" in simulator.stderr.readline()
    config = tomllib.loads(printed.read_text())
    config["buses"]["replay"]["timeout"] = 30
    result = cli("read", "well", "--format", "json", "--config", write_config(tmp_path, config))
    assert result.returncode == 0, result.stderr
    (channel,) = json.loads(result.stdout)["channels"]
    assert channel["volume"] == 993823.264
