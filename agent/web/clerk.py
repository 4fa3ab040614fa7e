"""Makes one page at a time."""

import gc
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from agent.web.messages import Response

_PATIENCE = 5.0
_WORTH_A_COLLECTION = 0.02  # seconds of work


class Clerk:
    """It has one thread, as each thread that makes pages keeps memory of its own."""

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "pages")
        self._done_at = self._took = 0.0

    def make(self, page: Callable[[], Response]) -> Response | None:
        """None if it would have to wait too long."""
        return self._thread.submit(self._make, page, time.monotonic()).result()

    def _make(self, page: Callable[[], Response], asked_at: float) -> Response | None:
        if time.monotonic() > asked_at + _PATIENCE:
            return None
        if asked_at < self._done_at:  # there is a queue, and polls are to have the processor for half the time
            time.sleep(self._took)
        started = time.monotonic()
        response = page()
        self._done_at = time.monotonic()
        self._took = self._done_at - started
        if self._took > _WORTH_A_COLLECTION:
            gc.collect()
        return response
