"""Whether to believe a reading that passed its checksum.

A jump that flow and elapsed time cannot explain needs a second reading that agrees. A blank reading or
a counter that has fallen must also last, because a restarting meter sends the same thing twice.
"""

from dataclasses import dataclass
from typing import NamedTuple

from agent.meters.values import Reading
from agent.observation import wrapped
from agent.periods import HOUR

LASTING_SECONDS = 5.0
_VOID_SECONDS = 60.0  # for a reading that is blank and shows no flow
_LASTING_POLLS = 3
_FLOW_MARGIN = 3  # The flow between two readings may be above both.
_LAG_SECONDS = 5  # Meters update their counters in steps.
_SPARE_COUNTS = 2
_SPARE_HOURS = 0.02  # above the coarsest run time's step, a minute


class Sample(NamedTuple):
    """A reading, and when it was asked for."""

    at: float  # monotonic
    reading: Reading


@dataclass
class _Doubt:
    """A run of surprising samples that agree with each other."""

    since: float
    latest: Sample
    polls: int = 1


class PlausibilityFilter:
    """Judges one channel's samples by the last one that it believed, which is `last`."""

    def __init__(self, *, can_run_backwards: bool, confirm_first: bool) -> None:
        self._can_run_backwards = can_run_backwards
        self._confirm_first = confirm_first
        self._doubt: _Doubt | None = None
        self.last: Sample | None = None

    @property
    def is_sure(self) -> bool:
        return self.last is not None and self._doubt is None

    def could_mistake(self, other: "PlausibilityFilter", now: float) -> bool:
        """Whether the other channel's last reading would pass for this channel's next."""
        return bool(self.last and other.last and self._volume_fits(self.last, other.last._replace(at=now)))

    def believes(self, sample: Sample, *, is_reread: bool) -> bool:
        """Take the next sample, and return whether it is believed. A reread belongs to the poll before it."""
        if self._is_surprising(sample):
            doubt = self._doubt
            if doubt is None or not self._confirms(doubt.latest, sample):
                self._doubt = _Doubt(sample.at, sample)
                return False
            doubt.latest = sample
            if not is_reread:
                doubt.polls += 1
            must_last = self._has_turned_blank(sample) or self.has_fallen(sample)
            if must_last and not self._has_lasted(doubt):
                return False
        self.last, self._doubt = sample, None
        return True

    def has_fallen(self, sample: Sample) -> bool:
        """Whether the sample looks like a reset, a rollover or another meter."""
        if self.last is None:
            return sample.reading.counts == -1  # A counter of all ones is no number.
        before, now = self.last.reading, sample.reading
        if before.run_time is not None and now.run_time is not None and now.run_time < before.run_time:
            return True
        if before.counts is None or now.counts is None or self._volume_fits(self.last, sample):
            return False
        if not self._can_run_backwards:
            return now.counts < before.counts
        has_changed_sign = now.counts * before.counts < 0
        return has_changed_sign or 2 * abs(now.counts) < abs(before.counts)

    def _has_lasted(self, doubt: _Doubt) -> bool:
        at, reading = doubt.latest
        # After a real reset the meter soon shows something again, so sheer blanks must last longer.
        is_void = self.last and reading.is_blank and not reading.flow
        return doubt.polls >= _LASTING_POLLS and at - doubt.since >= (_VOID_SECONDS if is_void else LASTING_SECONDS)

    def _is_surprising(self, sample: Sample) -> bool:
        if self._has_turned_blank(sample):
            return True
        if self.last is None:
            return self._confirm_first or self.has_fallen(sample)
        return not (self._volume_fits(self.last, sample) and _run_time_fits(self.last, sample))

    def _has_turned_blank(self, sample: Sample) -> bool:
        return sample.reading.is_blank and not (self.last and self.last.reading.is_blank)

    def _confirms(self, doubted: Sample, sample: Sample) -> bool:
        """Whether the sample agrees with the doubted one before it."""
        if doubted.reading.is_blank != sample.reading.is_blank:
            return False
        # With a wrong volume weight no growth fits the flow, yet two readings are far closer than the jump.
        return all(
            fits(doubted, sample) or self._is_close(name, doubted.reading, sample.reading)
            for name, fits in (("counts", self._volume_fits), ("run_time", _run_time_fits))
        )

    def _is_close(self, name: str, doubted: Reading, reading: Reading) -> bool:
        """Whether a value differs far less between the two readings than from the last that was believed."""
        known = getattr(self.last.reading, name) if self.last else 0
        first, second = getattr(doubted, name), getattr(reading, name)
        closeness = 16 if self.last else 1000
        return None not in (known, first, second) and bool(closeness * abs(second - first) <= abs(first - known))

    def _volume_fits(self, earlier: Sample, later: Sample) -> bool:
        """Whether the flow can explain the counter's step between the samples."""
        before, now = earlier.reading, later.reading
        if before.counts is None or now.counts is None:
            return before.counts == now.counts
        step = now.counts - before.counts
        if before.weight != now.weight or wrapped(step) != step or (step < 0 and not self._can_run_backwards):
            return False
        flows = (before.flow or 0.0, now.flow or 0.0, 0.0)
        counts_per_flow = _FLOW_MARGIN * (later.at - earlier.at + _LAG_SECONDS) / HOUR / float(now.weight)
        return min(flows) * counts_per_flow - _SPARE_COUNTS <= step <= max(flows) * counts_per_flow + _SPARE_COUNTS


def _run_time_fits(earlier: Sample, later: Sample) -> bool:
    before, now = earlier.reading.run_time, later.reading.run_time
    if before is None or now is None:
        return before == now
    return 0 <= float(now - before) <= 1.1 * (later.at - earlier.at) / HOUR + _SPARE_HOURS
