"""What each release left in its state folder opens whole, and each of its JSON files still has its effect."""

import json
import logging
import subprocess
import time
import tomllib
from pathlib import Path

import pytest

from agent.cli.main import main
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe
from tests.released.plant import (
    METERS,
    NOW,
    PATIENCE,
    SAMPLES,
    ZONE,
    FrozenClock,
    RunningClock,
    archived_hours,
    at,
    await_history,
    copy_sample,
    running_agent,
    simulated_meters,
    summary,
)
from tests.support.configs import us800_4
from tests.support.mqtt import BASE
from tests.support.process import COMMAND, write_config
from tests.support.waiting import wait_for


@pytest.fixture
def start(stack, tmp_path, broker, mqtt, caplog):
    """Starts the agent on the state in `tmp_path`, once the listener is there."""
    caplog.set_level(logging.INFO, "agent")
    return lambda clock, simulated, /, **settings: stack.enter_context(
        running_agent(tmp_path, broker.port, clock, simulated, **settings)
    )


@pytest.mark.parametrize("ledger_format", [1, 2, 3])
def test_the_ledger_opens_whole(ledger_format, start, mqtt, tmp_path):
    """No meter can be asked. The unsent hours of format 3 include those of its unconfirmed.json."""
    contents = json.loads((SAMPLES / f"format-{ledger_format}/contents.json").read_text())
    copy_sample(ledger_format, tmp_path)
    start(FrozenClock(at("04-01 03:20")), dict.fromkeys(METERS))
    assert {name: summary(archived_hours(mqtt, name)) for name in METERS} == {
        name: own["hours"] for name, own in contents.items()
    }

    def sent():
        return {name: {(row["end"], row["channel"]) for row in mqtt.history(name)} for name in METERS}

    unsent = {name: set(map(tuple, own["unsent"])) for name, own in contents.items()}
    wait_for(lambda: sent() == unsent, PATIENCE, sent)
    untold = [incident for own in contents.values() for incident in own["untold"]]
    wait_for(lambda: all(incident in mqtt.states("+/incident") for incident in untold), PATIENCE)


@pytest.mark.parametrize("ledger_format", [1, 2, 3])
def test_a_device_in_discovery_json_is_removed_when_its_meter_is_gone(ledger_format, start, mqtt, tmp_path):
    copy_sample(ledger_format, tmp_path)
    start(FrozenClock(NOW), {"heating": None})
    mqtt.await_payload(f"/homeassistant/device/{BASE}_sump/config", b"", PATIENCE)


@pytest.mark.parametrize("ledger_format", [1, 2, 3])
def test_a_clock_in_auto_sync_json_is_not_set_twice_in_a_day(ledger_format, start, mqtt, tmp_path):
    copy_sample(ledger_format, tmp_path)
    clock = RunningClock(at("04-01 05:19:56"))
    well, spare = (SimulatedUs8004(pipes=[Pipe(5)], serial=n, clock=clock, zone=ZONE, drift=200) for n in (123456, 7))
    meters = {name: us800_4(bus=name) for name in ("well", "spare")}
    start(clock, {"well": well, "spare": spare}, meters=meters, clock={"auto_sync": True})
    mqtt.state("well/state", lambda state: state["clock_drift"], PATIENCE)
    mqtt.state("spare/last_command", lambda last: last["status"] == "ok", PATIENCE)
    assert (len(well.clock_writes), len(spare.clock_writes)) == (0, 1)


@pytest.mark.parametrize("ledger_format", [2, 3])
def test_host_clock_json_keeps_the_clock_trusted_until_the_host_restarts(ledger_format, start, mqtt, tmp_path):
    """The file speaks of one boot, so its values are replaced with this one's."""
    path = copy_sample(ledger_format, tmp_path) / f"{BASE}.host-clock.json"
    boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    this_boot = {"boot": boot, "booted_at": int(NOW - time.monotonic())}
    path.write_text(json.dumps({key: this_boot[key] for key in json.loads(path.read_text())}))
    clock = FrozenClock(NOW, is_trusted=False)
    start(clock, {"heating": simulated_meters(clock)["heating"]})
    await_history(mqtt, ["heating"], NOW)


def test_serials_json_exposes_meters_that_traded_places(start, mqtt, tmp_path):
    copy_sample(3, tmp_path)
    simulated = simulated_meters(clock := FrozenClock(NOW))
    start(clock, {"sewer": simulated["sump"], "sump": None})
    mqtt.state("sewer/state", lambda state: "77, which belongs to sump" in state["warning"], PATIENCE)


def test_firmware_json_is_what_a_new_measurement_is_compared_with(start, caplog, tmp_path):
    copy_sample(3, tmp_path)
    well = simulated_meters(clock := FrozenClock(NOW))["well"]
    well.closing_counters_under_start = True
    start(clock, {"well": well})
    wait_for(lambda: "what was measured before fits no longer" in caplog.text, PATIENCE, lambda: caplog.text)


def test_a_month_in_reports_json_is_revised_and_not_new(start, caplog, tmp_path):
    copy_sample(3, tmp_path)
    clock = FrozenClock(NOW)
    start(clock, {"heating": simulated_meters(clock)["heating"]}, reports={"monthly": True})
    wait_for(lambda: "the report for 2024-03" in caplog.text, PATIENCE)
    assert "heating: revised the report for 2024-03" in caplog.text


def test_a_recording_of_format_1_replays(stack, tmp_path, capsys):
    printed, command = tmp_path / "printed.toml", [COMMAND, "simulate", "--replay", SAMPLES / "recording-1.toml"]
    with printed.open("wb") as output:
        simulator = stack.enter_context(subprocess.Popen(command, stdout=output, stderr=subprocess.PIPE))
    stack.callback(simulator.terminate)
    assert b"Simulating" in simulator.stderr.readline()
    config = tomllib.loads(printed.read_text())
    config["buses"]["replay"]["timeout"] = 30
    assert main(["read", "well", "--format", "json", "--config", str(write_config(tmp_path, config))]) == 0
    (channel,) = json.loads(capsys.readouterr().out)["channels"]
    assert channel["volume"] == 993823.264
