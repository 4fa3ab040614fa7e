"""Connections that have yet to show whose they are. Anyone can make one, so all that they cost is bounded."""

import logging
import math
import socket
import time
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field

from agent.bus.greeting import IRZ_OPENING, Greeting

log = logging.getLogger(__name__)

MOST_STRANGERS = 64
MOST_BYTES = 1024
# Seconds: to greet, and the pauses that end a greeting. One that is known to be unfinished gets longer.
_PATIENCE = 8.0
_PAUSE, _PAUSE_WITHIN = 0.5, 2.0
_LINES_AN_HOUR = 5


@dataclass(eq=False)
class Caller:
    connection: socket.socket
    host: str
    heard: bytes = b""
    is_expected: bool = False
    called_at: float = field(default_factory=time.monotonic)
    spoke_at: float = field(default_factory=time.monotonic)

    @property
    def due(self) -> float:
        """The monotonic time at which it is put through or dropped."""
        if len(self.heard) >= MOST_BYTES:
            return 0.0
        is_unfinished = IRZ_OPENING in self.heard and b"\n" not in self.heard
        pause = (_PAUSE_WITHIN if is_unfinished else _PAUSE) if self.is_expected else math.inf
        return min(self.spoke_at + pause, self.called_at + _PATIENCE)


def least_promising(callers: Collection[Caller]) -> Caller:
    """The oldest of the commonest kind, so that a flood pushes out its own."""

    def kind(caller: Caller) -> tuple[str, bool]:
        return caller.host, bool(caller.heard)

    strangers = [caller for caller in callers if not caller.is_expected] or callers
    crowds = Counter(map(kind, strangers))
    return max(strangers, key=lambda caller: (crowds[kind(caller)], -caller.called_at))


class StrangerLog:
    def __init__(self, url: str) -> None:
        self._url = url
        self._said: set[str] = set()
        self._until = 0.0

    def note_unknown(self, caller: Caller) -> None:
        """Quotes nothing but an IMEI, as there is no telling what else is a password."""
        imei = Greeting(caller.heard, None).imei if IRZ_OPENING in caller.heard else None
        fault = "sent no known greeting" if caller.heard else "sent no greeting"
        self.note(
            f"{caller.host} {fault}{f' (IMEI {imei})' if imei else ''}, and was dropped. "
            "If it is your modem, correct its bus's `greeting`; `scan` shows what the modem sends"
        )

    def note(self, message: str) -> None:
        if (now := time.monotonic()) > self._until:
            self._said, self._until = set(), now + 3600
        if message not in self._said and len(self._said) < _LINES_AN_HOUR:
            self._said.add(message)
            is_last = len(self._said) == _LINES_AN_HOUR
            log.warning("%s: %s%s", self._url, message, ". No more are logged for up to an hour" * is_last)
