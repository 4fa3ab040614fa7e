import json
import re
from decimal import Decimal
from pathlib import Path

import pytest

from agent.config.keys import ALL_KEYS
from agent.config.load import load
from agent.config.mistakes import ConfigError
from tests.support.configs import to_toml
from tests.support.process import run_in_process

EXAMPLE = Path(__file__).parents[2] / "config/config.toml"
CLEAN = """interval = 10
[buses.rs485]
port = "/dev/serial0"
[meters.well]
name = "Скважина №1 «Север»"
model = "us800-4"
address = 1
[meters.well.channels.1]
volume_weight = 0.001
"""


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "config.toml").write_bytes(content.encode() if isinstance(content, str) else content)
        return load(tmp_path / "config.toml")

    return read


def mistakes(read, content):
    with pytest.raises(ConfigError) as error:
        read(content)
    return dict(error.value.mistakes)


def test_the_example_is_valid_with_its_commented_keys_too(read, tmp_path):
    assert run_in_process("check", "--offline", env={"FLOWMETER2MQTT_CONFIG": str(EXAMPLE)}).returncode == 0
    for name in ("mqtt-password", "homeassistant-token", "page-password", "ca.pem", "client.pem", "client.key"):
        (tmp_path / name).write_text("secret\n")
    settings = read(re.sub(r"(?m)^# (?!tls )(\w+ = |\[web\])", r"\1", EXAMPLE.read_text(encoding="utf-8")))
    assert (settings.mqtt.tls, settings.homeassistant.token.get_secret_value()) == (True, "secret")


def test_all_mistakes_are_reported_at_once_each_with_its_key(tmp_path):
    (tmp_path / "bad.toml").write_text("""
        intervall = 5
        timezone = "Mars/Olympus"
        mqtt = { port = "x", pasword = "hunter2", base_topic = "a/#" }
        buses.a = { port = "/dev/ttyUSB0", baud = true }
        buses.b = { port = "/dev/../dev/ttyUSB0", direction = "gpio" }
        meters.one = { bus = "a", model = "us800", address = 1, channels = { 1 = {}, 3 = { volume_weight = 1 } } }
        meters.two = { bus = "a", model = "us800-4", address = 1, gsm = true, channels.1.volume_weight = 0.002 }
        meters.three = { bus = "a", model = "echo", colour = 1 }
        meters.agent = { bus = "c", model = "us900" }
        meters.four = { bus = "b", model = "us800-4", protocol = "dcon", address = 16 }
    """)
    for command in (["run"], ["check", "--offline"]):
        result = run_in_process(*command, "--config", tmp_path / "bad.toml")
        assert result.returncode == 2
        assert sorted(re.findall(r"(?m)^  (\S+): ", result.stderr)) == sorted([
            "intervall", "timezone", "mqtt.port", "mqtt.pasword", "mqtt.base_topic",
            "buses.a.baud", "buses.b.port", "buses.b.gpio_pin",
            "meters.one.channels.1.volume_weight", "meters.one.channels.3",
            "meters.two.address", "meters.two.gsm", "meters.two.channels.1.volume_weight",
            "meters.three.bus", "meters.three.colour",
            "meters.agent", "meters.agent.bus", "meters.agent.model",
            "meters.four.address", "meters.four.channels",
        ])  # fmt: skip
        assert 'Did you mean "password"' in result.stderr
        assert "hunter2" not in result.stderr


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1251"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(read, encoding, newline):
    assert read(CLEAN.replace("\n", newline).encode(encoding)).meters == read(CLEAN).meters


@pytest.mark.parametrize(
    ("clean", "typed"),
    [
        *(('"us800-4"', label) for label in ('"US800-4"', '"US 800–4"', '"УС800-4"')),
        *(("0.001", weight) for weight in ('"0,001"', "0,001", '"0.001"', "1e-3", '"0,001 м³"')),
        *(("= 10", f"= {time}") for time in ('"10s"', "10s  # x", '"10 сек"', '"10000ms"', "10,0", "\xa010")),
    ],
)
def test_values_as_people_type_them(read, clean, typed):
    settings = read(CLEAN.replace(clean, typed))
    well = settings.meters["well"]
    assert (settings.interval, well.model, well.channels[1].volume_weight) == (10, "us800-4", Decimal("0.001"))


@pytest.mark.parametrize(
    ("typed", "days"), [('"all"', None), ('" All "', None), ('"все"', None), ('"90"', 90), ("0", 0)]
)
def test_backfill_days(read, typed, days):
    assert read(f"history.backfill_days = {typed}\n{CLEAN}").history.backfill_days == days


@pytest.mark.parametrize("label", ["ЭХО-Р-02", "ЭXO-P-03", "эхо-ас-01", "ECHO-R", "Echo"])
def test_an_echos_label(read, label):
    assert read(f'buses.a.port = "/dev/x"\nmeters.m.model = "{label}"').meters["m"].model == "echo"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN.replace("0.001", '"1,000"'), "could be 1.000 or 1000"),
        (CLEAN.replace("Скважина №1 «Север»", "Brunnen Süd").encode("cp1252"), "Save the file as UTF-8"),
        (CLEAN.replace("№1 «Север»", "").encode("cp866"), "Save the file as UTF-8"),
        (CLEAN.replace("№1 «Север»", "").encode("koi8-r"), "Save the file as UTF-8"),
        (CLEAN + "#" * 1_000_001, "over 1 MB"),
        (CLEAN + "volume_weight = 1", "line 10"),
        (CLEAN.replace("interval", "_env_file"), "unknown key"),
        (CLEAN + '[mqtt]\nusername = "u"\npassword_file = "none"', "cannot be read"),
        (CLEAN + '[homeassistant]\nurl = "http://ha:8123"', "access token"),
    ],
    ids=lambda value: value if len(value) < 30 else "",
)
def test_what_is_unclear_is_named(read, content, cause):
    (message,) = mistakes(read, content).values()
    assert cause in message


def test_an_endless_file_is_refused():
    assert "over 1 MB" in run_in_process("check", "--config", "/dev/zero").stderr


@pytest.mark.parametrize("password", ["123", '{"a": 1}', "null", "a__b"])
def test_the_environment_overrides_the_file(read, monkeypatch, password):
    monkeypatch.setenv("FLOWMETER2MQTT_MQTT__PASSWORD", password)
    monkeypatch.setenv("FLOWMETER2MQTT_METERS__WELL__ADDRESS", "9")
    settings = read(CLEAN.replace("well", "Well") + '[mqtt]\nusername = "u"\npassword = "old"')
    assert (settings.mqtt.password.get_secret_value(), settings.meters["Well"].address) == (password, 9)
    assert password not in repr(settings.mqtt.password)


def test_a_modbus_echo_gets_two_stop_bits_and_no_neighbour_that_could_write_to_it(read):
    neighbour = '[meters.sewer]\nmodel = "echo"\nprotocol = "modbus"\naddress = 35\n'
    assert (read(CLEAN).buses["rs485"].stop_bits, read(CLEAN + neighbour).buses["rs485"].stop_bits) == (1, 2)
    assert "write" in mistakes(read, CLEAN.replace("address = 1", "address = 109") + neighbour)["meters.sewer.address"]


def test_a_point_to_point_echo_with_an_address_or_another_rate_draws_a_warning(read, caplog):
    read('buses.a = { port = "/dev/x", baud = 19200 }\nmeters.m = { model = "echo", address = 3 }')
    assert [message.split(":")[0] for message in caplog.messages] == ["meters.m.address", "buses.a.baud"]


def with_buses(*buses):
    tables = "".join(f"buses.b{number} = {{ {keys} }}\n" for number, keys in enumerate(buses))
    return f'{tables}meters.m = {{ model = "echo", bus = "b0" }}'


LISTEN = 'port = "listen://127.0.0.1:5001"'


@pytest.mark.parametrize(
    ("buses", "key", "words"),
    [
        ([f"{LISTEN}, greeting = 860000000000001"], "b0.greeting", "in quotes"),
        ([f'{LISTEN}, greeting = " "'], "b0.greeting", "such as its IMEI"),
        (['port = "listen://:5001"'], "b0.port", "listen://0.0.0.0:port"),
        (['port = "listen://127.0.0.1:5001?greeting=7"'], "b0.port", "a key of its own"),
        (['port = "socket://127.0.0.1:5001", greeting = "a"'], "b0.greeting", "has no effect"),
        (['port = "/dev/ttyUSB0", heartbeat = "B5"'], "b0.heartbeat", "has no effect"),
        ([f'{LISTEN}, heartbeat = "ping"'], "b0.heartbeat", "in hex"),
        ([f'{LISTEN}, greeting = "a"', LISTEN], "b1.greeting", "is missing"),
        ([f'{LISTEN}, greeting = "a"', f'{LISTEN}, greeting = "a"'], "b1.greeting", "also the greeting of buses.b0"),
        ([f'{LISTEN}, greeting = "well1"', f'{LISTEN}, greeting = "well10"'], "b0.greeting", "part of the greeting"),
        ([LISTEN, 'port = "listen://0.0.0.0:5001"'], "b1.port", "overlaps"),
    ],
)
def test_mistakes_with_modems(read, buses, key, words):
    [(found, message)] = mistakes(read, with_buses(*buses)).items()
    assert found == f"buses.{key}"
    assert words in message


def test_modems_share_a_port_however_it_is_spelt(read, monkeypatch):
    monkeypatch.setenv("FLOWMETER2MQTT_BUSES__B0__GREETING", "860000000000001")
    buses = read(with_buses(LISTEN, 'port = "listen://127.0.0.1:05001/", greeting = "b"')).buses
    assert (buses["b0"].port, buses["b0"].greeting) == (buses["b1"].port, "860000000000001")


def every_key(files):
    """A value for each key that is not its default. The texts would mean something else as JSON."""
    secret = {"password": '"1.50"', "password_file": files}
    tls = {"tls": True, "ca_file": files, "cert_file": files, "key_file": files}
    login = {"username": "null", "client_id": "1e3", **secret}
    wiring = {"direction": "gpio", "transmit_level": "low", "gpio_pin": 4, "gpio_chip": "/dev/gpiochip4"}
    framing = {"baud": 19200, "parity": "even", "stop_bits": 2, "timeout": 0.5, "frame_gap": 0.01, "local_echo": False}
    names = {
        "name": "1.10",
        "place": "[1]",
        "serial": "1e5",
        "channels": {"1": {"name": "true", "volume_weight": 0.01}},
    }
    note = {"from": "2025-10-05", "to": "2025-10-06", "channel": 1, "text": "1", "volume": "counted"}
    past = {"former_id": "1e3", "notes": [note | {"volume_weight": 0.1}]}
    polling = {"bus": "a", "address": 7, "interval": 5, "timezone": "+03:00"}
    return {
        "language": "ru",
        "interval": 2.5,
        "timezone": "Asia/Omsk",
        "state_dir": "2026",
        "mqtt": {"host": "127.0.0.1", "port": 1884, "base_topic": "1.0", **login, **tls},
        "homeassistant": {"discovery": False, "discovery_prefix": "null", "url": "https://127.0.0.1:8123"}
        | {"token": "1.50", "token_file": files, "ca_file": files},
        "clock": {"allow_set": True, "auto_sync": True, "trust_host": True},
        "commands": {"attempts": 2},
        "history": {"backfill_days": "all"},
        "incidents": {"after": 60},
        "reports": {"monthly": True, "organisation": '{"a": 1}'},
        "web": {"listen": "127.0.0.1:8081", **secret},
        "buses": {
            "a": {"port": "/dev/x", **framing, **wiring},
            "b": {"port": "listen://127.0.0.1:5001", "greeting": "1.10", "heartbeat": "1E10"},
        },
        "meters": {
            "well": {"model": "us800-4", "protocol": "modbus", **names, **polling, **past},
            "heat": {"model": "us800", "bus": "a", "address": 2, "gsm": True, "channels": names["channels"]},
            "sewer": {"model": "echo", "bus": "b", "strict_rest": True},
        },
    }


def variables(table, prefix):
    for key, value in table.items():
        name = f"{prefix}{key.upper()}"
        if isinstance(value, dict):
            yield from variables(value, f"{name}__")
        else:
            yield name, json.dumps(value) if isinstance(value, list) else str(value)


def test_every_key_means_the_same_in_the_environment_as_in_the_file(read, monkeypatch, tmp_path):
    (tmp_path / "file").write_text("secret\n")
    keys = every_key("file")
    from_the_file = read(to_toml(keys))
    for name, value in variables(keys, "FLOWMETER2MQTT_"):
        monkeypatch.setenv(name, value)
    assert read("# Nothing\n") == from_the_file
    tried = {part.lower() for name, _ in variables(keys, "") for part in name.split("__")}
    assert tried | set(keys["meters"]["well"]["notes"][0]) >= set(ALL_KEYS)
