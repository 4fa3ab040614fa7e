"""`setup` with scripted answers and lines in memory, and `scan --output`."""

import subprocess
from decimal import Decimal
from functools import partial
from unittest.mock import Mock

import pytest

from agent.bus.connector import open_port
from agent.cli import systemd
from agent.cli.config_editor import ConfigEditor
from agent.cli.scan import command as scan
from agent.cli.scan.search import Search
from agent.cli.setup import mosquitto
from agent.cli.setup.dialogue import Dialogue
from agent.cli.setup.finish import carry_out
from agent.cli.setup.meters import id_from, weight_from_display
from agent.cli.setup.ports import serial_ports
from agent.config.load import load
from agent.errors import BadRequest, Failure
from agent.language import ENGLISH
from agent.mqtt.client.connect import LoginRefused, connect_as_visitor
from agent.polling.plant import Plant
from agent.simulator.echo import SimulatedEcho
from agent.simulator.world import Pipe
from tests.support.clocks import MovableClock
from tests.support.first_run import MOSCOW, PASSWORD, guarded_broker, two_lines
from tests.support.mqtt import Broker, needs_mosquitto

CTRL_C = object()
OWN = """# Мой файл
interval = 5  # часто

[buses.old]
port = "/dev/absent"

[meters.sewer]  # выпуск
model = "echo"
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "config.toml"


@pytest.fixture
def clock():
    return MovableClock()


@pytest.fixture
def plug_in(wire, clock, monkeypatch):
    """Starts a line in memory, as `wire` does, where `setup` and `scan` will find it."""
    lines = {}

    def start(*meters, **options):
        line = wire(*meters, **options)
        lines[line.port] = line
        return line

    def open_line(settings):
        return lines[settings.port].open(settings) if settings.port in lines else open_port(settings)

    for target, real in (
        ("setup.command.Search", Search),
        ("setup.finish.Plant", Plant),
        ("scan.command.main", scan.main),
    ):
        monkeypatch.setattr(f"agent.cli.{target}", partial(real, clock=clock, open_port=open_line))
    return start


@pytest.fixture
def converse(cli, path, monkeypatch):
    """Runs `setup`. Each step of the script is a piece of the next question, and the answer to it."""

    def run(*script):
        steps = list(script)

        def answer(prompt, *, is_echoed):
            question, typed = steps.pop(0)
            assert question in prompt
            if typed is CTRL_C:
                raise KeyboardInterrupt
            print(prompt + (typed if is_echoed else ""))
            return typed

        monkeypatch.setattr("builtins.input", partial(answer, is_echoed=True))
        monkeypatch.setattr("getpass.getpass", partial(answer, is_echoed=False))
        result = cli("setup", "--config", path, env={"LANG": "C.UTF-8"}, has_terminal=True)
        assert not steps, result
        return result

    return run


@needs_mosquitto
def test_a_first_run_in_russian_and_a_second_that_changes_one_answer(plug_in, clock, converse, stack, tmp_path, path):
    (line, outfall), broker = two_lines(plug_in, clock=clock), stack.enter_context(guarded_broker(tmp_path))
    result = converse(
        ("Language", "2"),
        ("Какие порты", "COM3"),
        ("Какие порты", f"{line.port} {outfall.port}"),
        ("Его название", 'Скважина "1"'),
        ("Название канала 1", "Подача"),
        ("Название канала 2", ""),
        ("показывает индикатор", "512"),
        ("показывает индикатор", "28 006,4"),
        ("Его название", "-"),
        ("Его название", "Выпуск"),
        ("Часовой пояс приборов [+03:00]", ""),
        ("Адрес брокера", f"127.0.0.1:{broker.port}"),
        *(("Логин", "agent"), ("Пароль", "wrong"), ("Логин", "agent"), ("Пароль", PASSWORD)),
        ("Его адрес", ""),
        *(("весь архив", ""), ("каждый месяц", "нет"), ("организации", "ООО «Пример»")),
        *(("Включить страницу", ""), ("пароль для страницы", "тайна"), ("Ещё раз", "тайна")),
        ("Записать", ""),
    )
    assert 'Скважина "1", Канал 2: расход 0,000 м³/ч, объём 28006,4 м³' in result.stdout
    assert (result.returncode, PASSWORD in result.stdout or "тайна" in result.stdout) == (0, False)
    settings = load(path)
    well = settings.meters["skvazhina_1"]
    assert (list(settings.meters), well.name, settings.timezone) == (["skvazhina_1", "vypusk"], 'Скважина "1"', MOSCOW)
    assert [(own.name, own.volume_weight) for own in well.channels.values()] == [
        ("Подача", Decimal("0.001")),
        (None, Decimal("0.1")),
    ]
    assert (settings.mqtt.password.get_secret_value(), settings.web.password.get_secret_value()) == (PASSWORD, "тайна")
    assert (settings.language, settings.history.backfill_days, settings.reports.monthly) == ("ru", None, False)
    assert (path.stat().st_mode & 0o777, outfall.meters[0].harmful) == (0o600, [])

    first = path.read_text()
    unchanged = ("Language", "Опросить порт", "Часовой пояс приборов", "Адрес брокера", "Его адрес", "весь архив")
    result = converse(
        *((question, "") for question in unchanged),
        ("каждый месяц", "да"),
        *((question, "-") for question in ("организации", "Включить страницу")),
        *(("Новый пароль", ""), ("Записать", "")),
    )
    assert (result.returncode, path.with_suffix(".toml.previous").read_text()) == (0, first)
    assert path.read_text().replace("monthly = true\n", "") == first


@pytest.mark.parametrize("moment", ["at a question", "in the scan", "before writing"])
def test_ctrl_c_leaves_the_file_as_it_was(plug_in, clock, converse, path, moment):
    path.write_text(OWN + "[mqtt]\nport = 1\n")
    before, line = path.read_bytes(), plug_in(SimulatedEcho(pipes=[Pipe(5)], lag=0.1, clock=clock), baud=9600)
    script = [
        ("Language", "en"),
        ("Scan a port", "y"),
        ("Which ports", CTRL_C if moment == "at a question" else line.port),
    ]
    if moment == "in the scan":
        line.meters[0].answer = Mock(side_effect=KeyboardInterrupt)
    if moment == "before writing":
        script += [("Its name", "x"), *((question, "-") for question in ("time zone", "Its address", "Its address"))]
        script += [(question, "n") for question in ("Fetch all", "each month", "organisation", "Serve a page")]
        script += [("Write the file", CTRL_C)]
    assert (converse(*script).returncode, list(path.parent.glob("*config*")), path.read_bytes()) == (
        130,
        [path],
        before,
    )


@pytest.mark.parametrize("over_modbus", [False, True])
def test_an_echos_archive_tells_the_zone(plug_in, clock, cli, broker, path, over_modbus):
    line = plug_in(
        SimulatedEcho(pipes=[Pipe(5)], zone=MOSCOW, clock=clock, over_modbus=over_modbus), baud=9600, is_paced=False
    )
    result = cli("setup", "--yes", "--config", path, "--port", line.port, "--broker", f"127.0.0.1:{broker.port}")
    assert (result.returncode, load(path).timezone, line.meters[0].harmful) == (0, MOSCOW, [])


def test_unattended_it_adds_a_port_keeps_the_rest_and_leaves_out_what_it_cannot_weigh(
    plug_in, clock, cli, broker, path
):
    path.write_text(OWN)
    path.chmod(0o640)
    arguments = (
        "setup",
        "--yes",
        "--config",
        path,
        "--port",
        two_lines(plug_in, clock=clock)[0].port,
        "--broker",
        f"127.0.0.1:{broker.port}",
    )
    result = cli(*arguments)
    assert (result.returncode, "Channel 2 is left out" in result.stdout) == (0, True), result.stderr
    settings, text = load(path), path.read_text()
    assert {name: (own.bus, list(own.channels)) for name, own in settings.meters.items()} == {
        "sewer": ("old", []),
        "us800_4_at_1": ("rs485", [1]),
    }
    assert ([line for line in OWN.splitlines() if line not in text], path.stat().st_mode & 0o777) == ([], 0o640)
    assert (settings.mqtt.port, "timezone" in text, settings.reports.monthly) == (broker.port, False, False)


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ([], 2, "there is no terminal"),
        (["--yes", "--port", "/dev/absent"], 1, "does not exist"),
        (["--yes", "--port", "COM3"], 2, "from Windows"),
        (["--yes", "--broker", "127.0.0.1:1"], 1, "Nothing was changed"),
    ],
)
def test_a_failure_changes_nothing(cli, path, arguments, status, message):
    path.write_text(OWN)
    result = cli("setup", "--config", path, *arguments)
    assert (result.returncode, message in result.stderr, path.read_text()) == (status, True, OWN), result.stderr


def test_scan_adds_each_port_once_and_a_working_file_keeps_working(plug_in, clock, cli, path):
    line, outfall = two_lines(plug_in, clock=clock)
    for port in (outfall.port, line.port, outfall.port, "/dev/absent"):
        result = cli("scan", port, "--addresses", "1-2", "--output", path)
        assert (result.returncode, result.stdout) == (port == "/dev/absent", ""), result.stderr
    settings, text = load(path), path.read_text()
    assert {name: own.bus for name, own in settings.meters.items()} == {"echo": "rs485", "us800_4_at_1": "rs485_2"}
    assert (text.count("[mqtt]"), "# [meters.us800_at_2]" in text, "# [meters.us800_4_at_1.channels.2]" in text) == (
        1,
        True,
        True,
    )


def test_weights_and_ids_from_what_is_typed():
    typed = {"28006.4": "0.1", "0280,064 м3": "0.001", "2,800.64": "0.01", "-2 800 700": "10", "280100": "1"}
    assert {text: f"{weight_from_display(text, 280064):f}" for text in typed} == typed
    for text in ("12.4", "0", "много", "nan"):
        with pytest.raises(BadRequest):
            weight_from_display(text, 280064)
    assert [id_from(name) for name in ("Скважина №1 «Щучье»", "Well-1", "水")] == ["skvazhina_1_shchuche", "well_1", ""]


def test_ports_get_lasting_names_and_what_blocks_them_is_named(tmp_path):
    def link(name, target):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).symlink_to(tmp_path / target)

    files = {
        "proc/consoles": "ttyAMA10 -W- (EC)",
        "sys/class/tty/ttyS1/type": "0",
        "sys/usb/a/serial": "A1",
        "sys/usb/b/x": "",
    }
    for name, text in (files | {f"dev/tty{name}": "" for name in ("AMA10", "S1", "USB0", "USB1")}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    link("dev/serial0", "dev/ttyAMA10")
    for device, adapter in (("ttyUSB0", "a"), ("ttyUSB1", "b")):
        link(f"sys/class/tty/{device}/device", f"sys/usb/{adapter}/interface/{device}")
        for kind in ("id", "path"):
            link(f"dev/serial/by-{kind}/{adapter}", f"dev/{device}")
    ports = serial_ports(tmp_path)
    assert [port.name.rpartition("/dev/")[2] for port in ports] == ["serial0", "serial/by-id/a", "serial/by-path/b"]
    assert [[text.key for text in port.obstacles] for port in ports] == [["scan.debug_port", "scan.console"], [], []]


@pytest.fixture
def install(tmp_path, path, stack, monkeypatch):
    """Installs into a folder, with the real broker and its password tool in place of apt's and systemd's."""
    for name in ("_SETTINGS", "_PASSWORDS", "_ACCESS"):
        monkeypatch.setattr(mosquitto, name, tmp_path / name)
    monkeypatch.setattr("shutil.chown", lambda *arguments: None)
    broker = Broker(tmp_path, f"password_file {mosquitto._PASSWORDS}\nacl_file {mosquitto._ACCESS}")
    really_run = systemd.run

    def start(password, before_the_start=lambda: None):
        def run(*command, **options):
            start.commands.append(command)
            if command[:2] == ("systemctl", "restart"):
                before_the_start()
                stack.enter_context(broker)
            return really_run(*command, **options) if command[0] == "mosquitto_passwd" else ""

        monkeypatch.setattr(systemd, "run", run)
        path.write_text(f'[mqtt]\nhost = "127.0.0.1"\nport = {broker.port}\n')
        file = ConfigEditor(path)
        new = mosquitto.NewMosquitto(file.section("homeassistant"), file.section("mqtt"), password)
        for key, value in new.login.items():
            file.set("mqtt", key, to=value)
        carry_out(Dialogue(ENGLISH, is_unattended=True), file, systemd.InstalledService(path), new)
        return file

    start.commands = []
    return start


@needs_mosquitto
@pytest.mark.parametrize("password", ["k7:Zq9!tail", f" {PASSWORD} "])
def test_home_assistants_password_works_as_typed_and_is_on_no_command_line(install, password):
    file = install(password)
    connect_as_visitor(file.section("mqtt", username="homeassistant", password=password)).close()
    with pytest.raises(LoginRefused):
        connect_as_visitor(file.section("mqtt", username="homeassistant", password=password.strip().split(":")[0]))
    assert not [word for command in install.commands for word in command if password in word]


@needs_mosquitto
@pytest.mark.parametrize("user", ["flowmeter2mqtt", "homeassistant"])
def test_a_new_login_that_does_not_work_undoes_the_installation(install, user):
    with pytest.raises(Failure, match=f"refuses the login {user}"):
        install("secret", lambda: subprocess.run(["mosquitto_passwd", "-D", mosquitto._PASSWORDS, user], check=True))
    assert install.commands[-1][:2] == ("apt-get", "purge")
