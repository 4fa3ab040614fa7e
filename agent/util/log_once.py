"""A lasting trouble is logged when it starts and when it ends, because logs wear out SD cards."""

import logging


class LogOnce:
    def __init__(self, log: logging.Logger) -> None:
        self._log = log
        self._said: set[str] = set()
        self.message: str | None = None

    def report(self, message: str) -> None:
        self.message = message
        if message not in self._said and len(self._said) < 10:
            self._said.add(message)
            self._log.warning("%s", message)

    def clear(self, relief: str) -> None:
        if self.message is not None:
            self.message = None
            self._said.clear()
            self._log.info("%s", relief)
