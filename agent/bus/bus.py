"""A named line, and the lock by which polls, commands and history take turns on it."""

import contextlib
import heapq
import itertools
import threading
from collections.abc import Iterator
from enum import IntEnum

from agent.bus.connector import OpenPort, open_port
from agent.bus.line import Line
from agent.clock import Clock
from agent.settings import BusSettings


class Bus:
    """A line under its name in the configuration, with the lock that must be held to use it."""

    def __init__(self, name: str, settings: BusSettings, clock: Clock, open_port: OpenPort = open_port) -> None:
        self.name = name
        self.port = settings.label
        self.clock = clock
        self.line = Line(settings, clock, open_port)
        self.lock = BusLock()


class Priority(IntEnum):
    """Who gets the bus first. The lowest number does."""

    TIMED = 0  # a clock write, which is only right on the turn of a minute
    POLL = 1
    COMMAND = 2
    BACKGROUND = 3


class BusLock:
    """A lock that passes straight to the most urgent waiter, so its holder cannot take it again first."""

    def __init__(self) -> None:
        self._mutex = threading.Lock()
        self._taken = False
        self._waiters: list[tuple[Priority, int, threading.Lock]] = []
        self._arrivals = itertools.count()

    def take(self, priority: Priority) -> None:
        with self._mutex:
            if not self._taken:
                self._taken = True
                return
            baton = threading.Lock()
            baton.acquire()
            heapq.heappush(self._waiters, (priority, next(self._arrivals), baton))
        baton.acquire()

    def release(self) -> None:
        with self._mutex:
            if self._waiters:
                heapq.heappop(self._waiters)[2].release()
            else:
                self._taken = False

    @contextlib.contextmanager
    def held(self, priority: Priority) -> Iterator[None]:
        self.take(priority)
        try:
            yield
        finally:
            self.release()

    def is_wanted(self, by: Priority) -> bool:
        """Whether anyone at least this urgent is waiting."""
        with self._mutex:
            return bool(self._waiters) and self._waiters[0][0] <= by
