"""The pipes, and what all simulated meters share.

All that a meter measures is a function of time, so its archives need no storage.
"""

import math
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import UTC, datetime, tzinfo

from agent.clock import Clock
from agent.periods import DAY, HOUR, to_instant, to_stamp

INSTALLED = 1_500_000_000
# Length in seconds and share of the swing: the day, the week, a pump's cycle and a ripple.
_WAVES = ((DAY, 0.7), (7 * DAY, 0.15), (2500, 0.1), (47, 0.05))


@dataclass
class Pipe:
    """A flow that swings around its mean in a few fixed waves."""

    mean: float  # m³/h
    swing: float = 0.0
    weight: float = 0.001
    is_failing: bool = False
    # (instant, counts) added to the counter with no water behind them: resets and replacements.
    jumps: list[tuple[float, int]] = field(default_factory=list)

    def flow(self, at: float) -> float:
        return self.mean - self.swing * sum(share * math.cos(math.tau * at / length) for length, share in _WAVES)

    def passed(self, at: float) -> float:
        """The m³ that have passed since a fixed moment: the integral of `flow`."""
        waves = sum(share * length / math.tau * math.sin(math.tau * at / length) for length, share in _WAVES)
        return (self.mean * (at - INSTALLED) - self.swing * waves) / HOUR


@dataclass(kw_only=True)
class SimulatedMeter:
    """A meter's counters, clock and power cuts. Each model adds its protocol."""

    address: int = 1
    pipes: list[Pipe]
    clock: Clock = field(default_factory=Clock)
    zone: tzinfo = UTC
    drift: float = 0.0
    earlier_drifts: list[tuple[float, float]] = field(default_factory=list)  # (until when, drift)
    installed: float = INSTALLED
    outages: list[tuple[float, float]] = field(default_factory=list)
    is_dead: bool = False
    frame_silence: float = 0.0
    lag: float = 0.0  # seconds that it takes to answer

    def answer(self, request: bytes) -> bytes | None:
        """Return the reply, or None for anything that is not a whole request to this meter."""
        raise NotImplementedError

    def has_power(self, at: float) -> bool:
        return at >= self.installed and not any(start < at <= end for start, end in self.outages)

    def powered_hours(self, at: float) -> float:
        return sum(end - start for start, end in self._powered_spans(at)) / HOUR

    def metered(self, channel: int, at: float) -> int:
        """The counts of the water that has passed while the meter had power."""
        pipe = self.pipes[channel - 1]
        return int(sum(pipe.passed(end) - pipe.passed(start) for start, end in self._powered_spans(at)) / pipe.weight)

    def counts(self, channel: int, at: float) -> int:
        """What a channel's counter shows, with its jumps."""
        return self.metered(channel, at) + sum(jump for when, jump in self.pipes[channel - 1].jumps if when <= at)

    def shown_time(self) -> datetime:
        return to_stamp(self.clock.now() + self.drift, self.zone)

    def set_drift(self, drift: float) -> None:
        """Set the meter's clock. What is archived already keeps its stamps."""
        self.earlier_drifts.append((self.clock.now(), self.drift))
        self.drift = drift

    def eras(self) -> list[tuple[float, float, float]]:
        """The start, end and drift of each span between settings of the clock, newest first."""
        ends = [*self.earlier_drifts, (self.clock.now(), self.drift)]
        starts = [-math.inf, *(end for end, _ in self.earlier_drifts)]
        return [(start, end, drift) for start, (end, drift) in zip(starts, ends, strict=True)][::-1]

    def instant_of(self, stamp: datetime) -> float:
        """The instant at which the clock last showed `stamp`, or jumped over it. Infinity if that is yet to come."""
        shown = to_instant(stamp, self.zone)
        if shown > self.clock.now() + self.drift:
            return math.inf
        return next(min(shown - drift, end) for start, end, drift in self.eras() if shown - drift >= start)

    def _powered_spans(self, at: float) -> list[tuple[float, float]]:
        edges = [self.installed, *(edge for outage in sorted(self.outages) for edge in outage), math.inf]
        return [(start, min(end, at)) for start, end in zip(edges[::2], edges[1::2], strict=True) if start < at]


class ReplayedMeter(SimulatedMeter):
    """A meter that answers as a recorded one did.

    A request gets its recorded replies in their order, and from then on the last one that came.
    """

    def __init__(self, exchanges: Iterable[tuple[bytes, bytes]], lag: float) -> None:
        super().__init__(pipes=[], lag=lag)
        self._replies: dict[bytes, deque[bytes]] = {}
        self._last: dict[bytes, bytes] = {}
        for request, reply in exchanges:
            self._replies.setdefault(request, deque()).append(reply)
            if reply:
                self._last[request] = reply

    def answer(self, request: bytes) -> bytes | None:
        replies = self._replies.get(request)
        return replies.popleft() if replies else self._last.get(request)
