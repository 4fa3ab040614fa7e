import time

from agent.naming import statistic_id
from tests.support.first_run import PASSWORD, guarded_broker, two_lines
from tests.support.process import Agent
from tests.support.terminal import Person
from tests.support.waiting import wait_for


def test_from_a_terminal_to_bars_in_the_energy_dashboard(home, real_wire, stack, tmp_path):
    def sources():
        return [source["stat_energy_from"] for source in home.call("energy/get_prefs")["energy_sources"]]

    theirs = ["other:gas", f"sensor.{home.base}_outfall_1_volume"]
    home.call(
        "energy/save_prefs",
        energy_sources=[
            {"type": kind, "stat_energy_from": own} for kind, own in zip(("gas", "water"), theirs, strict=True)
        ],
    )
    (line, outfall), broker = two_lines(real_wire), stack.enter_context(guarded_broker(tmp_path))
    path = tmp_path / "config.toml"
    path.write_text(f'state_dir = "state"\nmqtt.base_topic = "{home.base}"\nhistory.backfill_days = 1\n')
    options = ("--config", path, "--broker", f"127.0.0.1:{broker.port}")
    person = stack.enter_context(Person("setup", *options, "--port", line.port, "--port", outfall.port))
    person.answers(
        ("Language", ""),
        *(("Its name", "Well"), ("channel 1", ""), ("channel 2", "-"), ("Its name", "-"), ("Its name", "Outfall")),
        ("time zone", ""),
        *(("User name", "agent"), ("Password", PASSWORD)),
        ("Its address, as", f"{home.access['url']}/profile/security"),
        *(("Paste the token", "wrong"), ("Paste the token", f"Bearer {home.access['token']}")),
        ("Add Well Channel 1", ""),
        *((question, "") for question in ("Fetch all", "each month", "organisation")),
        *(("Serve a page", "no"), ("Write the file", "")),
    )
    statistic = statistic_id(home.base, "well", 1)
    assert (person.exit_status(), home.access["token"] in person.screen, sources()) == (0, False, [*theirs, statistic])

    stack.enter_context(Agent(path))
    hour = (int(time.time()) // 3600 - 2) * 3600
    wait_for(lambda: hour in home.bars(statistic))
    assert round(home.bars(statistic)[hour] * 1000) == line.meters[0].counts(1, hour + 3600) - line.meters[0].counts(
        1, hour
    )
    assert home.call("energy/validate")["energy_sources"][-1] == []
    again = stack.enter_context(Person("setup", "--yes", *options))
    assert (again.exit_status(), sources()) == (0, [*theirs, statistic])
