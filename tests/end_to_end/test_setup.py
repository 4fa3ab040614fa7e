"""`setup` on a real terminal, with a real port and a real broker."""

import pytest

from agent.config.load import load
from agent.simulator.us800_4 import SimulatedUs8004
from tests.support.configs import config, us800_4
from tests.support.process import write_config
from tests.support.scripted import still
from tests.support.terminal import Person


@pytest.fixture
def path(real_wire, tmp_path):
    return write_config(tmp_path, config(real_wire(SimulatedUs8004(pipes=[still(280064)])), {"well": us800_4()}))


def test_it_tries_the_broker_hides_a_password_writes_the_file_and_shows_a_reading(path, broker):
    with Person("setup", "--config", path) as person:
        person.answers(
            *(("Language", ""), ("Scan a port", "n"), ("time zone", "")),
            *(("Its address", f"127.0.0.1:{broker.port}"), ("Its address", "")),
            *(("Fetch all", ""), ("each month", ""), ("organisation", "ООО «Пример»")),
            *(("Serve a page", "y"), ("not shown", "тайна"), ("not shown", "тайна")),
            ("Write the file", ""),
        )
        person.sees("280.064 m³")
        assert (person.exit_status(), "тайна" in person.screen) == (0, False)
    settings = load(path)
    assert (settings.mqtt.port, settings.reports.organisation) == (broker.port, "ООО «Пример»")
    assert settings.web.password.get_secret_value() == "тайна"


def test_ctrl_c_leaves_the_file_as_it_was(path):
    before = path.read_bytes()
    with Person("setup", "--config", path) as person:
        person.answers(("Language", "ru"))
        person.sees("Опросить порт")
        person.interrupts()
        assert (person.exit_status(), path.read_bytes()) == (130, before)
