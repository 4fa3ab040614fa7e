"""A growing delay between attempts, for deadlines in a schedule. A blocking call is retried with tenacity."""

import math

from agent.clock import Clock


class Backoff:
    """Says when the next attempt is due. Each failure in a row multiplies the delay, up to the longest."""

    def __init__(self, clock: Clock, first: float, longest: float, factor: float = 2.0) -> None:
        self.retry_at = -math.inf  # monotonic
        self._clock = clock
        self._first = self._next = min(first, longest)
        self._longest = longest
        self._factor = factor

    @property
    def is_due(self) -> bool:
        return self._clock.monotonic() >= self.retry_at

    def fail(self) -> float:
        """Put the next attempt off, and return by how many seconds."""
        delay, self._next = self._next, min(self._factor * self._next, self._longest)
        self.retry_at = self._clock.monotonic() + delay
        return delay

    def reset(self) -> None:
        """Allow an attempt at once, and begin again with the first delay."""
        self.retry_at, self._next = -math.inf, self._first
