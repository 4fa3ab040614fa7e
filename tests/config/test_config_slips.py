"""What people type by mistake is read as meant where that is certain, and else refused with its cure and its line."""

import os
import pwd
import time
from datetime import timedelta, timezone

import pytest

from agent.cli import systemd
from agent.config.load import load
from agent.config.mistakes import ConfigError
from agent.simulator.echo import SimulatedEcho
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe
from tests.support.configs import config, echo, us800_4
from tests.support.process import run_in_process, write_config

CLEAN = """timezone = "Europe/Moscow"
[mqtt]
host = "localhost"
username = "u"
password = 'PASSWORD'
[homeassistant]
url = "http://ha"
token = "abc.def"
[buses.rs485]
port = "/dev/ttyUSB7"
[meters.well]
name = 'ООО "Ромашка"'
model = "us800-4"
address = 1
[meters.well.channels.1]
volume_weight = 0.001
"""
WITHOUT_A_ZONE = CLEAN.partition("\n")[2]


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "config.toml").write_text(text, encoding="utf-8")
        return load(tmp_path / "config.toml")

    return read


def refusal(read, text):
    with pytest.raises(ConfigError) as error:
        read(text)
    return str(error.value)


@pytest.mark.parametrize(
    ("clean", "typed"),
    [
        *(
            ('"/dev/ttyUSB7"', port)
            for port in ('"ttyUSB7"', '"/dev/ttyUSB7 "', "/dev/ttyUSB7", '"/dеv/ttyUSB7"', "“/dev/ttyUSB7”")
        ),
        *(('"abc.def"', token) for token in ('"Bearer abc.def"', '" abc. def"', '"""\nabc.\ndef\n"""', "abc.def")),
        ("well", "wеll"),
        ("address", "аddress"),
        ('"us800-4"', "us800-4  # с табличкой"),
        ("address = 1", "address = 01"),
        ("'ООО \"Ромашка\"'", '"ООО "Ромашка""  # ours'),
        ('"localhost"', '"localhost "'),
        ('"localhost"', '"lосalhost"'),
        ("Europe/Moscow", "europe/moscow"),
    ],
)
def test_read_as_meant(read, clean, typed):
    assert read(CLEAN.replace(clean, typed)) == read(CLEAN)


@pytest.mark.parametrize(
    "typed", ["1234.50", "007", "1_000", "0x10", "1e3", "true", "2026-01-01", '"pa\\ss"', "12,5", "слово"]
)
def test_a_password_is_taken_as_typed(read, typed):
    assert read(CLEAN.replace("'PASSWORD'", typed)).mqtt.password.get_secret_value() == typed.strip('"')


def test_a_model_and_a_token_file_as_pasted(read, tmp_path):
    (tmp_path / "token").write_text("Bearer abc.\r\ndef \n")
    text = CLEAN.replace('token = "abc.def"', 'token_file = "token"')
    assert read(text).homeassistant.token.get_secret_value() == "abc.def"
    (tmp_path / "token").write_text(" \n")
    assert "token_file: is empty" in refusal(read, text)
    assert read('buses.a.port = "/dev/x"\nmeters.m.model = "еcho"').meters["m"].model == "echo"


def test_general_keys_at_the_end_of_the_file(read, caplog):
    settings = read(WITHOUT_A_ZONE + 'timezone = "+05:00"\nclock.trust_host = true\nmqtt.port = 9\n')
    assert (settings.timezone, settings.clock.trust_host, settings.mqtt.port) == (timezone(timedelta(hours=5)), True, 9)
    assert caplog.text.count("Move it above the first [table]") == 3
    two = WITHOUT_A_ZONE + '[meters.b]\nmodel = "us800"\naddress = 2\n[meters.b.channels.1]\nvolume_weight = 1\n'
    assert "Put it at the top of the file" in refusal(read, two + 'timezone = "+05:00"')


@pytest.mark.parametrize(
    ("clean", "typed", "cause"),
    [
        ('"/dev/ttyUSB7"', '"COM3"', "from Windows"),
        ('"/dev/ttyUSB7"', "3", "whole path"),
        ('"/dev/ttyUSB7"', '"192.0.2.7:502"', '"socket://192.0.2.7:502"'),
        ("meters.well", "meters.скважина", "put other text in `name`"),
        ("meters.well", "meters.well 1", "no spaces"),
        ("meters.well", 'meters."wеll"', "Cyrillic letter"),
        ("0.001", "?", "a power of ten"),
        ("[meters.well]", "[meters.borehole]", "as in [meters.borehole.channels.1]"),
        ("address = 1", "address = 1\nbaud = 9600", "under a bus's"),
        ("[buses.rs485]", "[mqtt]", "repeats a key or a [table]"),
    ],
)
def test_refused_once_with_the_cause_and_the_line(read, clean, typed, cause):
    text = CLEAN.replace(clean, typed)
    heading, message, place = refusal(read, text).splitlines()
    number, _, line = place.removeprefix("      line ").partition(": ")
    assert (heading.endswith("1 mistake:"), cause in message, text.splitlines()[int(number) - 1]) == (True, True, line)


@pytest.mark.parametrize(
    "line",
    [
        'password = "hunter\\n2"',
        "password = hunter#2",
        'password = "hunter"2"',
        'pasword = "hunter2"',
        "hunter2",
        'pw = "hunter2',
    ],
)
def test_a_line_with_a_secret_is_named_by_its_number_alone(read, line):
    message = refusal(read, CLEAN.replace("password = 'PASSWORD'", line))
    assert (message.endswith("line 5"), "hunter" in message) == (True, False)


def test_a_port_that_exists_loads_whatever_its_name(read, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "COM3").symlink_to("/dev/null")
    assert read(CLEAN.replace("/dev/ttyUSB7", "COM3")).buses["rs485"].port == "COM3"


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can try a file as another user")
def test_check_judges_as_the_services_user(read, tmp_path, monkeypatch):
    monkeypatch.setattr(systemd, "NAME", pwd.getpwnam("nobody").pw_name)
    settings = read(CLEAN.replace('token = "abc.def"', 'token_file = "/etc/shadow"\nca_file = "/etc/passwd"'))
    found = systemd.out_of_its_reach(settings, tmp_path.parents[-1] / "etc/hosts", is_sandboxed=True)
    assert [mistake.key for mistake in found] == ["homeassistant.token_file"]


@pytest.mark.parametrize("is_running", [False, True])
def test_check_names_the_zone_of_an_echo_that_is_ahead(real_wire, agent, mqtt, broker, tmp_path, is_running):
    settings = config(real_wire(SimulatedEcho(pipes=[Pipe(5)], drift=3 * 3600), baud=9600), {"m": echo()}, interval=5)
    if is_running:
        agent(settings).await_log("ahead")
    (line,) = [
        own
        for own in run_in_process(
            "check", "--config", write_config(tmp_path, settings, broker.port)
        ).stdout.splitlines()
        if "meter m" in own
    ]
    assert (line[:4], "ahead" in line, "time zone is UTC" in line) == ("note", True, True)


def test_check_does_not_blame_the_running_agent_for_a_silent_meter(real_wire, agent):
    line = real_wire(SimulatedUs8004(pipes=[Pipe(1)], is_dead=True))
    running = agent(config(line, {"m": us800_4()}, commands={"attempts": 1}, bus={"timeout": 0.02}))
    running.await_log("is offline")
    output = run_in_process("check", "--config", running.config_path).stdout
    assert ("FAIL  meter m" in output, "that program" in output + running.log) == (True, False)


def test_a_month_beyond_the_archive_is_named_as_asked(real_wire, tmp_path):
    line = real_wire(SimulatedUs8004(pipes=[Pipe(1)], installed=time.time() - 400 * 86400))
    result = run_in_process(
        "archive", "m", "--month", "2020-03", "--config", write_config(tmp_path, config(line, {"m": us800_4()}))
    )
    assert (result.stdout.strip(), "reaches back only to" in result.stderr) == ("m has no rows in 2020-03.", True)
