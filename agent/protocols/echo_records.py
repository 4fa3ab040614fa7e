"""The data in an ЭХО's replies, which is the same on both protocols."""

import struct
from datetime import datetime
from decimal import Decimal
from typing import NamedTuple

from agent.errors import BadReply
from agent.language import Text
from agent.protocols.numbers import measured

_FAULTS = {
    0: "none",
    **dict.fromkeys(range(1, 6), Text("fault.memory")),
    **dict.fromkeys(range(6, 12), Text("fault.timer")),
    12: Text("fault.clock"),
    13: Text("fault.cold"),
    14: Text("fault.no_echo"),
    15: Text("fault.overflow"),
    16: Text("fault.supply"),
    17: Text("fault.hot"),
    18: Text("fault.short"),
}
_LEVEL_METER = 2
_MODELS = {1: "ЭХО-Р", _LEVEL_METER: "ЭХО-АС", 7: "ЭХО-Р-03", 8: "ЭХО-Р-03", 9: "ЭХО-Р-03"}
_UNSET_CLOCK_YEAR = 2000  # A clock that lost its time restarts there, years before this firmware.


class Identity(NamedTuple):
    model: str
    firmware: str
    serial: str
    measures_flow: bool


class Live(NamedTuple):
    """The live record. Its `scale` gives the volume weight."""

    level: float
    flow_or_stored: float  # m³/s on an ЭХО-Р, m³ on an ЭХО-АС
    counts: int
    run_minutes: int
    scale: int
    fault_code: int


class Maxima(NamedTuple):
    """The highest level, and the greatest flow or the tank's volume, that the meter was set up with."""

    level: float
    flow_or_stored: float
    scale: int


def decode_identity(data: bytes) -> Identity:
    kind, version, serial = data[0], data[1], data[2:]
    if kind not in _MODELS:
        raise BadReply(f"instrument type {kind} is neither an ЭХО-Р nor an ЭХО-АС")
    number = str(int.from_bytes(serial[:2], "little")) if kind >= 7 else _printable(serial)
    firmware = f"{version >> 4}.{version & 0xF}" if version > 0xF else str(version)
    return Identity(_MODELS[kind], firmware, number, measures_flow=kind != _LEVEL_METER)


def decode_live(data: bytes) -> Live:
    if data == b"\xff" * len(data):
        raise BadReply("the live values are all ones")
    return Live(*struct.unpack("<ffIIBB", data))


def decode_maxima(data: bytes) -> Maxima:
    if not data.strip(b"\0") or not data.strip(b"\xff"):
        raise BadReply("the maxima are blank")
    return Maxima(*struct.unpack("<ffB", data))


def decode_float(data: bytes) -> float | None:
    return measured(struct.unpack("<f", data)[0])


def decode_stamp(data: bytes) -> datetime | None:
    """Decode the BCD of [minute, [hour,]] day, month and year. Return None for an unwritten row or a junk date."""
    try:
        year, month, day, hour, minute = (int(f"{byte:x}") for byte in data[::-1].ljust(5, b"\0"))
        stamp = datetime(2000 + year, month, day, hour, minute)
    except ValueError:
        return None
    return None if stamp.year == _UNSET_CLOCK_YEAR else stamp


def is_unwritten(row: bytes) -> bool:
    return not row.strip(b"\xff")


def volume_weight(scale: int) -> Decimal:
    """The m³ in one count, by the meter's own scale."""
    if scale > 5:
        raise BadReply(f"the volume scale is {scale}, and only 0 to 5 exist")
    return Decimal(10) ** (scale - 3)


def fault_name(code: int) -> str:
    return _FAULTS.get(code) or Text("fault.unknown", code=code)


def stop_reason(code: int) -> str:
    return Text("fault.power_off") if code == 0 else fault_name(code)


def _printable(text: bytes) -> str:
    return "".join(chr(byte) for byte in text if 0x20 < byte < 0x7F)
