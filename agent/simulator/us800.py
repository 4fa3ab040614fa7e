"""A simulated US800, and the Modbus side that the US800-4 shares with it."""

import struct
from dataclasses import dataclass

from agent.protocols.crc import crc16
from agent.simulator.world import SimulatedMeter


@dataclass(kw_only=True)
class SimulatedUs800(SimulatedMeter):
    frame_silence: float = 0.1
    swaps_crc: bool = False

    def answer(self, request: bytes) -> bytes | None:
        if len(request) != 8 or request[0] != self.address or crc16(request[:6]) != request[6:]:
            return None
        function, first, count = struct.unpack(">BHH", request[1:6])
        block = self.registers(first & ~0xF, self.clock.now()) if function == 3 else b""
        data = block[2 * (first & 0xF) :][: 2 * count]
        if count and len(data) == 2 * count:
            reply = bytes([self.address, 3, len(data)]) + data
        else:
            reply = bytes([self.address, function | 0x80, 2 if function == 3 else 1])
        return reply + (crc16(reply)[::-1] if self.swaps_crc else crc16(reply))

    def registers(self, first: int, now: float) -> bytes:
        """The block of registers that starts at `first`. It is empty if the meter has none there."""
        channel = {0x200: 1, 0x220: 2}.get(first, 0)
        return self._channel_registers(channel, now, healthy=0xFB, ticks_per_hour=100)

    def _channel_registers(self, channel: int, now: float, *, healthy: int, ticks_per_hour: int) -> bytes:
        if not 1 <= channel <= len(self.pipes):
            return b""
        pipe = self.pipes[channel - 1]
        return (
            struct.pack("<fI", pipe.flow(now), self.counts(channel, now) % 2**32)
            + struct.pack(">H", 0 if pipe.is_failing else healthy)
            + struct.pack("<I", int(self.powered_hours(now) * ticks_per_hour))
        )
