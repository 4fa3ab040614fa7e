"""The US800-4's 11-byte frames: clock, parameters and archives.

A request is itself a valid reply, and an archive reply does not repeat the time asked for.
`echo_probe` and `shape` let the line guard against both.
"""

import struct
from collections.abc import Callable
from dataclasses import replace
from datetime import datetime
from functools import cache

from agent.periods import Period
from agent.protocols.exchange import Exchange, Frame, T
from agent.protocols.numbers import measured

START = 0x23  # the first byte of each frame. The address follows it.
YEARS = range(2000, 2043)  # YYMMDDhhmm must fit a uint32.
POWERED_TIME = 4  # Counters 0-3 are the volumes.
FIRST_RUN_TIME = 5

_END, _SIZE = 0x0D, 11
_SET_CLOCK, _READ_CLOCK, _READ_PARAMETER, _MEAN_FLOW, _COUNTER = 0, 1, 5, 11, 12
_INCREASE_TYPES = {Period.HOUR: 0, Period.DAY: 1, Period.MONTH: 2}
_TOTAL_TYPES = {Period.HOUR: 3, Period.DAY: 4, Period.MONTH: 5}


@cache
def read_clock(address: int) -> Exchange[datetime | None]:
    """Make the exchange that reads the clock. Its value is None when the clock holds no date."""
    request = _frame(bytes([START, address, _READ_CLOCK, 0, 0]), 0)
    header = request[:3]  # The reply's index bytes are its own.
    return Exchange(request, _SIZE, lambda heard: _find(heard, header, request), _decode_stamp, header)


def set_clock(address: int, stamp: datetime) -> Exchange[datetime | None]:
    exchange = _exchange(address, _SET_CLOCK, (0, 0), _encode_stamp(stamp), _decode_stamp)
    return replace(exchange, is_unmistakable=True)  # The clock is read back, and a write is never repeated for a proof.


def read_parameter(address: int, index: int) -> Exchange[float | None]:
    return _exchange(address, _READ_PARAMETER, (index, 0), 0, _decode_float)


def read_mean_flow(address: int, channel: int, period: Period, start: datetime) -> Exchange[float | None]:
    index = (channel - 1, _INCREASE_TYPES[period])
    return _exchange(address, _MEAN_FLOW, index, _encode_stamp(start), _decode_float)


def read_increase(address: int, counter: int, period: Period, start: datetime) -> Exchange[int]:
    """Make the exchange that reads by how much a counter grew in one period."""
    return _exchange(address, _COUNTER, (counter, _INCREASE_TYPES[period]), _encode_stamp(start), _decode_int)


def read_total(address: int, counter: int, period: Period, at: datetime) -> Exchange[int]:
    """Make the exchange that reads a counter as it is archived under a stamp."""
    return _exchange(address, _COUNTER, (counter, _TOTAL_TYPES[period]), _encode_stamp(at), _decode_int)


def _exchange(
    address: int, command: int, index: tuple[int, int], data: int, decode: Callable[[bytes], T]
) -> Exchange[T]:
    header = bytes([START, address, command, *index])
    probe = read_clock(address)
    return Exchange(_frame(header, data), _SIZE, lambda heard: _find(heard, header), decode, header, echo_probe=probe)


def _frame(header: bytes, data: int) -> bytes:
    body = header + data.to_bytes(4, "little")
    return body + bytes([(sum(body) + _END) % 256, _END])


def _find(heard: bytes, header: bytes, but_not: bytes = b"") -> Frame | None:
    offset = heard.find(header)
    while 0 <= offset <= len(heard) - _SIZE:
        frame = heard[offset : offset + _SIZE]
        if frame[10] == _END and frame[9] == (sum(frame[:9]) + _END) % 256 and frame != but_not:
            return Frame(offset, frame[5:9])
        offset = heard.find(header, offset + 1)
    return None


def _encode_stamp(stamp: datetime) -> int:
    if stamp.year not in YEARS:
        raise ValueError(f"the meter has no year {stamp.year}")
    return (((stamp.year % 100 * 100 + stamp.month) * 100 + stamp.day) * 100 + stamp.hour) * 100 + stamp.minute


def _decode_stamp(data: bytes) -> datetime | None:
    digits = f"{int.from_bytes(data, 'little'):010}"
    year, month, day, hour, minute = (int(digits[i : i + 2]) for i in range(0, 10, 2))
    try:
        return datetime(2000 + year, month, day, hour, minute)
    except ValueError:
        return None


def _decode_float(data: bytes) -> float | None:
    return measured(struct.unpack("<f", data)[0])


def _decode_int(data: bytes) -> int:
    return int.from_bytes(data, "little", signed=True)
