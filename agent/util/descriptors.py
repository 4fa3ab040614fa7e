"""Waiting for one file descriptor, however many the process has open."""

import select

_SELECT_LIMIT = 1024
_LONGEST_POLL = 2**31 - 1  # milliseconds


def is_readable(descriptor: int, timeout: float | None) -> bool:
    if descriptor < _SELECT_LIMIT:  # `poll` rounds up to milliseconds, which would stretch every frame gap
        return bool(select.select([descriptor], (), (), timeout)[0])
    poll = select.poll()
    poll.register(descriptor, select.POLLIN)
    return bool(poll.poll(None if timeout is None else min(1000 * timeout, _LONGEST_POLL)))
