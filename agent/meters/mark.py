"""A counter at a period's end, and the judgement of how it got from there to the next one."""

from dataclasses import dataclass

from agent.periods import HOUR

_WRAP = 2**32
_NEAR_THE_WRAP = 2**24
_SURPRISE_FACTOR = 10
_NEVER_SURPRISING = 100  # counts
_MEMORY = 0.999  # of `usual`, for each hour: it halves in a month


def wrapped(difference: int) -> int:
    """The short way round, when a 32-bit counter has rolled over."""
    short = (difference + _WRAP // 2) % _WRAP - _WRAP // 2
    return short if abs(short) < _NEAR_THE_WRAP else difference


@dataclass(frozen=True, slots=True)
class Mark:
    at: int
    counts: int
    identity: str  # of the counter: marks with different ones cannot be compared
    uptime: int = 0  # powered or run time, in 0.0001 h
    usual: float | None = None  # the most counts in an hour, lately

    def difference(self, counts: int) -> int:
        return wrapped(counts - self.counts)

    def hours_until(self, at: int) -> float:
        return max(1.0, (at - self.at) / HOUR)

    def is_ordinary(self, step: int, at: int) -> bool:
        if self.usual is None:
            return False
        return abs(step) <= max(_SURPRISE_FACTOR * self.usual * self.hours_until(at), _NEVER_SURPRISING)

    def has_halved(self, counts: int) -> bool:
        return 2 * abs(counts) < abs(self.counts) and self.difference(counts) == counts - self.counts

    def was_reset(self, counts: int, at: int) -> bool:
        """Tells a reset from reverse flow: most of the counter is gone, faster than water goes here."""
        step = self.difference(counts)
        if self.usual is None:
            return self.has_halved(counts) and abs(step) > max(_SURPRISE_FACTOR * abs(counts), _NEVER_SURPRISING)
        return self.has_halved(counts) and not self.is_ordinary(step, at)

    def advance(self, at: int, counts: int, step: int | None, uptime: int = 0) -> "Mark":
        usual = self.usual
        if step is not None:
            usual = max(abs(step) / self.hours_until(at), (usual or 0.0) * _MEMORY)
        return Mark(at, counts, self.identity, uptime, usual)
