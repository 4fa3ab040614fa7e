"""A simulated ЭХО-Р or ЭХО-АС."""

import math
import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import datetime
from itertools import islice

from agent.periods import HOUR, Period, to_instant, to_stamp
from agent.protocols.crc import crc16
from agent.simulator.world import SimulatedMeter

# The tables by command: bytes in a row, rows in a page, rows in all.
_TABLES = {4: (8, 31, 2500), 5: (7, 36, 2200), 6: (5, 50, 100), 7: (5, 50, 100), 8: (1, 50, 100)}


@dataclass(kw_only=True)
class SimulatedEcho(SimulatedMeter):
    """An ЭХО that speaks its own protocol on a line of its own, or Modbus on a shared one."""

    over_modbus: bool = False
    keeps_to_256_bytes: bool = False
    is_level_meter: bool = False
    tank_area: float | None = None  # m²; None is a level meter with no tank table
    serial: str = "4711"
    fault_code: int = 0
    # Rows by command, newest first, that replace the computed ones.
    tables: dict[int, bytes] = field(default_factory=dict)
    # Commands that would have written to a real meter.
    harmful: list[bytes] = field(default_factory=list)

    def answer(self, request: bytes) -> bytes | None:
        return self._answer_modbus(request) if self.over_modbus else self._answer_direct(request)

    def level(self, at: float) -> float:
        return 0.02 * abs(self.pipes[0].flow(at)) ** (1 if self.is_level_meter else 2 / 3)

    def _answer_direct(self, request: bytes) -> bytes | None:
        commands = request.split(b"\xaa")[1:]
        self.harmful += [command for command in commands if command and not 1 <= command[0] <= 8]
        if not commands or not commands[-1]:
            return None
        command, digits = commands[-1][0], commands[-1][1:].hex()
        page = (int(digits[:4]), int(digits[4:])) if len(digits) == 6 and digits.isdigit() else (0, 0)
        data = self._data(command, *page)
        return data + crc16(data) if data else None

    def _answer_modbus(self, request: bytes) -> bytes | None:
        if len(request) < 4 or request[0] != self.address or crc16(request[:-2]) != request[-2:]:
            return None
        command, arguments = request[1] - 100, request[2:-2]
        if command == 0 or command > 8:
            self.harmful.append(request)
        is_well_formed = len(arguments) == (3 if command in (4, 5) else 2)
        data = self._data(command, *((int.from_bytes(arguments[:-1]), arguments[-1]) if is_well_formed else (0, 0)))
        reply = request[:2] + bytes([len(data)]) + data
        if self.keeps_to_256_bytes and len(reply) + 2 > 256:
            reply = bytes([self.address, request[1] | 0x80, 3])
        return reply + crc16(reply) if data else None

    def _data(self, command: int, first: int, count: int) -> bytes:
        """The data of a reply, which both protocols share. It is empty for a request that the meter ignores."""
        now, pipe = self.clock.now(), self.pipes[0]
        scale = 0xFF if self.is_level_meter else round(math.log10(pipe.weight)) + 3
        if command == 1:
            return bytes([2 if self.is_level_meter else 1, 0x31]) + self.serial.rjust(4).encode()
        if command == 2:
            flow_or_volume = self._stored(self.level(now)) if self.is_level_meter else pipe.flow(now) / HOUR
            counts, minutes = self.counts(1, now) % 2**32, int(self.powered_hours(now) * 60)
            return struct.pack("<ffIIBB", self.level(now), flow_or_volume, counts, minutes, scale, self.fault_code)
        if command == 3:
            return struct.pack("<ffB", *((4.0, self._stored(4.0)) if self.is_level_meter else (0.5, 0.05)), scale)
        size, page_rows, depth = _TABLES.get(command, (0, 0, 0))
        if not (1 <= count <= page_rows and 1 <= first <= depth - count + 1):
            return b""
        table = self.tables.get(command)
        if table is None:
            page = b"".join(self._rows(command, first - 1, first - 1 + count))
        else:
            page = table[size * (first - 1) :][: size * count]
        return page.ljust(size * count, b"\xff")

    def _stored(self, level: float) -> float:
        return level * self.tank_area if self.tank_area else math.nan

    def _rows(self, command: int, start: int, stop: int) -> Iterable[bytes]:
        if command not in (4, 5):
            return islice(self._interruptions(command), start, stop)
        period, form = (Period.HOUR, "%H%d%m%y") if command == 4 else (Period.DAY, "%d%m%y")
        written = islice(self._written(period), start, stop)
        return (self._archived(at) + bytes.fromhex(f"{stamp:{form}}") for at, stamp in written)

    def _interruptions(self, command: int) -> Iterator[bytes]:
        """Yield the rows of the log's tables: 6 holds the restarts, 7 the stops and 8 the reasons."""
        if command == 8:
            yield b"\0"
        for stop, start in sorted(self.outages, reverse=True):
            stamp = to_stamp((start if command == 6 else stop) + self.drift, self.zone)
            yield b"\0" if command == 8 else bytes.fromhex(f"{stamp:%M%H%d%m%y}")

    def _written(self, period: Period) -> Iterator[tuple[float, datetime]]:
        """Yield the instant and the stamp of each archive entry, newest first."""
        for start, end, drift in self.eras():
            stamp = period.floor(to_stamp(end + drift, self.zone))
            while (at := to_instant(stamp, self.zone) - drift) >= max(start, self.installed):
                if self.has_power(at):
                    yield at, stamp
                stamp = period.shift(stamp, -1)

    def _archived(self, at: float) -> bytes:
        if self.is_level_meter:
            return struct.pack("<f", self.level(at) * (self.tank_area or 1))
        return struct.pack("<I", self.counts(1, at) % 2**32)
