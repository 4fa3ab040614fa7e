"""Real pseudo-terminals and sockets: each kind carries a reading, and a port that cannot says why."""

import contextlib
import fcntl
import os
import socket
import sys
import termios
import threading
from types import SimpleNamespace
from unittest import mock

import pytest
import serial
import serial.rfc2217

from agent.bus.connector import open_port
from agent.bus.ports.diagnosis import explain_open_error, host_suspects
from agent.errors import PortHeld, PortUnavailable
from agent.settings import BusSettings
from agent.simulator.ends import Gateway
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe
from tests.support.configs import us800_4
from tests.support.scripted import Transcript, still
from tests.support.waiting import wait_for

CHANNELS = (1, 2, 3)


def make_meter():
    return SimulatedUs8004(pipes=[still(5000), still(-6000), Pipe(12.5)])


def assert_true_values(ask):
    """Read each channel straight from the line, with none of the listening that a shared one would get."""
    link = SimpleNamespace(ask=ask.meter.bus.line.exchange)
    first, second, third = (ask.meter.driver.read_channel(link, channel) for channel in CHANNELS)
    assert (first.volume, second.volume, third.flow) == (5, -6, 12.5)


def test_a_pseudo_terminal(real_wire, connect):
    first, second, third = connect(real_wire(make_meter()), us800_4(1, CHANNELS))("read")["channels"]
    assert (first["volume"], second["volume"], third["flow"]) == (5, -6, 12.5)


def test_a_gateway_is_connected_to_again_when_it_has_hung_up(real_wire, connect):
    line = real_wire(make_meter(), end=Gateway())
    ask = connect(line, us800_4(1, CHANNELS))
    assert_true_values(ask)
    with socket.create_connection(("127.0.0.1", int(line.port.rpartition(":")[2]))):  # It has room for one client.
        wait_for(lambda: not ask.meter.bus.line.listen() and not ask.meter.bus.line.is_open)
        assert_true_values(ask)
    assert ask.meter.bus.line.connections == 2


@pytest.mark.filterwarnings("ignore::DeprecationWarning:serial")
def test_an_rfc2217_gateway(real_wire, connect, stack):
    meter = make_meter()
    far_end = stack.enter_context(serial.serial_for_url(real_wire(meter, end=Gateway()).port, timeout=0.005))
    listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))

    def serve():
        with listener.accept()[0] as client, contextlib.suppress(OSError, AttributeError):
            manager = serial.rfc2217.PortManager(far_end, SimpleNamespace(write=client.sendall))
            client.settimeout(0.005)
            while True:
                with contextlib.suppress(TimeoutError):
                    if not (chunk := client.recv(100)):
                        return
                    far_end.write(b"".join(manager.filter(chunk)))
                client.sendall(b"".join(manager.escape(far_end.read(100))))

    threading.Thread(target=serve, daemon=True).start()
    gateway = SimpleNamespace(
        port=f"rfc2217://127.0.0.1:{listener.getsockname()[1]}?timeout=60", baud=19200, meters=[meter]
    )
    assert_true_values(connect(gateway, us800_4(1, CHANNELS)))
    assert far_end.baudrate == 19200


@pytest.mark.parametrize("direction", ["kernel", "rts"])
def test_a_direction_control_that_the_port_lacks_is_named(real_wire, connect, direction):
    ask = connect(real_wire(Transcript(frames={})), us800_4(), bus={"direction": direction}, commands={"attempts": 1})
    with pytest.raises(PortUnavailable, match=f'direction = "{direction}" does not work'):
        ask("read")


def test_rts_is_raised_only_while_sending(real_wire, connect, monkeypatch):
    levels = []  # A pseudo-terminal has no RTS line to look at.
    monkeypatch.setattr(serial.Serial, "_update_rts_state", lambda port: levels.append(port.rts))
    connect(real_wire(make_meter()), us800_4(), bus={"direction": "rts"})("read_clock")
    assert levels[-3:] == [False, True, False]


def test_rts_is_released_by_the_frames_own_time(real_wire, monkeypatch):
    line, events = real_wire(baud=9600), []
    settings = BusSettings(port=line.port, direction="rts", stop_bits=2)
    monkeypatch.setattr(serial.Serial, "_update_rts_state", lambda port: events.append(port.rts))
    monkeypatch.setattr(termios, "tcdrain", lambda _: events.append("tcdrain"))
    monkeypatch.setattr("agent.bus.ports.port.time", SimpleNamespace(sleep=events.append))
    with contextlib.closing(open_port(settings)) as port:
        port.write(bytes(8))
    assert events[-3:] == [True, pytest.approx(8.5 * 11 / 9600), False]


def test_a_gpio_pin_is_raised_only_while_sending(real_wire, connect, monkeypatch):
    gpiod = mock.MagicMock()
    monkeypatch.setitem(sys.modules, "gpiod", gpiod)
    monkeypatch.setitem(sys.modules, "gpiod.line", gpiod.line)
    connect(real_wire(make_meter()), us800_4(), bus={"direction": "gpio", "gpio_pin": 4})("read_clock")
    changes = [call.args for call in gpiod.request_lines().set_value.call_args_list]
    assert changes == [(4, gpiod.line.Value.ACTIVE), (4, gpiod.line.Value.INACTIVE)]


def test_a_port_that_another_program_has_locked(real_wire, connect):
    line = real_wire(Transcript(frames={}))
    with serial.Serial(line.port, exclusive=True), pytest.raises(PortHeld, match="Stop that program"):
        connect(line, us800_4())("read")


def test_a_port_without_permission_names_the_group():
    assert "usermod -aG dialout" in str(explain_open_error("/dev/ttyNone", PermissionError(13, "denied")))


def test_the_serial_console_the_pi_5s_debug_port_and_other_readers_are_named(tmp_path):
    device, proc = tmp_path / "ttyAMA10", tmp_path / "proc"
    (tmp_path / "serial0").symlink_to(device)
    (proc / "1/fd").mkdir(parents=True)
    (proc / "1/fd/3").symlink_to(device)
    (proc / "1/comm").write_text("agetty\n")
    (proc / "consoles").write_text("ttyAMA10             -W- (EC p a)  204:74\n")
    pi_5, console, reader = host_suspects(str(tmp_path / "serial0"), proc)
    assert "/dev/ttyAMA0" in pi_5
    assert "raspi-config" in console
    assert "agetty (process 1)" in reader
    assert host_suspects(str(tmp_path / "ttyUSB0"), proc) == []


@pytest.mark.parametrize("is_remote", [False, True])
def test_a_closed_port_leaves_alone_the_file_that_gets_its_descriptor(real_wire, stack, tmp_path, is_remote):
    line = real_wire(make_meter(), end=Gateway() if is_remote else None)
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
