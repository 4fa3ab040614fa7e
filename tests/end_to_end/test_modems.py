"""The commands, with simulated modems that dial in."""

import re
import socket
import subprocess
import tomllib

import pytest

from agent.simulator.broker import free_port
from agent.simulator.modem import PASSWORD, Modem
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe
from tests.support.configs import config, us800_4
from tests.support.process import COMMAND, write_config
from tests.support.waiting import wait_for

IMEI = "860000000000001"
HEARTBEAT = "B5 BC BD BE BF"


@pytest.fixture
def modem(real_wire):
    """Puts a US800-4 with this counter behind a modem. They all dial one port."""
    agent = ("127.0.0.1", free_port())

    def start(counter, imei=IMEI, **options):
        meter = SimulatedUs8004(pipes=[Pipe(0, jumps=[(0, counter)])], serial=counter)
        return real_wire(meter, end=Modem(agent, imei, **options))

    return start


def assert_keeps_the_password(*texts):
    assert not [text for text in texts if PASSWORD in text or PASSWORD.encode().hex(" ").upper() in text]


def test_the_agent_keeps_modems_apart_through_heartbeats_and_redials(modem, agent, mqtt, cli):
    irz, usr = modem(1000, heartbeat_every=0.2), modem(2000, "860000000000002", greets_every_packet=True)
    buses = {
        name: {"port": line.port, "greeting": line.end.imei, "heartbeat": HEARTBEAT}
        for name, line in (("a", irz), ("b", usr))
    }
    with socket.create_server(("127.0.0.1", 0)) as taken:
        buses["c"] = {"port": f"listen://127.0.0.1:{taken.getsockname()[1]}"}
        running = agent(config(irz, {name: us800_4(bus=name) for name in buses}, buses=buses, interval=0.1), "--trace")
        running.await_log("cannot listen on")
        for _ in range(2):
            seen = {name: len(mqtt.states(f"{name}/1/state")) for name in "ab"}
            wait_for(lambda seen=seen: all(len(mqtt.states(f"{name}/1/state")) > seen[name] + 8 for name in "ab"))
            usr.end.go_half_open()
    assert [{state["volume"] for state in mqtt.states(f"{name}/1/state")} for name in "ab"] == [{1}, {2}]
    assert (irz.end.calls, usr.end.calls > 1) == (1, True)
    assert [mqtt.state(f"{name}/state")["errors"]["bad_reply"] for name in "ab"] == [0, 0]
    assert "volume" in cli("read", "b", "--config", running.config_path).stdout  # through the agent
    assert running.stop() == 0
    assert_keeps_the_password(running.log)


def test_scan_keeps_to_one_modem_and_prints_a_configuration_that_works(modem, cli, tmp_path):
    lines = {imei: modem(counter, imei) for counter, imei in ((4242, IMEI), (7373, "860000000000002"))}

    def scan_once():
        """A probe's timeout is short, so on a busy machine a scan may find nothing."""
        result = cli("scan", lines[IMEI].port, "--addresses", "1", "--timeout", "0.3", "--trace")
        return result if "us800_4_at_1" in result.stdout else None

    scan = wait_for(scan_once)
    bus = tomllib.loads(scan.stdout)["buses"]["rs485"]
    assert (bus["heartbeat"], "Waiting up to 60 s" in scan.stderr) == (HEARTBEAT, True)

    path, recording = tmp_path / "scanned.toml", tmp_path / "frames.toml"
    text = scan.stdout.replace("# volume_weight = ?", "volume_weight = 1")
    path.write_text(text.replace('host = "localhost"', 'host = "127.0.0.1"\nport = 1'), encoding="utf-8")
    verify = cli("verify", "us800_4_at_1", "--config", path, "--output", recording, "--trace")
    assert str(lines[bus["greeting"]].meters[0].serial) in verify.stdout
    assert_keeps_the_password(scan.stdout, scan.stderr, verify.stdout, verify.stderr, recording.read_text())


def test_check_reads_all_that_simulate_dials_in_with(stack, cli, tmp_path, broker):
    command = [COMMAND, "simulate", "--dial", str(free_port())]
    simulator = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, encoding="utf-8"))
    stack.callback(simulator.kill)
    printed = "".join(iter(simulator.stdout.readline, "[meters.heating]\n")).replace("[meters.well]", "[meters.m]")
    settings = tomllib.loads(printed)
    settings["meters"]["sewer"] = {"bus": "sewer", "model": "echo"}
    result = cli("check", "--config", write_config(tmp_path, settings, broker.port))
    assert "ok    meter m:" in result.stdout
    assert "ok    meter sewer:" in result.stdout
    assert re.search(r"Waiting up to \d+ s for a modem", result.stderr)


def test_a_command_says_what_to_check_when_no_modem_comes(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("agent.cli.runner._MODEM_WAIT", 0.6)
    monkeypatch.setattr("agent.bus.modems.dial_in._CALL_IS_LIKELY", 0)
    bus = {"port": f"listen://127.0.0.1:{free_port()}", "greeting": f"{IMEI},PSW={PASSWORD}"}
    path = write_config(tmp_path, {"buses": {"far": bus}, "meters": {"m": us800_4()}, "commands": {"attempts": 1}})
    result = cli("read", "m", "--config", path)
    assert result.returncode == 1
    assert f'no modem has dialled in to {bus["port"]} "{IMEI},"' in result.stderr
    assert_keeps_the_password(result.stderr)
