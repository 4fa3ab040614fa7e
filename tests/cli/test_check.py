"""`check`, when something is wrong."""

from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe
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
