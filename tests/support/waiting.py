"""Waiting in real time for what a real thread or process does."""

import time

# Only a test that fails waits this long, so it is enough for the busiest machine.
TIMEOUT = 180.0


def wait_for(condition, timeout=TIMEOUT, describe=lambda: ""):
    """Poll the condition, and return its first true value."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still false after {timeout} s {describe()}"
        time.sleep(0.02)
    return value
