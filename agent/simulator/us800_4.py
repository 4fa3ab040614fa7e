"""A simulated US800-4."""

import math
import re
import struct
from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal

from agent.periods import DAY, Period, to_instant
from agent.simulator.us800 import SimulatedUs800

# Each counter is two DCON items: its upper five digits, and its lower five.
_DCON_VOLUMES = ("B2D6", "B3D7", "B4E0", "B5E1")
_DCON_TIMES = ("C2E6", "C3E7", "C4F0", "C5F1", "C6F2")
_PERIODS = (Period.HOUR, Period.DAY, Period.MONTH)


@dataclass(kw_only=True)
class SimulatedUs8004(SimulatedUs800):
    """A US800-4 that speaks Modbus and the maker's 11-byte frames, or else DCON."""

    frame_silence: float = 0.0
    serial: int = 123456
    dcon: bool = False
    # The maker's text allows all of these. Nobody knows which a real meter does.
    junk: Literal["zeros", "ones", "old", "silence"] = "old"  # for a record that it lacks
    increases_named_by_end: bool = False
    closing_counters_under_start: bool = False
    files_its_first_period: bool = True  # whose start has no record
    files_skipped_periods: bool = True  # when its clock is set forward. If not, what it held for them stays
    archived_ticks_per_hour: float = 10_000
    # Each write is the time that was written, and the host's time then.
    clock_writes: list[tuple[datetime, float]] = field(default_factory=list)
    asked_beyond_archive: int = 0

    def answer(self, request: bytes) -> bytes | None:
        if self.dcon:
            return self._answer_dcon(request)
        if len(request) == 11 and request[:2] == bytes([0x23, self.address]) and request == _seal(request[:9]):
            return self._answer_frame(request)
        return super().answer(request)

    def registers(self, first: int, now: float) -> bytes:
        if first == 0x240:
            return struct.pack("<I", self._ticks(now))
        return self._channel_registers((first - 0x1F0) // 0x10, now, healthy=20, ticks_per_hour=10_000)

    def instant_of(self, stamp: datetime) -> float:
        instant, shown = super().instant_of(stamp), to_instant(stamp, self.zone)
        if self.files_skipped_periods or math.isinf(instant):
            return instant
        never = self.installed - DAY
        return next((shown - drift for start, end, drift in self.eras() if start <= shown - drift <= end), never)

    def _ticks(self, at: float) -> int:
        return int(self.powered_hours(at) * 10_000)

    def _answer_dcon(self, request: bytes) -> bytes | None:
        match = re.fullmatch(rb"#([0-9A-F])([0-9A-F]{2})([0-9A-F]{2})\r", request)
        if not match or int(match[1], 16) != self.address or int(match[3], 16) != sum(request[:4]) % 256:
            return None
        value = self._dcon_value(match[2].decode(), self.clock.now())
        if value is None:
            return None
        reply = f">{value}".encode()
        return reply + b"%02X\r" % (sum(reply) % 256)

    def _dcon_value(self, item: str, now: float) -> str | None:
        counters = dict.fromkeys(_DCON_TIMES, self._ticks(now))
        for index, pipe in enumerate(self.pipes):
            if item == f"0{index}":
                return next(text for places in range(4, -1, -1) if len(text := f"{pipe.flow(now):+#.{places}f}") <= 7)
            counters[_DCON_VOLUMES[index]] = self.counts(index + 1, now)
        for items, counter in counters.items():
            if item in (items[:2], items[2:]):
                high, low = divmod(abs(counter), 100_000)
                half = low if item == items[2:] else high % 100_000
                return f"{'-' if counter < 0 and half else '+'}{half:05}."
        return None

    def _answer_frame(self, request: bytes) -> bytes | None:
        command, index, kind, data = struct.unpack("<BBBI", request[2:9])
        if command == 1:
            return _seal(request[:3] + struct.pack("<HI", 27, int(f"{self.shown_time():%y%m%d%H%M}")))
        if command == 5:
            return _seal(request[:5] + struct.pack("<f", {0: self.serial, 8: 0}.get(index, index / 4)))
        try:
            stamp = datetime.strptime(f"{data:010}", "%y%m%d%H%M")
        except ValueError:
            return None
        if command == 0:
            self.clock_writes.append((stamp, self.clock.now()))
            self.set_drift(to_instant(stamp, self.zone) - self.clock.now())
            return request
        if command in (11, 12) and kind < 6 and (index >= 4 or index < len(self.pipes)):
            value = self._filed(command, index, kind, stamp)
            return value and _seal(request[:5] + value)
        return None

    def _filed(self, command: int, index: int, kind: int, stamp: datetime) -> bytes | None:
        """The four bytes that the archive holds under a request's time, as this firmware names its records."""
        period, is_total = _PERIODS[kind % 3], kind >= 3
        oldest = Period.MONTH.shift(Period.MONTH.floor(self.shown_time()), -192 if period is Period.MONTH else -3)
        if is_total:
            shift = 1 if self.closing_counters_under_start else 0
        else:
            shift = -1 if self.increases_named_by_end else 0
        value = self._archived(command, index, kind, period.shift(stamp, shift), is_too_old=stamp < oldest)
        if value is None:
            return {"silence": None, "ones": b"\xff" * 4}.get(self.junk, bytes(4))
        if command == 11:
            return struct.pack("<f", value)
        return struct.pack("<I", int(value if index < 4 else value * self.archived_ticks_per_hour // 10_000) % 2**32)

    def _archived(self, command: int, index: int, kind: int, stamp: datetime, *, is_too_old: bool) -> float | None:
        """A total at `stamp`, or an increase or a mean over the period that starts there. None if it is lacking."""
        period, is_total = _PERIODS[kind % 3], kind >= 3
        start, end = (self.instant_of(s) for s in (stamp, stamp if is_total else period.shift(stamp, 1)))
        is_beyond = math.isinf(end) or is_too_old
        if is_beyond:
            self.asked_beyond_archive += 1
        is_unfiled = start <= self.installed and not self.files_its_first_period
        if is_beyond or is_unfiled or not self.has_power(end):
            if self.junk != "old" or period is Period.MONTH or math.isinf(end):
                return None
            start, end = start - 122 * DAY, end - 122 * DAY
        if is_total:
            return self.counts(index + 1, end) if index < 4 else self._ticks(end)
        if index >= 4:
            return self._ticks(end) - self._ticks(start)
        increase = self.metered(index + 1, end) - self.metered(index + 1, start)
        hours = self.powered_hours(end) - self.powered_hours(start)
        return increase if command == 12 else increase * self.pipes[index].weight / hours if hours else 0


def _seal(head: bytes) -> bytes:
    """End one of the maker's frames with its checksum and a carriage return."""
    return head + bytes([(sum(head) + 13) & 0xFF, 13])
