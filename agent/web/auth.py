"""Decides who is let in."""

import hmac
import logging
import threading
import time
from collections import Counter, deque
from enum import Enum, auto
from urllib.parse import urlsplit

from agent.settings.addresses import is_loopback
from agent.util.log_once import LogOnce

log = logging.getLogger(__name__)

MOST_WAITING = 24
_MOST_WAITING_FROM_ONE = 21
_BETWEEN_GUESSES = 0.5
_WARY_FOR = 60.0  # seconds after a wrong password


class Access(Enum):
    WELCOME = auto()
    FOREIGN_HOST = auto()
    WHO_IS_IT = auto()
    TOO_MANY = auto()


class BasicAuth:
    """After a wrong password, every attempt waits in one line before it is judged, so that haste gains nothing.

    Only the right password from an address that has given it before goes past the line.
    """

    def __init__(self, password: str | None) -> None:
        self._password = password
        self._lock = threading.Lock()
        self._known: deque[str] = deque(maxlen=64)
        self._waiting: Counter[str] = Counter()
        self._wary_until = self._next_turn = 0.0
        self._trouble = LogOnce(log)

    def judge(self, address: str, host: str, password: bytes | None) -> Access:
        if self._password is None:  # a foreign name is another site's script, whose name now points here
            return Access.WELCOME if _is_this_host(host) else Access.FOREIGN_HOST
        if password is None:
            return Access.WHO_IS_IT
        is_right = hmac.compare_digest(password, self._password.encode(errors="replace"))
        if is_right and address in self._known:
            return Access.WELCOME
        if not self._wait_in_line(address, is_right=is_right):
            return Access.TOO_MANY
        if not is_right:
            self._trouble.report(f"a wrong password for the page came from {address}")
            return Access.WHO_IS_IT
        self._known.append(address)
        return Access.WELCOME

    def _wait_in_line(self, address: str, *, is_right: bool) -> bool:
        with self._lock:
            now = time.monotonic()
            if is_right and now > self._wary_until:
                return True
            if self._waiting[address] >= _MOST_WAITING_FROM_ONE or self._waiting.total() >= MOST_WAITING:
                return False
            self._waiting[address] += 1
            turn = self._next_turn = max(now, self._next_turn) + _BETWEEN_GUESSES
            self._wary_until = self._wary_until if is_right else turn + _WARY_FOR
        time.sleep(turn - now)
        with self._lock:
            self._waiting -= Counter([address])
        return True


def _is_this_host(host: str) -> bool:
    try:
        parts = urlsplit(f"//{host}")
        return parts.username is None and is_loopback(parts.hostname or "")
    except ValueError:
        return False
