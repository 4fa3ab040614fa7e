import re
import tomllib

import pytest

from agent.cli.arguments import build_parser
from agent.cli.runner import CommandRunner
from agent.cli.scan import command, scanner
from agent.config.load import load
from agent.errors import Failure
from agent.meters.echo.driver import EchoDirect
from agent.meters.values import Nameplate, Reading
from agent.polling.plant import Plant
from agent.protocols import echo
from agent.protocols.crc import crc16
from agent.simulator.echo import SimulatedEcho
from agent.simulator.us800 import SimulatedUs800
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe
from tests.support.clocks import MovableClock
from tests.support.memory_wire import opener
from tests.support.process import run_in_process
from tests.support.scripted import Transcript


@pytest.fixture
def scan(capsys):
    """Runs the command on a line in memory, and gives what it printed as `out` and `err`."""

    def run(line, *options, open_port=None):
        arguments = build_parser().parse_args(["scan", line.port, *map(str, options)])
        assert command.main(arguments, line.clock, open_port or opener(line))
        return capsys.readouterr()

    return run


def pipes(count):
    return [Pipe(0, jumps=[(0, 4242 + channel)]) for channel in range(count)]


def found(text):
    return [
        (meter["model"], meter["protocol"], meter.get("address")) for meter in tomllib.loads(text)["meters"].values()
    ]


def assert_harmless(line):
    sent = b"".join(heard.request for heard in line.heard)
    assert not re.search(rb"\xaa(?![\x01-\x03])", sent)
    assert {h.request[1] for h in line.heard if crc16(h.request[:-2]) == h.request[-2:]} <= {3, 101, 102}


@pytest.mark.parametrize("echoes", [False, True])
def test_it_finds_and_tells_apart_every_model_and_guesses_no_weight(wire, scan, tmp_path, echoes):
    line = wire(
        SimulatedUs800(address=0, pipes=pipes(2), swaps_crc=True),
        SimulatedUs8004(address=16, pipes=pipes(4)),
        SimulatedUs8004(address=3, pipes=pipes(4), dcon=True),
        SimulatedEcho(address=7, pipes=pipes(1), over_modbus=True),
        baud=9600,
        echoes=echoes,
    )
    text = scan(line).out
    assert found(text) == [
        ("us800-4", "dcon", 3),
        ("echo", "modbus", 7),
        ("us800-4", "modbus", 16),
        ("us800", "modbus", 0),
    ]
    assert text.count("raw counter 4243") == 3
    assert_harmless(line)

    path = tmp_path / "scanned.toml"
    path.write_text(text, encoding="utf-8")
    assert run_in_process("check", "--offline", "--config", path).stderr.count("volume_weight: is missing") == 10
    path.write_text(text.replace("# volume_weight = ?", "volume_weight = 0.01"), encoding="utf-8")
    plant = Plant(load(path).model_copy(update={"state_dir": tmp_path}), line.clock, opener(line))
    with CommandRunner(plant) as runner:
        channels = {name: runner.run(meter, "read", {})["channels"] for name, meter in plant.meters.items()}
    assert [channels[name][3]["volume"] for name in ("us800_4_at_3", "us800_4_at_16")] == [42.45, 42.45]


def weights(text):
    meters = tomllib.loads(text)["meters"].values()
    return [[channel.get("volume_weight") for channel in meter["channels"].values()] for meter in meters]


def test_weights_are_measured_where_water_runs(wire, scan):
    line = wire(
        SimulatedUs800(address=1, pipes=[Pipe(12, 2, 0.01), Pipe(-200, 0, 0.1)]),
        SimulatedUs8004(address=2, pipes=[Pipe(3, 1, 0.001), Pipe(4000, 0, 1), *pipes(2)], dcon=True),
        baud=9600,
    )
    printed = scan(line, "--addresses", "1,2", "--baud", 9600)
    assert weights(printed.out) == [[0.01, 0.1], [0.001, 1, None, None]]
    assert printed.out.count("# measured") == 4
    assert "fill in each missing volume_weight" in printed.err
    assert_harmless(line)


@pytest.mark.parametrize("is_by_end", [False, True])
@pytest.mark.parametrize("is_closing", [False, True])
def test_an_archive_gives_weights_outright(wire, scan, is_by_end, is_closing):
    meter = SimulatedUs8004(
        clock=MovableClock(),
        pipes=[Pipe(18, 14, 0.001), Pipe(-7, 3, 0.1), Pipe(0.3, 0.1, 1), Pipe(0.1, 0, 10)],
        increases_named_by_end=is_by_end,
        closing_counters_under_start=is_closing,
        archived_ticks_per_hour=60,
    )
    line = wire(meter, baud=9600, is_paced=False)
    printed = scan(line, "--addresses", 1, "--baud", 9600)
    assert weights(printed.out) == [[0.001, 0.1, 1, 10]]
    assert "while the water runs" not in printed.err
    assert (meter.asked_beyond_archive, meter.clock_writes) == (0, [])
    assert_harmless(line)


def test_a_counter_that_fits_no_power_of_ten_gets_no_weight(wire, scan):
    clock = MovableClock()
    meter = SimulatedUs8004(pipes=[Pipe(300, 10, 0.003), Pipe(300, 10, 0.001)], clock=clock, installed=clock.now() - 60)
    printed = scan(wire(meter, baud=9600, is_paced=False), "--addresses", 1, "--baud", 9600)
    assert weights(printed.out) == [[None, 0.001]]


def test_it_goes_on_to_other_baud_rates(wire, scan):
    line, nobody = wire(SimulatedUs8004(pipes=pipes(4)), baud=4800), wire()
    printed = scan(line, "--addresses", 1, open_port=lambda bus: (line if bus.baud == 4800 else nobody).open(bus))
    assert tomllib.loads(printed.out)["buses"]["rs485"]["baud"] == 4800


def test_a_us800_in_gsm_mode_is_found_only_on_request(wire, scan):
    line = wire(SimulatedUs800(pipes=pipes(2), frame_silence=5), baud=9600)
    with pytest.raises(Failure, match="--gsm"):
        scan(line, "--addresses", 1, "--baud", 9600)
    (meter,) = tomllib.loads(scan(line, "--addresses", 1, "--baud", 9600, "--gsm").out)["meters"].values()
    assert (meter["model"], meter["gsm"]) == ("us800", True)


def test_a_point_to_point_echo_hears_nothing_else(real_wire):
    line = real_wire(SimulatedEcho(pipes=pipes(1)), baud=9600)
    result = run_in_process("scan", line.port, "--baud", 19200, "--timeout", 30)
    assert (result.returncode, found(result.stdout)) == (0, [("echo", "direct", None)])
    assert {heard.request for heard in line.heard} == {b"\xaa\1", b"\xaa\2"}


def test_no_probe_of_any_address_could_write_to_an_echo(wire, scan):
    meters = (SimulatedUs8004(address=address, pipes=pipes(4)) for address in range(0, 256, 2))
    line = wire(*meters, baud=9600, is_paced=False)
    printed = scan(line, "--all", "--baud", 9600)
    assert_harmless(line)
    assert printed.out.count("raw counter") > 400


def test_models_that_ask_the_same_of_an_empty_address_share_one_request(wire, scan):
    line = wire(SimulatedUs800(address=1, pipes=pipes(2)), baud=9600)
    scan(line, "--addresses", "1,5", "--baud", 9600)
    requests = [heard.request[:2] for heard in line.heard]
    assert requests[requests.index(b"\x05\x03") :] == [b"\x05\x03", b"#5", b"\x05\x65"]


def test_a_new_model_that_answers_an_echos_probe_needs_only_its_driver(wire, scan, capsys, monkeypatch):
    class Cousin(EchoDirect):
        model = "cousin"

        def identify(self, link):
            return Nameplate("Cousin", link.ask(echo.read_record(None, echo.Read.IDENTITY, bytes))[2:].decode())

        def read_channel(self, link, channel):
            return Reading(counts=7)

    identity = b"\x00\x371234"
    line = wire(Transcript(frames={"AA 01": (identity + crc16(identity)).hex()}), baud=9600)
    with pytest.raises(Failure):
        scan(line, "--addresses", 1, "--baud", 9600)
    assert "answers like an ЭХО, but: instrument type 0" in capsys.readouterr().err

    monkeypatch.setattr(scanner, "_POINT_TO_POINT", [EchoDirect, Cousin])
    printed = scan(line)
    assert found(printed.out) == [("cousin", "direct", None)]
    assert "answers like" not in printed.err


def test_an_empty_line_names_what_to_try(real_wire):
    result = run_in_process("scan", real_wire(baud=9600).port, "--addresses", 1, "--baud", 9600, "--timeout", 0.01)
    assert (result.returncode, result.stdout) == (1, "")
    assert "swapping A and B" in result.stderr
