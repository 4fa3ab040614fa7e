"""Gateways that are set up wrongly, or misbehave: a real ser2net, and sockets that play the others."""

import contextlib
import fcntl
import logging
import os
import re
import shutil
import socket
import struct
import subprocess
import termios
import threading
from types import SimpleNamespace

import pytest
import serial
from hypothesis import given
from hypothesis import strategies as st

from agent.bus.connector import Connector, open_port
from agent.bus.ports import rfc2217
from agent.bus.ports.diagnosis import probes
from agent.cli.main import main
from agent.errors import PortUnavailable
from agent.protocols.crc import crc16
from agent.settings import BusSettings
from agent.simulator.broker import free_port
from agent.simulator.ends import Gateway
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe
from tests.support.configs import config, dcon, us800_4
from tests.support.process import run_command, write_config
from tests.support.waiting import wait_for

SER2NET = shutil.which("ser2net", path=f"{os.environ['PATH']}:/usr/sbin")
RFC2217, TELNET, RAW = "telnet(rfc2217),tcp", "telnet,tcp", "tcp"


def meter():
    return SimulatedUs8004(pipes=[Pipe(0, jumps=[(0, 0xFFFF)])])  # Telnet doubles each FF


def at(url, line):
    return SimpleNamespace(port=url, baud=9600, meters=line.meters)


def is_listening(number):
    """Without connecting, which would take the gateway's one place."""
    with open("/proc/net/tcp") as table:
        return f":{number:04X} 00000000:0000 0A" in table.read()


@pytest.fixture
def ser2net(stack, tmp_path):
    if not SER2NET:
        pytest.skip("ser2net is not installed")

    def start(line, accepter):
        number, path = free_port(), tmp_path / "ser2net.yaml"
        path.write_text(
            f"connection: &line\n  accepter: {accepter},127.0.0.1,{number}\n"
            f"  connector: serialdev,{line.port},9600n81,local\n"
        )
        process = stack.enter_context(subprocess.Popen([SER2NET, "-n", "-u", "-c", path, "-P", tmp_path / "pid"]))
        stack.callback(process.kill)
        wait_for(lambda: is_listening(number))
        return number

    return start


@pytest.fixture
def server(stack):
    """Gives a port whose clients are served, one at a time, by a function."""

    def start(serve):
        listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        stack.callback(listener.shutdown, socket.SHUT_RDWR)

        def accept():
            with contextlib.suppress(OSError):
                while True:
                    with listener.accept()[0] as client, contextlib.suppress(OSError):
                        serve(client)

        threading.Thread(target=accept, daemon=True).start()
        return listener.getsockname()[1]

    return start


@pytest.mark.parametrize("options", ["", "?ign_set_control", "/?poll_modem&timeout=5&logging=debug"])
def test_ser2net_on_a_pseudo_terminal_works_with_or_without_options(real_wire, ser2net, connect, caplog, options):
    caplog.set_level(logging.INFO)
    line = real_wire(meter(), baud=9600)
    ask = connect(at(f"rfc2217://127.0.0.1:{ser2net(line, RFC2217)}{options}", line), us800_4())
    assert ask("read")["channels"][0]["volume"] == 65.535
    assert ("pseudo-terminal" in caplog.text) == ("ign_set_control" not in options)


def test_a_gateway_whose_port_is_taken_fails_alone_and_recovers(real_wire, ser2net, agent, mqtt):
    far, near = real_wire(meter(), baud=9600), real_wire(SimulatedUs8004(pipes=[Pipe(1)], serial=7))
    number = ser2net(far, RFC2217)
    settings = config(near, {"near": us800_4(bus="line"), "far": us800_4(bus="far")})
    settings["buses"]["far"] = {"port": f"rfc2217://127.0.0.1:{number}"}
    with socket.create_connection(("127.0.0.1", number)):
        agent(settings).await_log("in use by another client")
        assert mqtt.state("near/1/state")
    assert mqtt.state("far/1/state")["volume"] == 65.535


@pytest.mark.parametrize(
    ("scheme", "accepter", "cause"),
    [
        ("socket", RFC2217, "is a Telnet port"),
        ("socket", TELNET, "is a Telnet port"),
        ("rfc2217", TELNET, "does not speak RFC 2217"),
        ("rfc2217", RAW, "does not speak RFC 2217"),
    ],
)
def test_the_wrong_scheme_is_named(real_wire, ser2net, capsys, scheme, accepter, cause):
    port = f"{scheme}://127.0.0.1:{ser2net(real_wire(meter(), baud=9600), accepter)}?timeout=1"
    main(["scan", port, "--addresses", "1"])
    assert cause in capsys.readouterr().err


def test_a_telnet_port_is_named_by_the_agent_and_check(real_wire, ser2net, agent, tmp_path):
    line = real_wire(meter(), baud=9600)
    settings = config(at(f"socket://127.0.0.1:{ser2net(line, RFC2217)}", line), {"m": us800_4()})
    running = agent(settings)
    running.await_log("is a Telnet port")
    running.kill()
    check = run_command("check", "--config", write_config(tmp_path, settings))
    assert "is a Telnet port" in check.stdout


def test_a_telnet_port_still_carries_the_frames_that_it_does_not_alter(real_wire, ser2net, agent, mqtt):
    line = real_wire(SimulatedUs8004(address=1, dcon=True, pipes=[Pipe(0, jumps=[(0, 0xFFFF)])]), baud=9600)
    agent(config(at(f"socket://127.0.0.1:{ser2net(line, TELNET)}", line), {"m": dcon(1)}))
    assert mqtt.state("m/1/state")["volume"] == 65.535


def test_a_raw_port_that_is_taken_is_named(real_wire, ser2net, capsys):
    number = ser2net(real_wire(meter(), baud=9600), RAW)
    with socket.create_connection(("127.0.0.1", number)):
        assert main(["scan", f"socket://127.0.0.1:{number}"]) == 1
    assert "in use by another client" in capsys.readouterr().err


def modbus_tcp(*, hangs_up):
    def serve(client):
        while request := client.recv(300):
            if len(request) < 8 or request[2:6] != struct.pack(">HH", 0, len(request) - 6):
                if hangs_up:
                    return
            elif reply := meter().answer(request[6:] + crc16(request[6:])):
                client.sendall(request[:4] + struct.pack(">H", len(reply) - 2) + reply[:-2])

    return serve


@pytest.mark.parametrize("hangs_up", [False, True])
def test_modbus_tcp_mode_is_named_by_the_agent_check_and_scan(server, agent, tmp_path, hangs_up):
    gateway = SimpleNamespace(port=f"socket://127.0.0.1:{server(modbus_tcp(hangs_up=hangs_up))}", baud=9600)
    settings = config(gateway, {"m": us800_4()}, bus={"timeout": 0.05})
    running = agent(settings)
    running.await_log("Modbus TCP mode")
    running.kill()
    check = run_command("check", "--config", write_config(tmp_path, settings))
    scan = run_command("scan", gateway.port, "--addresses", "2,1", "--timeout", "0.05")
    for text in (running.log, check.stdout, scan.stderr):
        assert "Modbus TCP mode" in text
        assert "A and B" not in text


def test_a_transparent_gateway_that_echoes_is_not_blamed(real_wire, stack):
    line = real_wire(meter(), end=Gateway(), echoes=True)
    connector = stack.enter_context(contextlib.closing(Connector(BusSettings(port=line.port))))
    assert connector.diagnose(1) is None
    assert [heard.request for heard in line.heard] == probes([1])


def test_no_probe_is_a_command_to_any_meter():
    for probe in probes(range(256)):
        assert not re.search(rb"\xaa(?![\x01-\x03])", probe)
        assert (probe[1], len(probe) < 11 or probe[0] != 0x23) == (3, True)
        assert not any(crc16(probe[: end - 2]) == probe[end - 2 : end] for end in range(4, len(probe) + 1))


def test_nonsense_from_an_rfc2217_gateway_is_skipped(server, connect):
    simulated = meter()

    def serve(client):
        decoder = rfc2217.Decoder()
        client.sendall(b"\xff\xf0\xff\xfd\x2c\xff\xfb\x55")
        while chunk := client.recv(300):
            request, commands = decoder.feed(chunk)
            for verb, body in commands:
                if verb == rfc2217.SUBNEGOTIATION:
                    client.sendall(rfc2217.Command(verb, bytes([body[0], body[1] + 100]) + body[2:]).encode())
            reply = (request and simulated.answer(request)) or b""
            client.sendall(rfc2217.escape(reply[:4]) + b"\xff\xf0\xff\xfa\xff\xf0\xff\xf1" + rfc2217.escape(reply[4:]))

    gateway = SimpleNamespace(port=f"rfc2217://127.0.0.1:{server(serve)}", baud=9600, meters=[simulated])
    assert connect(gateway, us800_4())("read")["channels"][0]["volume"] == 65.535


def test_a_gateway_that_keeps_its_own_baud_rate_is_named(server):
    def serve(client):
        client.sendall(bytes.fromhex("fffd2c" + "fffa2c6500004b00fff0"))
        while client.recv(300):
            pass

    settings = BusSettings(port=f"rfc2217://127.0.0.1:{server(serve)}?timeout=0.5")
    with contextlib.closing(Connector(settings)) as connector, pytest.raises(PortUnavailable, match="confirm 9600"):
        connector.open()


@given(st.lists(st.sampled_from(b"\xff\xff\xff\xfa\xf0\xfb\x2c\x01")).map(bytes))
def test_telnet_reads_any_bytes_alike_whole_and_one_by_one(stream):
    decoder = rfc2217.Decoder()
    pieces = [decoder.feed(bytes([byte])) for byte in stream]
    joined = b"".join(data for data, _ in pieces), [command for _, commands in pieces for command in commands]
    assert joined == rfc2217.Decoder().feed(stream)
    assert rfc2217.Decoder().feed(rfc2217.escape(stream)) == (stream, [])


def test_rts_is_released_by_the_frames_own_time(real_wire, monkeypatch):
    line, events = real_wire(baud=9600), []
    settings = BusSettings(port=line.port, direction="rts", stop_bits=2)
    monkeypatch.setattr(serial.Serial, "_update_rts_state", lambda port: events.append(port.rts))
    monkeypatch.setattr(termios, "tcdrain", lambda _: events.append("tcdrain"))
    monkeypatch.setattr("agent.bus.ports.port.time", SimpleNamespace(sleep=events.append))
    with contextlib.closing(Connector(settings)) as connector:
        connector.open().write(bytes(8))
    assert events[-3:] == [True, pytest.approx(8.5 * 11 / 9600), False]


def test_verify_holds_the_bus_while_it_probes_a_silent_gateway(wire, connect, monkeypatch):
    line, held = wire(SimulatedUs8004(pipes=[], is_dead=True), end=Gateway()), []
    ask = connect(line, us800_4(), commands={"attempts": 1})
    monkeypatch.setattr(Connector, "_probe", lambda *arguments: held.append(ask.meter.bus.lock._taken))
    assert (ask("verify")["trusted"], held) == (False, [True])


@pytest.mark.parametrize("is_remote", [False, True])
def test_a_closed_port_leaves_alone_the_file_that_gets_its_descriptor(wire, stack, tmp_path, is_remote):
    line = wire(meter(), **({"end": Gateway()} if is_remote else {}))
    other = stack.enter_context((tmp_path / "other").open("w+b"))
    port = open_port(BusSettings(port=line.port))
    number = port._descriptor
    port.close()
    stack.callback(os.close, reused := fcntl.fcntl(other, fcntl.F_DUPFD, number))
    with pytest.raises(PortUnavailable):
        port.write(b"frame")
    with pytest.raises(PortUnavailable):
        port.read(0)
    assert os.fstat(reused).st_size == 0
