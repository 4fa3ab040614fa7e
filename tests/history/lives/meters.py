"""Meters that write their archives as time passes, and remember what was true."""

import struct
from collections import deque
from dataclasses import dataclass, field
from datetime import UTC
from types import SimpleNamespace

from agent.periods import DAY, HOUR, Period, to_seconds, to_stamp
from agent.simulator.echo import SimulatedEcho
from agent.simulator.us800 import SimulatedUs800
from agent.simulator.us800_4 import SimulatedUs8004

OFFSET = 3 * HOUR  # of the plant's zone


@dataclass
class Device:
    """A meter's memory."""

    serial: int
    now: int
    litres: float = 0.0
    seconds: int = 0
    drift: int = 0
    flow: int = 0  # litres an hour
    has_power: bool = True
    model: str = "us800"
    weight: int = 1  # litres in a count
    metered: float = 0.0  # with no resets
    # By period: (stamp, counter, ticks, increase, increase of the ticks), in the order of writing.
    written: dict = field(default_factory=lambda: {period: [] for period in Period})
    by_stamp: dict = field(default_factory=dict)
    _opened: dict = field(default_factory=lambda: dict.fromkeys(Period, (0, 0)))

    @property
    def shown(self):
        return self.now + OFFSET + self.drift

    @property
    def counter(self):
        return int(self.litres // self.weight)

    def run(self, seconds, on_step=lambda passed: None):
        while seconds > 0:
            step = min(seconds, HOUR - self.shown % HOUR)
            before, passed = self.counter, self.flow * step / HOUR * self.has_power
            self.now, seconds = self.now + step, seconds - step
            self.litres, self.seconds = self.litres + passed, self.seconds + step * self.has_power
            self.metered += self.counter - before
            on_step((self.counter - before) * self.weight)
            if self.has_power and self.shown % HOUR == 0:
                self._write()

    def _write(self):
        is_midnight = self.shown % DAY == 0
        for period in list(Period)[: 1 + is_midnight + (is_midnight and to_stamp(self.shown, UTC).day == 1)]:
            ticks, (metered_before, ticks_before) = self.seconds * 10_000 // HOUR, self._opened[period]
            entry = [self.shown, self.counter, ticks, int(self.metered - metered_before), ticks - ticks_before]
            self.written[period].append(entry)
            self.by_stamp[period, self.shown], self._opened[period] = entry, (self.metered, ticks)


class _OnTheWire:
    """Puts a device behind a simulated meter's protocol."""

    def fit(self, device):
        self.device = device
        self.clock = SimpleNamespace(now=lambda: device.now)
        weight = device.weight / 1000
        self.pipes = [SimpleNamespace(flow=lambda at: device.flow / 1000, weight=weight, is_failing=False)]
        self.blank_replies = 0
        return self

    def counts(self, channel, at):
        return self.device.counter

    def powered_hours(self, at):
        return self.device.seconds / HOUR

    def shown_time(self):
        return to_stamp(self.device.shown, UTC)


class Us800(_OnTheWire, SimulatedUs800):
    pass


class Us8004(_OnTheWire, SimulatedUs8004):
    def fit(self, device):
        self.serial = device.serial
        return super().fit(device)

    def _archived(self, command, index, kind, stamp, *, is_too_old):
        period, is_total = list(Period)[kind % 3], kind >= 3
        at = to_seconds(stamp if is_total else period.shift(stamp, 1))
        entry = self.device.by_stamp.get((period, at))
        if entry is None and self.junk == "old" and period is not Period.MONTH:
            then = at - self.device.drift
            entry = [at, self.device.serial + at // HOUR % 9999, (then - self.old_since) * 10_000 // HOUR, 1, 10_000]
            entry = entry if then > self.old_since else None
        if entry is None and self.junk == "last":
            entry = next((e for e in reversed(self.device.written[period]) if at - 3 * DAY < e[0] < at), None)
        if self.blank_replies or entry is None:
            self.blank_replies = max(0, self.blank_replies - 1)
            return None
        if command == 11:
            return entry[3] * self.device.weight / 1000
        return (entry[2] if index >= 4 else entry[1]) if is_total else entry[4 if index >= 4 else 3]


class Echo(_OnTheWire, SimulatedEcho):
    def fit(self, device):
        self.serial = str(device.serial)
        return super().fit(device)

    def _data(self, command, first, count):
        if command not in (4, 5):
            return super()._data(command, first, count)
        size, written = 12 - command, self.device.written[Period.HOUR if command == 4 else Period.DAY]
        if self.blank_replies and first > 1:
            self.blank_replies -= 1
            return bytes(size * count)
        entries = deque(written[: max(0, len(written) - first + 1)], count)
        rows = (
            struct.pack("<I", counter % 2**32) + bytes.fromhex(f"{to_stamp(stamp, UTC):%H%d%m%y}")[command - 4 :]
            for stamp, counter, *_ in reversed(entries)
        )
        return b"".join(rows).ljust(size * count, b"\xff")


MODELS = {"us800": Us800, "us800-4": Us8004, "echo": Echo}
# Of a US800-4, by what it answers for an entry that it lacks.
FIRMWARES = {
    "zeros": {},
    "ones": {"increases_named_by_end": True, "archived_ticks_per_hour": 3600},
    "old": {},
    "last": {"archived_ticks_per_hour": 100},
    "silence": {"closing_counters_under_start": True},
}
