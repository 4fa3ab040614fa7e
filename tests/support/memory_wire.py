"""A simulated line in memory, on a `MovableClock`'s time. Timeouts, rests and lags cost a test nothing."""

import heapq
import itertools
import os
import time
from types import SimpleNamespace

from agent.errors import PortUnavailable
from agent.simulator.wire import Wire
from tests.support.clocks import MovableClock

_numbers = itertools.count()
_TURNAROUND = 0.001  # seconds that each request takes, even on a line that is not paced


class MemoryWire(Wire):
    """The simulator's wire with no thread and no terminal. The agent gets it through `open_port`."""

    def __init__(self, meters, *, is_gateway=False, **options):
        name = f"memory-{os.getpid()}-{next(_numbers)}"
        super().__init__(meters, SimpleNamespace(port=f"socket://{name}:1" if is_gateway else f"/{name}"), **options)
        self.clock = MovableClock()
        self.is_plugged_in = True
        self.connections = 0
        for meter in self.meters:
            if not isinstance(meter.clock, MovableClock):
                meter.clock = MovableClock(time.time())

    def open(self, settings):
        if not self.is_plugged_in:
            raise FileNotFoundError(2, "No such file or directory")
        self.connections += 1
        self._take_arrived()  # Nobody was listening.
        return _Port(self)

    def hang_up(self):
        """End the agent's connection, as a gateway or a pulled adapter does."""
        self.connections += 1

    def write(self, data):
        self._hear(data, self.clock.monotonic())
        self.clock.sleep(_TURNAROUND)

    def read(self, timeout):
        now = self.clock.monotonic()
        next_byte_at = self._outgoing[0][0] if self._outgoing else now + timeout
        self.clock.sleep(min(max(next_byte_at - now, 0.0), timeout))
        return self._take_arrived()

    def _take_arrived(self):
        arrived, now = b"", self.clock.monotonic()
        while self._outgoing and self._outgoing[0][0] <= now:
            self.last_byte_at, _, chunk = heapq.heappop(self._outgoing)
            arrived += chunk
        return arrived


class _Port:
    """One connection to a wire."""

    def __init__(self, wire):
        self._wire, self._number = wire, wire.connections

    def write(self, data):
        self._connected().write(data)

    def read(self, timeout):
        return self._connected().read(timeout)

    def close(self):
        self._number = None

    def _connected(self):
        if not self._wire.is_plugged_in or self._number != self._wire.connections:
            raise PortUnavailable(f"lost {self._wire.port}: it was unplugged or closed")
        return self._wire


def opener(*wires):
    """Make the `open_port` that leads each bus to its wire."""
    return lambda settings: next(wire for wire in wires if wire.port == settings.port).open(settings)
