"""A simulated line in memory, on a `MovableClock`'s time. Timeouts, rests and lags cost a test nothing."""

import heapq
import itertools
import math
import os
from functools import partial
from types import SimpleNamespace

from agent.errors import PortUnavailable
from agent.simulator.wire import Heard, Wire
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
        self._events = []
        self._put_on_moved_time(self.meters)

    def open(self, settings):
        if not self.is_plugged_in:
            raise FileNotFoundError(2, "No such file or directory")
        self._run_events(self.clock.monotonic())
        self.connections += 1
        self._take_arrived()  # Nobody was listening.
        return _Port(self)

    def hang_up(self):
        """End the agent's connection, as a gateway or a pulled adapter does."""
        self.connections += 1

    def replug(self, *meters):
        """Make the port's name lead to these meters, as when adapters trade names."""
        self.meters = list(meters)
        self._put_on_moved_time(meters)
        self.hang_up()

    def send(self, data, at=None):
        """Put bytes on the line that nobody has asked for, now or at a monotonic time."""
        self._schedule(self.clock.monotonic() if at is None else at, data)

    def repeat(self, action, every, after=0.0):
        """Call `action` with its monotonic time once in `every` seconds. Return a function that ends this."""
        event = SimpleNamespace(action=action, every=every, is_over=False)
        heapq.heappush(self._events, (self.clock.monotonic() + after, next(_numbers), event))
        return lambda: setattr(event, "is_over", True)

    def write(self, data):
        self._run_events(now := self.clock.monotonic())
        self._hear(data, now)
        self.clock.sleep(_TURNAROUND)

    def read(self, timeout):
        now = self.clock.monotonic()
        while self._events and self._events[0][0] <= max(now, min(self._next_byte_at, now + timeout)):
            self._run_events(self._events[0][0])
        self.clock.sleep(min(max(self._next_byte_at - now, 0.0), timeout))
        return self._take_arrived()

    @property
    def _next_byte_at(self):
        return self._outgoing[0][0] if self._outgoing else math.inf

    def _run_events(self, until):
        while self._events and self._events[0][0] <= until:
            at, number, event = heapq.heappop(self._events)
            if not event.is_over:
                heapq.heappush(self._events, (at + event.every, number, event))
                event.action(at)

    def _take_arrived(self):
        arrived, now = b"", self.clock.monotonic()
        while self._next_byte_at <= now:
            self.last_byte_at, _, chunk = heapq.heappop(self._outgoing)
            arrived += chunk
        return arrived

    @staticmethod
    def _put_on_moved_time(meters):
        for meter in meters:
            if not isinstance(meter.clock, MovableClock):
                meter.clock = MovableClock()


class MemoryGateway(MemoryWire):
    """A gateway that takes any number of clients, and copies every reply to all of them."""

    def __init__(self, meters, *, exchange_time=0.01, lag=0.0, faults=None):
        """The line carries one exchange at a time. `lag` is the network's, which holds up nobody else."""
        super().__init__(meters, is_gateway=True, baud=115200, is_paced=False, faults=faults)
        self.lag = lag
        self.ignores_the_agent = False  # as a gateway does that serves only its first client
        self._exchange_time = exchange_time
        self._busy_until = 0.0

    def add_master(self, requests, *, every=1.0, apart=0.03):
        """Have another program send the requests `apart` seconds from each other, once in `every` seconds.

        Return a function that ends it.
        """
        every = max(every, apart * len(requests))
        first = every - apart * len(requests)
        ends = [self.repeat(partial(self.carry, own), every, first + apart * n) for n, own in enumerate(requests)]
        return lambda: [end() for end in ends]

    def carry(self, request, at=None):
        """Take any client's request, now or at a monotonic time."""
        at = self.clock.monotonic() if at is None else at
        self.heard.append(Heard(at, math.inf, request))
        replies = [reply for meter in self.meters if not meter.is_dead and (reply := meter.answer(request))]
        self._busy_until = max(at, self._busy_until) + self._exchange_time
        for reply in replies:
            for pause, piece in self.faults.apply(reply):
                self.send(piece, self._busy_until + self.lag + pause)

    def _hear(self, data, now):
        if not self.ignores_the_agent:
            self.carry(data, now)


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
