"""The one loop behind every background job of the agent."""

import math
import threading
from collections.abc import Callable

from agent.clock import Clock
from agent.util.backoff import Backoff
from agent.util.troubles import Troubles

# A job does what is due, and returns the seconds until it wants to run again. None is until it is woken.
Job = Callable[[], float | None]

_FIRST_RETRY, _LONGEST_RETRY = 1.0, 60.0


class Worker:
    """Runs a job in a thread of its own, whenever it is due or woken.

    An unexpected error in the job becomes one of the `troubles`, and the job is tried again later. A test needs no
    thread: it moves the clock to `due_at`, and calls `run_once`.
    """

    def __init__(
        self,
        name: str,
        job: Job,
        clock: Clock,
        troubles: Troubles,
        *,
        gather: float = 0.0,
        at_stop: Callable[[], None] | None = None,
        is_due: bool = True,
    ) -> None:
        """`gather` is the seconds from a waking to the run, in which more news may come. `at_stop` runs last.

        A job that is not due at the start has its first run when it is woken.
        """
        self.name = name
        self.is_woken = False  # since its last run began
        self._job = job
        self._clock = clock
        self._troubles = troubles
        self._gather = gather
        self._at_stop = at_stop
        self._wanted_at = clock.monotonic() if is_due else math.inf
        self._backoff = Backoff(clock, _FIRST_RETRY, _LONGEST_RETRY)
        self._is_stopping = False
        self._changed = threading.Condition()
        self._thread: threading.Thread | None = None

    @property
    def due_at(self) -> float:
        """The monotonic time of the next run. No waking hurries a job that has just failed."""
        return max(self._wanted_at, self._backoff.retry_at)

    def start(self) -> None:
        self._thread = threading.Thread(target=self._loop, name=self.name, daemon=True)
        self._thread.start()

    def wake(self, *news: object) -> None:
        """Ask for a run soon. The arguments are ignored, so that any signal can be connected to this."""
        with self._changed:
            self.is_woken = True
            self._want_in(self._gather)

    def run_once(self) -> None:
        with self._changed:
            self.is_woken, self._wanted_at = False, math.inf
        with self._troubles.boundary(self.name) as boundary:
            delay = self._job()
        if boundary.has_failed:
            delay = self._backoff.fail()
        else:
            self._backoff.reset()
        if delay is not None:
            with self._changed:
                self._want_in(delay)

    def end_trouble(self) -> None:
        """Take back an earlier run's error. This is for a job that does not return for as long as it works."""
        self._troubles.note_outcome(self.name, None)

    def stop(self) -> None:
        """Start no further run. A run that is under way goes on, and `join` waits for it."""
        with self._changed:
            self._is_stopping = True
            self._changed.notify()
        if self._thread is None:
            self._finish()

    def join(self, timeout: float) -> bool:
        """Wait for the thread to end. Return whether it has."""
        if self._thread is None:
            return True
        self._thread.join(max(0.0, timeout))
        return not self._thread.is_alive()

    def _want_in(self, seconds: float) -> None:
        if (at := self._clock.monotonic() + seconds) < self._wanted_at:
            self._wanted_at = at
            self._changed.notify()

    def _loop(self) -> None:
        while self._wait_until_due():
            self.run_once()
        self._finish()

    def _wait_until_due(self) -> bool:
        """Return False if the worker is stopped first."""
        with self._changed:
            while not self._is_stopping and (left := self.due_at - self._clock.monotonic()) > 0:
                self._changed.wait(None if math.isinf(left) else left)
            return not self._is_stopping

    def _finish(self) -> None:
        if self._at_stop:
            with self._troubles.boundary(self.name):
                self._at_stop()
