"""Decides who may see the page: whoever has its password, or with none set, only this host."""

import hmac
import logging
import threading
from collections import Counter, deque
from enum import Enum, auto
from urllib.parse import urlsplit

from agent.clock import Clock
from agent.settings.addresses import is_loopback
from agent.util.log_once import LogOnce

log = logging.getLogger(__name__)

MOST_WAITING = 24  # attempts in the queue. Each holds one of the server's threads.
_MOST_WAITING_FROM_ONE = 21  # One address cannot take all the places.
_BETWEEN_GUESSES = 0.5  # seconds
_THROTTLE_FOR = 60.0  # seconds after a wrong password


class Access(Enum):
    GRANTED = auto()
    FOREIGN_HOST = auto()
    UNAUTHORIZED = auto()
    TOO_MANY_ATTEMPTS = auto()


class BasicAuth:
    """HTTP Basic authentication, with a limit on the rate of guesses.

    After a wrong password, every attempt waits in one queue before it is answered, so that haste gains nothing.
    Only the right password from an address that has given it before goes past the queue.
    """

    def __init__(self, password: str | None, clock: Clock) -> None:
        self._password = password
        self._clock = clock
        self._lock = threading.Lock()
        self._known_addresses: deque[str] = deque(maxlen=64)
        self._waiting: Counter[str] = Counter()
        self._throttled_until = self._next_turn = 0.0
        self._wrong_passwords = LogOnce(log)

    def check(self, address: str, host: str, password: bytes | None) -> Access:
        """Judge a request by its client's address, its Host header and its password. This may block for a turn."""
        if self._password is None:  # A foreign name means DNS rebinding: another site's name now points here.
            return Access.GRANTED if _is_this_host(host) else Access.FOREIGN_HOST
        if password is None:
            return Access.UNAUTHORIZED
        is_right = hmac.compare_digest(password, self._password.encode(errors="replace"))
        if is_right and address in self._known_addresses:
            return Access.GRANTED
        if not self._wait_for_turn(address, is_right=is_right):
            return Access.TOO_MANY_ATTEMPTS
        if not is_right:
            self._wrong_passwords.report(f"a wrong password for the page came from {address}")
            return Access.UNAUTHORIZED
        self._known_addresses.append(address)
        return Access.GRANTED

    def _wait_for_turn(self, address: str, *, is_right: bool) -> bool:
        """Wait in the queue, if guesses are being throttled. Return False at once if it is full."""
        with self._lock:
            now = self._clock.monotonic()
            if is_right and now > self._throttled_until:
                return True
            if self._waiting[address] >= _MOST_WAITING_FROM_ONE or self._waiting.total() >= MOST_WAITING:
                return False
            self._waiting[address] += 1
            turn = self._next_turn = max(now, self._next_turn) + _BETWEEN_GUESSES
            if not is_right:
                self._throttled_until = turn + _THROTTLE_FOR
        self._clock.sleep(turn - now)
        with self._lock:
            self._waiting -= Counter([address])  # Unlike a plain subtraction, this forgets an address at zero.
        return True


def _is_this_host(host: str) -> bool:
    try:
        parts = urlsplit(f"//{host}")
        return parts.username is None and is_loopback(parts.hostname or "")
    except ValueError:
        return False
