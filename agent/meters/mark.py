"""A counter at a period's end. The deprecated `Archive` may use it to carry a counter from row to row."""

from dataclasses import dataclass

from agent.observation import wrapped


@dataclass(frozen=True, slots=True)
class Mark:
    at: int
    counts: int
    identity: str
    uptime: int = 0
    usual: float | None = None

    def difference(self, counts: int) -> int:
        return wrapped(counts - self.counts)

    def advance(self, at: int, counts: int, step: int | None, uptime: int = 0) -> "Mark":
        return Mark(at, counts, self.identity, uptime)
