"""The host's time: the calendar that dates things, and the monotonic time that schedules them."""

import contextlib
import ctypes
import io
import logging
import os
import struct
import threading
import time
from datetime import datetime, tzinfo
from functools import cache
from typing import Any
from zoneinfo import ZoneInfo

log = logging.getLogger(__name__)

_MAX_ERROR = 3  # the field's place among the longs of struct timex
_UNSYNCHRONISED = 16_000_000  # µs


class Clock:
    """Passed to whatever needs the time or waits for it, so that a test can live through months without sleeping."""

    def __init__(self, trust_host: bool = False) -> None:
        self._trust_host = trust_host

    def now(self) -> float:
        return time.time()

    def is_trusted(self) -> bool:
        """Whether `now` may date history and set a meter's clock."""
        return self._trust_host or kernel_is_synchronised()

    def monotonic(self) -> float:
        return time.monotonic()

    def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    def wait(self, event: threading.Event, seconds: float) -> bool:
        """Sleep until the event is set or the time is up. Return whether it is set."""
        return event.wait(seconds)


def kernel_is_synchronised() -> bool:
    """Whether NTP has set the host's clock, as timedatectl judges it.

    The kernel's own flag will not do: it stays off under chrony, and with a battery clock in local time.
    """
    adjtimex = _find_adjtimex()
    # An all-zero struct timex changes nothing. The buffer is larger than the struct on any architecture.
    timex = (ctypes.c_long * 64)()
    return adjtimex is not None and adjtimex(timex) != -1 and timex[_MAX_ERROR] < _UNSYNCHRONISED


@cache
def _find_adjtimex() -> Any:
    """Look the C library's function up once, as every poll asks for it until the clock is synchronised."""
    return getattr(ctypes.CDLL(None), "adjtimex", None)


def host_zone() -> tzinfo:
    """Find the host's time zone. `TZ` may be a zone's name, a file or a POSIX rule."""
    name = os.environ.get("TZ", "").removeprefix(":")
    for load in (ZoneInfo, _zone_file, _posix_zone) if name else (_zone_file,):
        with contextlib.suppress(OSError, KeyError, ValueError, struct.error):
            return load(name or "/etc/localtime")
    todays_offset = datetime.now().astimezone().tzinfo
    assert todays_offset is not None
    if name:
        log.warning(
            'TZ="%s" is no time zone on this host, so %s is used, with no daylight saving. Set `timezone`',
            name,
            todays_offset,
        )
    return todays_offset


def _zone_file(path: str) -> tzinfo:
    with open(path, "rb") as rules:
        return ZoneInfo.from_file(rules, key="the host's zone")


def _posix_zone(rule: str) -> tzinfo:
    """Make a zone from a POSIX rule. A zone file may end in such a rule, and needs nothing else."""
    empty = b"TZif2".ljust(20, b"\0") + struct.pack(">6l", 0, 0, 0, 0, 1, 1) + bytes(7)
    return ZoneInfo.from_file(io.BytesIO(empty + empty + f"\n{rule}\n".encode()), key=rule)
