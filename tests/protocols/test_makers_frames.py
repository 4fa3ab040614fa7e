"""The makers' example frames, through a line in memory and the real drivers."""

import pytest

from agent.errors import BadReply, NoReply
from agent.protocols import dcon as dcon_frames
from agent.protocols import echo as echo_frames
from agent.protocols import echo_records
from agent.protocols.crc import crc16
from agent.protocols.echo import Read
from tests.support.configs import echo, us800, us800_4
from tests.support.scripted import Transcript

CHANNEL_1 = "01 03 02 00 00 07 05 B0"
US800_REPLY = "01 03 0E BD 6D 27 41 61 02 00 00 00 FB 3A 00 00 00"
US800_4_REPLY = "01 03 0E 0E 4B CA BF C3 FF FF FF 00 14 82 04 00 00"
CLOCK = {"23 01 01 00 00 00 00 00 00 32 0D": "23 01 01 1B 00 BA A3 12 48 04 0D"}
ONCE = {"commands": {"attempts": 1}}


def with_crc(text):
    return text + crc16(bytes.fromhex(text)).hex()


def live(ask):
    (channel,) = ask("read")["channels"]
    return {key: value for key, value in channel.items() if key not in ("channel", "time")}


@pytest.mark.parametrize("crc", ["1B 47", "47 1B"])
def test_us800_in_either_crc_order(wire, connect, crc):
    ask = connect(wire(Transcript(frames={CHANNEL_1: US800_REPLY + crc}, frame_silence=0.1)), us800(1, weight=0.01))
    assert live(ask) == {"flow": 10.46429, "volume": 6.09, "run_time": 0.58, "problem": False}


def test_us800_4(wire, connect):
    ask = connect(wire(Transcript(frames={CHANNEL_1: US800_4_REPLY + "D0 69"})), us800_4(), **ONCE)
    assert live(ask) == {"flow": -1.580415, "volume": -0.061, "run_time": 0.1154, "signal": 100, "problem": False}


def test_only_the_us800_may_swap_its_crc(wire, connect):
    ask = connect(wire(Transcript(frames={CHANNEL_1: US800_4_REPLY + "69 D0"})), us800_4(), **ONCE)
    with pytest.raises(BadReply):
        ask("read")


def test_a_us800_is_not_taken_for_a_us800_4(wire, connect):
    ask = connect(wire(Transcript(frames={CHANNEL_1: US800_REPLY + "47 1B"})), us800_4(), **ONCE)
    with pytest.raises(BadReply, match='model = "us800"'):
        ask("read")


def test_dcon():
    exchange = dcon_frames.read(0, 0x12)
    assert exchange.request == b"#012B6\r"
    assert str(exchange.decode(exchange.find(b">+1.234596\r").data)) == "1.2345"
    assert exchange.find(b">+1.234597\r") is None


def test_echo_point_to_point(wire, connect):
    frames = {
        "AA 01": with_crc("01 31 34 37 31 31"),
        "AA 02": "04 47 3C 3E 13 A1 AF 3C 00 46 04 00 E0 7E 00 00 02 00 FF DD",
    }
    assert live(connect(wire(Transcript(frames=frames)), echo())) == {
        "level": pytest.approx(0.18386, abs=1e-5),
        "flow": pytest.approx(77.18, abs=0.005),
        "volume": 28006.4,
        "run_time": 541.3333,
        "problem": False,
        "fault_code": 0,
        "fault": "none",
    }


def test_echo_over_modbus(wire, connect):
    frames = {
        with_crc("01 65"): with_crc("01 65 06 07 04 39 30 00 00"),
        "01 66 80 0A": "01 66 12 9A 99 99 3E 54 DF 4B 3D 6D 00 04 00 7A 7C 00 00 02 00 81 18",
    }
    ask = connect(wire(Transcript(frames=frames)), echo(1))
    values = live(ask)
    assert (values["level"], round(values["flow"], 1), values["volume"], values["run_time"]) == (
        0.3,
        179.2,
        26225.3,
        531.1,
    )
    assert ask.meter.device.nameplate == ("ЭХО-Р-03", "12345", "4")


def test_echo_page_requests():
    assert echo_frames.read_page(None, Read.HOURLY, 2470, 31).request.hex(" ") == "aa 04 24 70 31"
    assert echo_frames.read_page(None, Read.STOPS, 51, 50).request.hex(" ") == "aa 07 00 51 50"
    assert echo_frames.read_page(1, Read.HOURLY, 2470, 31).request[:-2] == bytes([1, 104, 0x09, 0xA6, 31])
    assert echo_frames.read_page(1, Read.STOPS, 51, 50).request[:-2] == bytes([1, 107, 51, 50])


@pytest.mark.parametrize("address", [None, 1])
@pytest.mark.parametrize("command", [0, 9, 10, 155])
def test_no_request_to_an_echo_can_be_built_but_the_reads(address, command):
    with pytest.raises((KeyError, ValueError)):
        echo_frames.read_record(address, command, bytes)
    with pytest.raises((KeyError, ValueError)):
        echo_frames.read_page(address, command, 1, 1)


def test_no_page_request_hides_a_second_command():
    for first in range(1, 2471):
        assert echo_frames.read_page(None, Read.HOURLY, first, 31).request.count(0xAA) == 1


@pytest.mark.parametrize("kind", [0, 3, 4, 200])
def test_other_instruments_of_the_echos_maker_are_refused(kind):
    with pytest.raises(BadReply, match=f"type {kind}"):
        echo_records.decode_identity(bytes([kind, 0x31]) + b"4711")


def test_read_clock(wire, connect):
    ask = connect(wire(Transcript(frames=CLOCK)), us800_4(), timezone="Europe/Moscow")
    assert ask("read_clock")["clock"] == "2012-09-18T11:14:00+04:00"


def test_set_clock(wire, connect):
    write = "23 00 00 00 00 F1 1E 55 3C D0 0D"
    line = wire(
        Transcript(frames={write: write, "23 00 01 00 00 00 00 00 00 31 0D": "23 00 01 1B 00 F1 1E 55 3C EC 0D"})
    )
    assert connect(line, us800_4(0))("set_clock", time="21.12.2010 14:41")["clock"] == "2010-12-21T14:41:00+00:00"
    assert [heard.request for heard in line.heard].count(bytes.fromhex(write)) == 1


def test_parameter(wire, connect):
    frames = {**CLOCK, "23 01 05 00 00 00 00 00 00 36 0D": "23 01 05 00 00 00 20 F1 47 8E 0D"}
    ask = connect(wire(Transcript(frames=frames)), us800_4())
    assert ask("parameters", numbers=[0])["rows"] == [{"number": 0, "name": "serial number", "value": 123456}]


def test_an_adapters_echo_alone_sets_no_clock_and_reads_no_parameter(wire, connect):
    ask = connect(wire(Transcript(frames={}), echoes=True), us800_4(), **ONCE)
    with pytest.raises(NoReply):
        ask("set_clock", time="2026-01-01 10:00", force=True)
    with pytest.raises(NoReply):
        ask("parameters", numbers=[8])
