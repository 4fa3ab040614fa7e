import time


def wait_for(condition, timeout=20.0, describe=lambda: ""):
    """Returns the condition's first true value."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still false after {timeout} s {describe()}"
        time.sleep(0.02)
    return value
