"""The Modbus registers of the US800 and the US800-4."""

import struct
from typing import NamedTuple

from agent.errors import BadReply
from agent.protocols.numbers import ALL_ONES, measured

FIRST_CHANNEL = 0x0200
CHANNEL_SIZE = 7
POWERED_TIME = 0x0240
READ_FIRST_FLOW = b"\x03\x02\x00\x00\x02"  # the function and its arguments

_CHANNEL = struct.Struct("<fi2sI")


class ChannelRegisters(NamedTuple):
    """One channel's values. A status of 0 means that it has no signal."""

    flow: float | None
    counts: int
    status: int
    run_ticks: int

    @property
    def is_blank(self) -> bool:
        """Whether the values are what a restarting meter sends: all zeros, or NaN with a good status."""
        return not any(self) or (self.flow is None and self.status != 0)

    def rank(self) -> tuple[int, int, float]:
        """The key by which repeated readings are sorted. The counter comes first, as it tells channels apart best."""
        return self.counts, self.run_ticks, self.flow or 0.0


def decode_channel(data: bytes) -> ChannelRegisters:
    flow, counts, status, run_ticks = _CHANNEL.unpack(data)
    if run_ticks == ALL_ONES:
        raise BadReply("the registers hold all ones")
    return ChannelRegisters(measured(flow), counts, int.from_bytes(status, "big"), run_ticks)


def decode_powered_ticks(data: bytes) -> int:
    ticks = int.from_bytes(data, "little")
    if ticks == ALL_ONES:
        raise BadReply("the powered time is all ones")
    return ticks
