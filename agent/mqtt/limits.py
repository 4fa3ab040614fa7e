"""Limits that the broker does not state, but has shown by refusing a message or by hanging up on it.

They are forgotten after a while, in case they were lifted. Each while is longer, as a new trial may cost a reconnect.
"""

import time

SMALL = 400  # bytes of a packet; no limit on size is thought to be lower
_UNLIMITED = 2**28
_FIRST_MEMORY, _LONGEST_MEMORY = 60.0, 3600.0


class Limits:
    def __init__(self) -> None:
        self.largest_taken = SMALL
        self.smallest_refused = _UNLIMITED
        self.barred: set[str] = set()  # requests that the broker hangs up on
        self._suspect: str | None = None
        self._memory = _FIRST_MEMORY
        self._forget_at: float | None = None

    @property
    def safe_size(self) -> int:
        """For a message that can be split, and so need not try its luck."""
        return max(self.largest_taken, self.smallest_refused // 2)

    def note_answer(self, request: str) -> None:
        if request == self._suspect:
            self._suspect = None

    def note_too_large(self, size: int) -> None:
        self.smallest_refused = min(self.smallest_refused, size)
        self._remember()

    def note_hang_up(self, request: str, size: int = 0) -> None:
        """Once may be chance. The second time in a row, the request is taken for the cause."""
        if request != self._suspect:
            self._suspect = request
        elif size > self.largest_taken:
            self.note_too_large(size)
        else:
            self.barred.add(request)
            self._remember()

    def forget_if_due(self) -> None:
        if self._forget_at is not None and time.monotonic() > self._forget_at:
            self.forget()
            self._memory = min(4 * self._memory, _LONGEST_MEMORY)

    def forget(self) -> None:
        self.smallest_refused, self._forget_at = _UNLIMITED, None
        self.barred.clear()

    def _remember(self) -> None:
        self._forget_at = time.monotonic() + self._memory
