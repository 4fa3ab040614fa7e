"""The host's calendar time. Waiting and scheduling use monotonic time instead."""

import os
import time
from datetime import datetime, tzinfo
from zoneinfo import ZoneInfo

_TIME_ERROR = 5  # adjtimex(2): the clock is not synchronised


class Clock:
    """Passed to whatever needs the date, so that a test can live through months."""

    def __init__(self, trust_host: bool = False) -> None:
        self._trust_host = trust_host

    def now(self) -> float:
        return time.time()

    def is_trusted(self) -> bool:
        return self._trust_host or kernel_is_synchronised()


def kernel_is_synchronised() -> bool:
    import ctypes

    adjtimex = getattr(ctypes.CDLL(None), "adjtimex", None)
    # An all-zero struct timex changes nothing. The buffer is larger than the struct on any architecture.
    return adjtimex is not None and adjtimex(ctypes.create_string_buffer(512)) not in (-1, _TIME_ERROR)


def host_zone() -> tzinfo:
    try:
        if name := os.environ.get("TZ", "").removeprefix(":"):
            return ZoneInfo(name)
        with open("/etc/localtime", "rb") as rules:
            return ZoneInfo.from_file(rules, key="the host's zone")
    except (OSError, KeyError, ValueError):
        todays_offset = datetime.now().astimezone().tzinfo
        assert todays_offset is not None
        return todays_offset
