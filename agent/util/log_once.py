"""Logs a lasting trouble when it starts and when it ends, because logs wear out SD cards."""

import logging
import traceback
from collections.abc import Hashable


class LogOnce:
    """Logs each message once until it is cleared, and no more than `most` different ones."""

    def __init__(self, log: logging.Logger, most: int = 10) -> None:
        self.message: str | None = None  # the latest, until it is cleared
        self._log = log
        self._most = most
        self._logged: set[Hashable] = set()

    def report(self, message: str, level: int = logging.WARNING, *, key: Hashable = None) -> None:
        """Log the message unless it is a repeat. Messages with the same `key` count as one."""
        self.message = message
        if self._is_new(key or message):
            self._log.log(level, "%s", message)

    def report_bug(self, message: str, error: BaseException) -> None:
        """Log an unexpected error with its traceback, once for each line of code that raises one."""
        places = [(frame.f_code, line) for frame, line in traceback.walk_tb(error.__traceback__)]
        if self._is_new((type(error), *places[-1:])):
            self._log.error("%s", message, exc_info=error)

    def clear(self, relief: str | None = None) -> None:
        """End the trouble, if there is one, and log the good news."""
        if self.message is not None:
            self.message = None
            self._logged.clear()
            if relief:
                self._log.info("%s", relief)

    def _is_new(self, key: Hashable) -> bool:
        if key in self._logged or len(self._logged) >= self._most:
            return False
        self._logged.add(key)
        return True
