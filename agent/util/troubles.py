"""Lasting troubles, and the boundary that turns an unexpected error into one."""

import contextlib
import logging
import threading
from collections import defaultdict
from types import TracebackType
from typing import Self

from agent.language import Text
from agent.util.log_once import LogOnce
from agent.util.signal import Signal

log = logging.getLogger(__name__)


class Troubles:
    """What is wrong with one owner now, such as a meter or the agent. Each subject has at most one message."""

    def __init__(self, owner: str) -> None:
        self.changed: Signal[[]] = Signal()
        self._owner = owner
        self._lock = threading.Lock()
        self._messages: dict[str, str] = {}
        self._logs: defaultdict[str, LogOnce] = defaultdict(lambda: LogOnce(log))

    def messages(self) -> list[str]:
        with self._lock:
            return list(self._messages.values())

    def set(self, subject: str, message: str | None) -> None:
        """Show a trouble and log it once. A message of None ends it."""
        if message is not None:
            self._logs[subject].report(f"{self._owner}: {message}")
        elif subject in self._logs:
            self._logs[subject].clear()
        self._show(subject, message)

    def boundary(self, job: str, expected: tuple[type[Exception], ...] = ()) -> "ErrorBoundary":
        """Guard a `with` block. An error in it is logged once, and is a trouble until the same job succeeds.

        The `expected` errors pass through, for the caller to handle.
        """
        return ErrorBoundary(self, job, expected)

    def note_outcome(self, job: str, error: Exception | None) -> None:
        """Make a job's unexpected error a trouble. An error of None ends it."""
        subject, message = f"job {job}", None
        if error is not None:
            self._logs[subject].report_bug(f"{self._owner}: the job '{job}' failed unexpectedly", error)
            message = Text("warning.bug", job=job, error=type(error).__name__)
        with contextlib.suppress(Exception):  # Publishing the trouble may be the very thing that fails.
            self._show(subject, message)

    def _show(self, subject: str, message: str | None) -> None:
        with self._lock:
            if self._messages.get(subject) == message:
                return
            if message is None:
                del self._messages[subject]
            else:
                self._messages[subject] = message
        self.changed.emit()


class ErrorBoundary:
    """Keeps an error in one job from stopping any other. Afterwards, `has_failed` tells whether there was one."""

    def __init__(self, troubles: Troubles, job: str, expected: tuple[type[Exception], ...]) -> None:
        self.has_failed = False
        self._troubles = troubles
        self._job = job
        self._expected = expected

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: TracebackType | None) -> bool:
        if error is None or (isinstance(error, Exception) and not isinstance(error, self._expected)):
            self.has_failed = error is not None
            self._troubles.note_outcome(self._job, error)
        return self.has_failed
