"""`check`, when something is wrong."""

import pytest

from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe
from tests.support.clocks import MovableClock, instant
from tests.support.configs import us800, us800_4


def test_check_names_each_failure_and_its_cure(wire, cli_on):
    line = wire(*(SimulatedUs8004(address=address, pipes=[Pipe(10, 8)]) for address in (1, 2)))
    meters = {"good": us800_4(), "absent": us800_4(9), "mistaken": us800(2)}
    result = cli_on(line, meters, homeassistant={"url": "http://127.0.0.1:1", "token": "top-secret"})("check")
    failures = dict(line[6:].split(": ", 1) for line in result.stdout.splitlines() if line.startswith("FAIL"))
    assert (result.returncode, list(failures)) == (1, ["meter absent", "meter mistaken", "broker", "Home Assistant"])
    assert "swapping A and B" in failures["meter absent"]
    assert 'model = "us800-4"' in failures["meter mistaken"]
    assert "top-secret" not in result.stdout + result.stderr


@pytest.mark.parametrize(
    ("meters", "wanted"),
    [
        ({"old": us800_4(1, [1, 2])}, "ok    history: all"),
        ({"new": us800_4(1, [1, 2], former_id="old")}, "ok    history: all"),
        ({"new": us800_4(1, [1, 2])}, 'add former_id = "old" to it. If it is gone, `flowmeter2mqtt report old`'),
        ({"new": us800_4(former_id="old")}, 'note  history: the ledger has history of channel 2 of "new"'),
    ],
)
def test_check_names_the_history_that_nothing_claims_once(wire, site, cli_on, meters, wanted):
    line = wire(SimulatedUs8004(pipes=[Pipe(10), Pipe(5)], clock=MovableClock()))
    running = site(line, meters={"old": us800_4(1, [1, 2])})
    running.stop()
    output = cli_on(line, meters, state_dir=str(running.plant.settings.state_dir))("check").stdout
    assert output.count(wanted) == 1, output


@pytest.mark.parametrize(
    ("day", "has_a_ledger", "verdict"), [(14, True, "ok"), (10, True, "FAIL"), (14, False, "FAIL")]
)
def test_check_fails_on_an_average_with_nothing_to_go_on(wire, site, cli_on, tmp_path, day, has_a_ledger, verdict):
    line = wire(SimulatedUs8004(pipes=[Pipe(10)], clock=MovableClock(instant("2024-06-15T12:00Z"))))
    if has_a_ledger:
        site(line, us800_4(), days=3).stop()
    note = {"from": f"2024-06-{day} 00:00", "to": f"2024-06-{day} 06:00", "volume": "average"}
    output = cli_on(line, {"m": us800_4(notes=[note])}, state_dir=str(tmp_path / "state"))("check").stdout
    assert f"{verdict:<5} notes of m: " in output
    assert ("Give the volume in m³" in output) == (verdict == "FAIL")
    renamed = {"new": us800_4(notes=[note], former_id="m")}
    assert f"{verdict:<5} notes of new: " in cli_on(line, renamed, state_dir=str(tmp_path / "state"))("check").stdout
