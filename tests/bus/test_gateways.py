"""Gateways that are set up wrongly, or misbehave: a real ser2net, and sockets that play the others."""

import contextlib
import itertools
import logging
import os
import re
import shutil
import socket
import struct
import subprocess
import threading
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agent.bus.connector import Connector, open_port
from agent.bus.ports import rfc2217
from agent.bus.ports.gateway_probe import probes
from agent.bus.ports.port import connect as connect_to
from agent.errors import PortUnavailable
from agent.meters.registry import GATEWAY_PROBES
from agent.protocols.crc import crc16
from agent.settings import BusSettings
from agent.simulator.broker import free_port
from agent.simulator.echo import SimulatedEcho
from agent.simulator.us800_4 import SimulatedUs8004
from agent.util.descriptors import is_readable
from tests.bus.published import published
from tests.support.clocks import RunningClock
from tests.support.configs import config, dcon, echo, us800_4
from tests.support.memory_wire import MemoryWire
from tests.support.process import write_config
from tests.support.scripted import still
from tests.support.site import Site
from tests.support.waiting import wait_for

SER2NET = shutil.which("ser2net", path=f"{os.environ['PATH']}:/usr/sbin")
RFC2217, TELNET, RAW = "telnet(rfc2217),tcp", "telnet,tcp", "tcp"


def meter():
    return SimulatedUs8004(pipes=[still(0xFFFF)])  # Telnet doubles each FF.


def at(url, line):
    return SimpleNamespace(port=url, baud=9600, meters=line.meters)


def is_listening(number):
    """Look without connecting, which would take the gateway's one place."""
    with open("/proc/net/tcp") as table:
        return f":{number:04X} 00000000:0000 0A" in table.read()


@pytest.fixture
def ser2net(stack, tmp_path):
    if not SER2NET:
        pytest.skip("ser2net is not installed")

    files = itertools.count()

    def start(line, accepter):
        number, path = free_port(), tmp_path / f"ser2net{next(files)}.yaml"
        path.write_text(
            f"connection: &line\n  accepter: {accepter},127.0.0.1,{number}\n"
            f"  connector: serialdev,{line.port},9600n81,local\n"
        )
        process = stack.enter_context(
            subprocess.Popen([SER2NET, "-n", "-u", "-c", path, "-P", path.with_suffix(".pid")])
        )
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


@pytest.fixture
def by_hand(stack, make_settings):
    """Starts the service on real ports and in real time, with no broker and no thread."""
    quiet = {"homeassistant": {"discovery": False}}
    return lambda settings: stack.enter_context(Site(make_settings(settings | quiet), RunningClock(), open_port))


def volume_through(ask):
    """Read straight from the line, with none of the listening that a shared one would get."""
    return float(ask.meter.driver.read_channel(SimpleNamespace(ask=ask.meter.bus.line.exchange), 1).volume)


@pytest.mark.parametrize("options", ["", "?ign_set_control", "/?poll_modem&timeout=5&logging=debug"])
def test_ser2net_on_a_pseudo_terminal_works_with_or_without_options(real_wire, ser2net, connect, caplog, options):
    caplog.set_level(logging.INFO)
    line = real_wire(meter(), baud=9600, is_paced=False)
    ask = connect(at(f"rfc2217://127.0.0.1:{ser2net(line, RFC2217)}{options}", line), us800_4())
    for _ in range(2):
        wait_for(lambda: opens(ask.meter.bus.line))
        assert volume_through(ask) == 65.535
        ask.meter.bus.line.close()
    assert caplog.text.count("pseudo-terminal") == (0 if "ign_set_control" in options else 1)


def opens(line):
    """A gateway may be slow to answer, or to notice that its last client has left."""
    with contextlib.suppress(PortUnavailable):
        return line.open()


def test_a_gateway_whose_port_is_taken_fails_alone_and_recovers(real_wire, ser2net, by_hand, caplog):
    far = real_wire(SimulatedEcho(pipes=[still(0xFFFF)]), baud=9600, is_paced=False)
    number = ser2net(far, RFC2217)
    settings = config(real_wire(meter()), {"near": us800_4(bus="line"), "far": echo(bus="far")})
    settings["buses"]["far"] = {"port": f"rfc2217://127.0.0.1:{number}", "timeout": 10}
    with socket.create_connection(("127.0.0.1", number)):
        running = by_hand(settings)
        running.run_until(lambda: "in use by another client" in caplog.text and published(running, "near/1/state"))
    running.run_until(lambda: published(running, "far/1/state"))
    assert running.state("far/1")["volume"] == 65.535


@pytest.mark.parametrize(
    ("scheme", "accepter", "cause"),
    [
        ("socket", RFC2217, "is a Telnet port"),
        ("socket", TELNET, "is a Telnet port"),
        ("rfc2217", TELNET, "does not speak RFC 2217"),
        ("rfc2217", RAW, "does not speak RFC 2217"),
    ],
)
def test_the_wrong_scheme_is_named(real_wire, ser2net, cli, scheme, accepter, cause):
    port = f"{scheme}://127.0.0.1:{ser2net(real_wire(meter(), baud=9600), accepter)}?timeout=0.3"
    assert cause in cli("scan", port, "--addresses", "1", "--timeout", "0.05").stderr


def test_a_telnet_port_is_named_by_the_agent_and_check(real_wire, ser2net, by_hand, cli, caplog, tmp_path, no_broker):
    def settings():
        line = real_wire(meter(), baud=9600)
        gateway = at(f"socket://127.0.0.1:{ser2net(line, RFC2217)}", line)
        return config(gateway, {"m": us800_4()}, bus={"timeout": 0.05})  # No reply would be good, however late.

    by_hand(settings()).run_until(lambda: "is a Telnet port" in caplog.text)
    assert "is a Telnet port" in cli("check", "--config", write_config(tmp_path, settings(), no_broker)).stdout


def test_a_telnet_port_still_carries_the_frames_that_it_does_not_alter(real_wire, ser2net, connect):
    line = real_wire(SimulatedUs8004(address=1, dcon=True, pipes=[still(0xFFFF)]), baud=9600, is_paced=False)
    assert volume_through(connect(at(f"socket://127.0.0.1:{ser2net(line, TELNET)}", line), dcon(1))) == 65.535


def test_a_raw_port_that_is_taken_is_named(real_wire, ser2net, cli):
    line = real_wire(meter(), baud=9600)
    number = ser2net(line, RAW)
    with socket.create_connection(("127.0.0.1", number)) as other:
        other.sendall(b"?")
        wait_for(lambda: line.heard)
        result = cli("scan", f"socket://127.0.0.1:{number}")
    assert (result.returncode, "in use by another client" in result.stderr) == (1, True)


class ModbusTcpGateway(MemoryWire):
    """Passes on only Modbus TCP requests. It ignores any other bytes, or hangs up on them."""

    def __init__(self, hangs_up):
        super().__init__([meter()], is_gateway=True, is_paced=False)
        self._hangs_up = hangs_up

    def _hear(self, request, now):
        if len(request) < 8 or request[2:6] != struct.pack(">HH", 0, len(request) - 6):
            if self._hangs_up:
                self.hang_up()
        elif reply := self.meters[0].answer(request[6:] + crc16(request[6:])):
            self.send(request[:4] + struct.pack(">H", len(reply) - 2) + reply[:-2])


@pytest.mark.parametrize("hangs_up", [False, True])
def test_modbus_tcp_mode_is_named_by_the_agent_check_and_scan(site, cli_on, caplog, tmp_path, no_broker, hangs_up):
    gateway = ModbusTcpGateway(hangs_up)
    running = site(gateway, us800_4(), steps=False, interval=0.3)
    running.run_for(60)
    running.stop()
    path = write_config(tmp_path, config(gateway, {"m": us800_4()}), no_broker)
    check = cli_on([gateway], "check", "--config", path)
    scan = cli_on([gateway], "scan", gateway.port, "--addresses", "2,1")
    for text in (caplog.text, check.stdout, scan.stderr):
        assert "Modbus TCP mode" in text
        assert "A and B" not in text


def test_a_transparent_gateway_that_echoes_is_not_blamed(wire, connect):
    line = wire(meter(), is_gateway=True, echoes=True)
    assert connect(line, us800_4()).meter.bus.line.diagnose(1, reads=GATEWAY_PROBES) is None
    assert [heard.request for heard in line.heard] == probes([1], GATEWAY_PROBES)


def test_no_probe_is_a_command_to_any_meter():
    for probe in probes(range(256), GATEWAY_PROBES):
        assert not re.search(rb"\xaa(?![\x01-\x03])", probe)
        assert (probe[1], len(probe) < 11 or probe[0] != 0x23) == (3, True)
        assert not any(crc16(probe[: end - 2]) == probe[end - 2 : end] for end in range(4, len(probe) + 1))


def test_nonsense_from_an_rfc2217_gateway_is_skipped(server, connect):
    simulated = meter()

    def serve(client):
        decoder = rfc2217.TelnetDecoder()
        client.sendall(b"\xff\xf0\xff\xfd\x2c\xff\xfb\x55")
        while chunk := client.recv(300):
            request, commands = decoder.feed(chunk)
            for verb, body in commands:
                if verb == rfc2217.SUBNEGOTIATION:
                    client.sendall(rfc2217.TelnetCommand(verb, bytes([body[0], body[1] + 100]) + body[2:]).encode())
            reply = (request and simulated.answer(request)) or b""
            client.sendall(rfc2217.escape(reply[:4]) + b"\xff\xf0\xff\xfa\xff\xf0\xff\xf1" + rfc2217.escape(reply[4:]))

    gateway = SimpleNamespace(port=f"rfc2217://127.0.0.1:{server(serve)}?timeout=60", baud=9600, meters=[simulated])
    assert volume_through(connect(gateway, us800_4())) == 65.535


@pytest.mark.parametrize("is_silent", [False, True], ids=["it says so", "it confirms nothing else"])
def test_a_gateway_that_keeps_its_own_baud_rate_is_named(server, monkeypatch, is_silent):
    agreement, baud_19200 = "fffd2c", "fffa2c6500004b00fff0"
    the_rest = "" if is_silent else "fffa2c6608fff0" + "fffa2c6701fff0" + "fffa2c6801fff0"

    def serve(client):
        client.sendall(bytes.fromhex(agreement + baud_19200 + the_rest))
        while client.recv(300):
            pass

    def connect_and_await_answer(url):
        """Keep a slow machine from passing for a gateway that does not speak RFC 2217."""
        connection = connect_to(url)
        wait_for(lambda: is_readable(connection.fileno(), 0))
        return connection

    monkeypatch.setattr(rfc2217, "connect", connect_and_await_answer)
    settings = BusSettings(port=f"rfc2217://127.0.0.1:{server(serve)}?timeout={0.2 if is_silent else 60}")
    with pytest.raises(PortUnavailable, match="confirm 9600"):
        open_port(settings)


@given(st.lists(st.sampled_from(b"\xff\xff\xff\xfa\xf0\xfb\x2c\x01")).map(bytes))
def test_telnet_reads_any_bytes_alike_whole_and_one_by_one(stream):
    decoder = rfc2217.TelnetDecoder()
    pieces = [decoder.feed(bytes([byte])) for byte in stream]
    joined = b"".join(data for data, _ in pieces), [command for _, commands in pieces for command in commands]
    assert joined == rfc2217.TelnetDecoder().feed(stream)
    assert rfc2217.TelnetDecoder().feed(rfc2217.escape(stream)) == (stream, [])


def test_verify_holds_the_bus_while_it_probes_a_silent_gateway(wire, connect, monkeypatch):
    line, held = wire(SimulatedUs8004(pipes=[], is_dead=True), is_gateway=True), []
    ask = connect(line, us800_4(), commands={"attempts": 1})
    monkeypatch.setattr(Connector, "_probe", lambda *arguments: held.append(ask.meter.bus.lock._taken))
    assert (ask("verify")["trusted"], held) == (False, [True])
