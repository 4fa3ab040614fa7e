"""How `scan` finds a US800. A US800-4 answers the same registers, and only its clock tells the two apart."""

from dataclasses import replace
from typing import Any

from agent.meters.probe import Prober
from agent.protocols import modbus, us800_frames
from agent.protocols.exchange import Exchange
from agent.protocols.us800_registers import CHANNEL_SIZE, FIRST_CHANNEL, POWERED_TIME

# The offset and the size, in registers, of each of a channel's values that may be read alone.
_FLOW, _COUNTER, _STATUS, _RUN_TIME = (0, 2), (2, 2), (4, 1), (5, 2)


def has_channel_registers(prober: Prober, address: int, silence: float) -> bool:
    """Whether a US800 or a US800-4 answers there. The shortest read that is safe is sent."""
    values = (_STATUS, _FLOW, _COUNTER, _RUN_TIME)
    reads = (_read(address, FIRST_CHANNEL + offset, size, silence) for offset, size in values)
    return prober.answers(next(filter(prober.is_safe, reads)))


def is_us800_4(prober: Prober, address: int, silence: float) -> bool:
    """Whether a meter that has those registers also has a clock, or else a powered time."""
    clock = us800_frames.read_clock(address)
    question = clock if prober.is_safe(clock) else _read(address, POWERED_TIME, 2, silence)
    return prober.answers(question, is_occupied=True)


def value_by_value(whole: Exchange[Any]) -> list[Exchange[bytes]]:
    """Split the read of a whole channel into one for each of its values. No other read can be split."""
    address, function = whole.request[:2]
    first, count = int.from_bytes(whole.request[2:4]), int.from_bytes(whole.request[4:6])
    if function != modbus.READ_HOLDING_REGISTERS or count != CHANNEL_SIZE:
        return []
    values = (_FLOW, _COUNTER, _STATUS, _RUN_TIME)
    return [_read(address, first + offset, size, whole.silence) for offset, size in values]


def _read(address: int, first: int, count: int, silence: float) -> Exchange[bytes]:
    return replace(modbus.read_registers(address, first, count, bytes, either_crc_order=True), silence=silence)
