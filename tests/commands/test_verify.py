import json
import math
import re
import struct
import subprocess

import pytest

from agent.cli.main import main
from agent.periods import HOUR
from agent.simulator.echo import SimulatedEcho
from agent.simulator.us800 import SimulatedUs800
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe
from tests.support.clocks import MovableClock, RunningClock
from tests.support.configs import config, dcon, echo, us800, us800_4
from tests.support.process import COMMAND, run_in_process, write_config
from tests.support.scripted import still

HANDLED, DIFFERS, OPEN = "differs, and is handled", "differs", "can't tell yet"


def unconfirmed(data):
    return {row["assumption"]: row["verdict"] for row in data["rows"] if row["verdict"] != "confirmed"}


def verdict(data, words):
    (row,) = (row for row in data["rows"] if words in row["assumption"])
    return row["verdict"]


def well(**firmware):
    return SimulatedUs8004(**{"clock": MovableClock(), "pipes": [Pipe(18, 14)]} | firmware)


@pytest.fixture
def simulate(stack, tmp_path):
    """Starts the command, and gives the configuration that it prints, with a timeout for the busiest machine."""

    def start(*options):
        path, command = tmp_path / "simulated.toml", [COMMAND, "simulate", "--seconds", "3600", *options]
        with path.open("wb") as printed:
            simulator = stack.enter_context(subprocess.Popen(command, stdout=printed, stderr=subprocess.PIPE))
        stack.callback(simulator.terminate)
        assert b"Simulating" in simulator.stderr.readline()
        text, buses = re.subn(r"(?m)^\[buses\..*\n", r"\g<0>timeout = 10\n", path.read_text(encoding="utf-8"))
        assert buses
        path.write_text(text, encoding="utf-8")
        return path

    return start


@pytest.mark.parametrize("junk", ["zeros", "silence"])
@pytest.mark.parametrize("unit", [10_000, 60])
@pytest.mark.parametrize("is_closing", [False, True])
@pytest.mark.parametrize("is_by_end", [False, True])
def test_it_tells_every_mix_of_firmwares_apart(wire, connect, is_by_end, is_closing, unit, junk):
    meter = well(
        increases_named_by_end=is_by_end,
        closing_counters_under_start=is_closing,
        archived_ticks_per_hour=unit,
        junk=junk,
        installed=1_750_000_000,
    )
    data = connect(wire(meter), us800_4())("verify")
    odd = {"names an": is_by_end, "gives the counters": is_closing, "counts time": unit == 60}
    odd["that it lacks"] = junk == "silence"
    for row in data["rows"]:
        is_odd = any(is_so and words in row["assumption"] for words, is_so in odd.items())
        assert row["verdict"] == (HANDLED if is_odd else "confirmed"), row
    assert (data["trusted"], len(data["rows"])) == (True, 15)
    assert (meter.clock_writes, meter.asked_beyond_archive) == ([], 0)


def test_the_simulate_command_can_be_those_firmwares(simulate):
    options = ["--named-by-end", "--closing-counters", "--time-unit", "60", "--lacking", "ones", "--age", "200"]
    result = run_in_process("verify", "well", "--config", simulate(*options, "--baud", "115200"))
    assert result.returncode == 0
    for words in ("by the period's end", "closing counters under its start", "60 to the hour", "it gives all ones"):
        assert words in result.stdout


def test_a_new_meter_with_no_water_leaves_things_open(wire, connect):
    meter = well(pipes=[still(5)], junk="ones")
    meter.installed = meter.clock.now() - 0.1 * HOUR
    data = connect(wire(meter), us800_4())("verify")
    assert set(unconfirmed(data).values()) == {OPEN}
    assert (len(unconfirmed(data)), data["trusted"]) == (11, True)
    assert "it gives all ones" in json.dumps(data)


def test_an_unknown_unit_of_time_differs(wire, connect):
    data = connect(wire(well(archived_ticks_per_hour=250, pipes=[still(5)])), us800_4())("verify")
    assert (verdict(data, "hourly archive gives"), data["trusted"]) == (DIFFERS, False)


def test_increases_that_fit_no_period_differ(wire, connect):
    meter = well()
    meter.counts = lambda channel, at: 2 * meter.metered(channel, at)
    meter.pipes[0].flow = lambda at: 0.0
    assert verdict(connect(wire(meter), us800_4())("verify"), "hourly archive names") == DIFFERS


def test_a_slow_meter_and_a_lossy_line_are_handled(wire, connect):
    line = wire(SimulatedEcho(pipes=[Pipe(9, 1, 0.01)], lag=0.7))
    assert verdict(connect(line, echo(), bus={"timeout": None})("verify"), "in time") == HANDLED
    line = wire(SimulatedEcho(pipes=[Pipe(9, 1, 0.01)]))
    line.faults.script = ["flip"]
    assert unconfirmed(connect(line, echo())("verify")) == {"It answers every request": HANDLED}


def test_it_ends_when_its_time_is_up(wire, connect):
    data = connect(wire(well(lag=4)), us800_4(), bus={"timeout": 10})("verify")
    assert (verdict(data, "monthly archive names"), data["trusted"], len(data["channels"])) == (OPEN, True, 1)


@pytest.mark.parametrize(("swaps_crc", "expected"), [(False, "confirmed"), (True, HANDLED)])
def test_a_us800s_checksum_and_sign(wire, connect, swaps_crc, expected):
    meter = SimulatedUs800(address=2, pipes=[Pipe(-0.1)], swaps_crc=swaps_crc)
    data = connect(wire(meter), us800())("verify")
    assert (verdict(data, "checksum"), verdict(data, "signed")) == (expected, "confirmed")


def test_a_us800_4_that_is_taken_for_a_us800_differs(wire, connect):
    assert verdict(connect(wire(well(address=2, pipes=[still(5)])), us800())("verify"), "no US800-4") == DIFFERS


@pytest.mark.parametrize(("pace", "expected"), [(1, "confirmed"), (0.36, DIFFERS), (0, OPEN)])
def test_the_unit_of_dcon_times(wire, connect, pace, expected):
    meter = well(address=3, dcon=True, pipes=[still(5)])
    meter.powered_hours = lambda at: 1 + pace * (at - meter.installed) / HOUR
    assert verdict(connect(wire(meter), dcon())("verify"), "times count") == expected


@pytest.mark.parametrize(("is_strict", "expected"), [(False, "confirmed"), (True, HANDLED)])
def test_an_echos_longest_page(wire, connect, is_strict, expected):
    meter = SimulatedEcho(address=4, pipes=[Pipe(9, 1, 0.01)], over_modbus=True, keeps_to_256_bytes=is_strict)
    data = connect(wire(meter), echo(4))("verify")
    assert (verdict(data, "36 daily rows"), data["trusted"], meter.harmful) == (expected, True, [])


def test_an_echos_maximum_in_another_unit_differs(wire, connect):
    meter = SimulatedEcho(pipes=[Pipe(55, 1, 0.1)])
    usual = meter._data
    meter._data = lambda command, *page: struct.pack("<ffB", 0.5, 180, 2) if command == 3 else usual(command, *page)
    assert unconfirmed(connect(wire(meter), echo())("verify")) == {"Its maximum flow is in m³/s": DIFFERS}


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        (struct.pack("<f", 1.2) + bytes.fromhex("12150626"), {}),
        (struct.pack("<I", 1200) + bytes.fromhex("12150626"), {"floats": DIFFERS}),
        (struct.pack("<f", math.pi) + bytes.fromhex("12150600"), {"hourly rows": DIFFERS}),
        (b"", {"floats": OPEN, "hourly rows": OPEN}),
    ],
)
def test_a_level_meters_archive(wire, connect, row, expected):
    data = connect(wire(SimulatedEcho(pipes=[Pipe(60)], is_level_meter=True, tables={4: row})), echo())("verify")
    assert {words: verdict(data, words) for words in expected} == expected
    assert len(unconfirmed(data)) == len(expected)


def test_a_wrong_weight_fails_beside_the_service_and_the_recording_tells_the_same(
    real_wire, agent, mqtt, simulate, tmp_path
):
    line = real_wire(SimulatedUs8004(pipes=[Pipe(18, 14)], increases_named_by_end=True))
    secrets = {"mqtt": {"username": "operator", "password": "hunter2"}}
    running = agent(config(line, {"well": us800_4(weight=0.01, name="Скважина")}, **secrets))
    mqtt.state("well/1/state")
    path = tmp_path / "well.txt"
    live = run_in_process("verify", "well", "--config", running.config_path, "--output", path)
    assert live.returncode == 1
    assert "Set volume_weight = 0.001" in live.stdout
    assert "Compare with the display: US800-4, serial number 123456" in live.stdout
    assert not [word for word in ("hunter2", "operator", "127.0.0.1", line.port) if word in path.read_text()]

    again = run_in_process("verify", "well", "--config", simulate("--replay", path))
    first, second = ([row for row in run.stdout.splitlines() if "It answers" not in row] for run in (live, again))
    assert (again.returncode, second) == (1, first[:-1])


def test_a_silent_meter_fails_and_is_recorded_all_the_same(real_wire, tmp_path):
    line = real_wire(well(is_dead=True, clock=RunningClock()))
    settings = config(line, {"well": us800_4()}, commands={"attempts": 1}, bus={"timeout": 0.01})
    arguments = ("verify", "well", "--config", write_config(tmp_path, settings), "--output")
    result = run_in_process(*arguments, tmp_path / "well.txt")
    assert (result.returncode, "swapping A and B" in result.stdout) == (1, True)
    assert "> 23 01" in (tmp_path / "well.txt").read_text()
    assert "cannot write" in run_in_process(*arguments, tmp_path / "no" / "folder").stderr


SOUND = 'format = 1\nid = "m"\nbaud = 9600\nlag = 0.0\nmeter.model = "echo"\nframes = """\n 0.1 > AA 01 < 01 31\n"""\n'


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (SOUND[:-9], "damaged"),
        (SOUND.replace("AA", "AZ"), "is not a time, a request and its reply"),
        (SOUND.replace("echo", "kettle"), "no known model"),
        (SOUND.replace('"echo"', "2026-01-01"), "damaged"),
        (SOUND.replace("format = 1", "format = 2"), "format"),
        (SOUND.replace("0.0", "nan"), "lag"),
        ("", "no recording"),
        ("\udcff\0", "damaged"),
        pytest.param("a = " + "[" * 5000, "damaged", id="deep"),
        pytest.param(SOUND + "#" * 1_000_000, "larger than 1 MB", id="large"),
        (None, "cannot read"),
    ],
)
def test_a_bad_recording_gets_a_clear_error(tmp_path, capsys, content, message):
    if content is not None:
        (tmp_path / "bad").write_text(content, errors="surrogateescape")
    assert main(["simulate", "--replay", str(tmp_path / "bad"), "--seconds", "0.1"]) == 2
    assert message in capsys.readouterr().err
