"""What follows from a model's place in the registry, and what is not loaded until it is needed."""

import importlib.util
import subprocess
import sys

import pytest

from agent.meters.driver import Driver
from agent.meters.echo import EchoDirect, EchoModbus
from agent.meters.registry import GATEWAY_PROBES, MODELS, find_driver, find_model
from agent.meters.us800 import Us800
from agent.meters.us800_4 import Us8004
from agent.settings import MeterSettings
from agent.simulator.us800 import SimulatedUs800
from tests.support.configs import us800
from tests.support.scripted import still


@pytest.mark.parametrize(
    ("typed", "protocol", "driver"),
    [
        ("ЭХО-Р", None, EchoDirect),
        ("ЭXO-AC-01", "modbus", EchoModbus),
        (" US800 ", None, Us800),
        ("УС 800–4", None, Us8004),
        ("us800", "dcon", None),
        ("us8000", None, None),
        ("", None, None),
    ],
)
def test_settings_find_their_driver_by_the_name_on_the_label(typed, protocol, driver):
    assert find_driver(MeterSettings(model=typed, protocol=protocol)) is driver


def test_a_new_model_brings_its_names_and_takes_no_others(monkeypatch):
    class Akron(EchoDirect):
        model, model_pattern = "akron", "(акрон|akron)(0[12])?"

    class Heir(Us800):
        model = "heir"

    monkeypatch.setitem(MODELS, "akron", [Akron])
    monkeypatch.setitem(MODELS, "heir", [Heir])
    assert [find_model(typed) for typed in ("АКРОН-01", "Heir", "УС800", "ЭХО")] == ["akron", "heir", "us800", "echo"]


def test_each_gateway_probe_comes_once():
    assert GATEWAY_PROBES == (b"\x03\x02\x00\x00\x02", b"\x65")


def test_a_driver_with_no_checks_of_its_own_gets_the_common_ones(wire, connect, monkeypatch):
    class Plain(Driver):
        model, protocol, label, channel_count, addresses = "plain", "modbus", "Plain", 1, range(256)
        channel_values = ("flow", "volume")

        def read_channel(self, link, channel):
            return Us800(self.settings, self.zone).read_channel(link, channel)

    monkeypatch.setitem(MODELS, "plain", [Plain])
    data = connect(wire(SimulatedUs800(pipes=[still(5)])), us800(1) | {"model": "plain"})("verify")
    assert [row["verdict"] for row in data["rows"]] == ["confirmed", "can't tell yet", "confirmed", "confirmed"]


def test_the_service_loads_no_check_no_probe_and_nothing_deprecated():
    lazy = ["archive", "rows", "mark", "probe", "us800.probe", "us800.checks", "us800_4.checks", "echo.checks"]
    lazy = [f"agent.meters.{name}" for name in lazy]
    assert all(map(importlib.util.find_spec, lazy))
    script = "import sys, agent.cli.run, agent.service, agent.commands.verify; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert "agent.meters.registry" in loaded
    assert [name for name in lazy if name in loaded] == []
