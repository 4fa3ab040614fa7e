import re
import time
import tomllib

import pytest

from agent.cli.main import main
from agent.protocols.crc import crc16
from agent.simulator.echo import SimulatedEcho
from agent.simulator.us800 import SimulatedUs800
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe
from tests.support.clocks import RunningClock
from tests.support.process import run_command


def pipes(count):
    return [Pipe(0, jumps=[(0, 4242 + channel)]) for channel in range(count)]


def found(result):
    return [
        (meter["model"], meter["protocol"], meter.get("address"))
        for meter in tomllib.loads(result.stdout)["meters"].values()
    ]


def assert_harmless(line):
    sent = b"".join(heard.request for heard in line.heard)
    assert not re.search(rb"\xaa(?![\x01-\x03])", sent)
    assert {h.request[1] for h in line.heard if crc16(h.request[:-2]) == h.request[-2:]} <= {3, 101, 102}


@pytest.mark.parametrize("echoes", [pytest.param(False, marks=pytest.mark.slow), True])
def test_it_finds_and_tells_apart_every_model_and_guesses_no_weight(real_wire, tmp_path, echoes):
    line = real_wire(
        SimulatedUs800(address=0, pipes=pipes(2), swaps_crc=True),
        SimulatedUs8004(address=16, pipes=pipes(4)),
        SimulatedUs8004(address=3, pipes=pipes(4), dcon=True),
        SimulatedEcho(address=7, pipes=pipes(1), over_modbus=True),
        baud=9600,
        echoes=echoes,
    )
    result = run_command("scan", line.port)
    assert found(result) == [
        ("us800-4", "dcon", 3),
        ("echo", "modbus", 7),
        ("us800-4", "modbus", 16),
        ("us800", "modbus", 0),
    ]
    assert result.stdout.count("raw counter 4243") == 3
    assert_harmless(line)

    path = tmp_path / "scanned.toml"
    path.write_text(result.stdout, encoding="utf-8")
    assert run_command("check", "--offline", "--config", path).stderr.count("volume_weight: is missing") == 10
    path.write_text(result.stdout.replace("# volume_weight = ?", "volume_weight = 0.01"), encoding="utf-8")
    assert "42.45" in run_command("read", "--config", path).stdout


def weights(text):
    meters = tomllib.loads(text)["meters"].values()
    return [[channel.get("volume_weight") for channel in meter["channels"].values()] for meter in meters]


@pytest.mark.slow
def test_weights_are_measured_where_water_runs(real_wire):
    line = real_wire(
        SimulatedUs800(address=1, pipes=[Pipe(12, 2, 0.01), Pipe(-200, 0, 0.1)]),
        SimulatedUs8004(address=2, pipes=[Pipe(3, 1, 0.001), Pipe(4000, 0, 1), *pipes(2)], dcon=True),
        baud=9600,
    )
    result = run_command("scan", line.port, "--addresses", "1,2", "--baud", 9600)
    assert weights(result.stdout) == [[0.01, 0.1], [0.001, 1, None, None]]
    assert result.stdout.count("# measured") == 4
    assert "fill in each missing volume_weight" in result.stderr
    assert_harmless(line)


@pytest.mark.parametrize("is_by_end", [False, True])
@pytest.mark.parametrize("is_closing", [False, True])
def test_an_archive_gives_weights_outright(real_wire, capsys, is_by_end, is_closing):
    meter = SimulatedUs8004(
        clock=RunningClock(),
        pipes=[Pipe(18, 14, 0.001), Pipe(-7, 3, 0.1), Pipe(0.3, 0.1, 1), Pipe(0.1, 0, 10)],
        increases_named_by_end=is_by_end,
        closing_counters_under_start=is_closing,
        archived_ticks_per_hour=60,
    )
    line = real_wire(meter, baud=9600, is_paced=False)
    assert main(["scan", line.port, "--addresses", "1", "--baud", "9600"]) == 0
    printed = capsys.readouterr()
    assert weights(printed.out) == [[0.001, 0.1, 1, 10]]
    assert "while the water runs" not in printed.err
    assert (meter.asked_beyond_archive, meter.clock_writes) == (0, [])
    assert_harmless(line)


def test_a_counter_that_fits_no_power_of_ten_gets_no_weight(real_wire, monkeypatch, capsys):
    monkeypatch.setattr("agent.cli.scan.scanner._WEIGHING_SECONDS", 5)
    monkeypatch.setattr("agent.polling.weighing._PAUSE", 0.05)
    monkeypatch.setattr("agent.polling.weighing._LEAST_SECONDS", 1)
    meter = SimulatedUs8004(pipes=[Pipe(300, 10, 0.003), Pipe(300, 10, 0.001)], installed=time.time() - 60)
    assert main(["scan", real_wire(meter, baud=9600, is_paced=False).port, "--addresses", "1", "--baud", "9600"]) == 0
    assert weights(capsys.readouterr().out) == [[None, 0.001]]


def test_it_goes_on_to_other_baud_rates(real_wire):
    result = run_command("scan", real_wire(SimulatedUs8004(pipes=pipes(4)), baud=4800).port, "--addresses", "1")
    assert tomllib.loads(result.stdout)["buses"]["rs485"]["baud"] == 4800


def test_a_point_to_point_echo_hears_nothing_else(real_wire):
    line = real_wire(SimulatedEcho(pipes=pipes(1)), baud=9600)
    assert found(run_command("scan", line.port, "--baud", 19200)) == [("echo", "direct", None)]
    assert {heard.request for heard in line.heard} == {b"\xaa\1", b"\xaa\2"}


def test_no_probe_of_any_address_could_write_to_an_echo(real_wire, monkeypatch, capsys):
    monkeypatch.setattr("agent.cli.scan.scanner.FRAME_SILENCE", 0)
    monkeypatch.setattr("agent.protocols.modbus.frame_gap", lambda *_: 0)
    line = real_wire(
        *(SimulatedUs8004(address=address, pipes=pipes(4)) for address in range(0, 256, 2)), baud=9600, is_paced=False
    )
    assert main(["scan", line.port, "--all", "--baud", "9600", "--timeout", "0.02"]) == 0
    assert_harmless(line)
    assert capsys.readouterr().out.count("raw counter") > 400


def test_an_empty_line_names_what_to_try(real_wire):
    result = run_command("scan", real_wire(baud=9600).port, "--addresses", "1", "--baud", 9600)
    assert (result.returncode, result.stdout) == (1, "")
    assert "swapping A and B" in result.stderr
