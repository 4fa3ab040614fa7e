"""Finds the earlier times whose counts are booked with a weight that the live flows contradict.

The ledger has one flow an hour, and a pump that runs for six minutes around each turn of the hour looks just like a
weight that is ten times too small. So the flows alone accuse nobody. The misfit must also begin and end with a meter or
with a configured weight, and the same pipe's flows must fit from there on.
"""

import math
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, groupby, pairwise
from typing import NamedTuple

from agent.history.rules.counter import ROUNDING
from agent.history.rules.dating import FOREVER
from agent.history.rules.installations import Installation
from agent.history.rules.notes import minutes_of
from agent.history.rules.steps import Cause
from agent.history.statement import Figure, outside
from agent.history.store.books import Books
from agent.history.store.ledger import Key, Slot
from agent.note import Note
from agent.observation import Source, to_hours, wrapped
from agent.periods import DAY, HOUR, Instant, Interval

_MINUTE = 60
_LEAST_COUNTS = 3  # One count more or less still leaves the right power of ten.
_LEAST_STEPS = 3  # in a row, unless they span a day
_STEADY = 2  # The flows at a step's two ends may differ by this factor.
_TOLERANCE = 0.2  # in powers of ten
_MARGIN = 48  # readings beyond each end of a figure, so that a short one is judged like a long one
_LEAD = 24  # readings by which the owner may change the configuration before the meter's scale
_FARTHEST_WITNESS = 1000  # readings from a change of the meter or its weight, as the pipe may be dry for weeks


class Misweighing(NamedTuple):
    """A time whose counts are booked with one weight, while the flow fits another. Both are in millilitres."""

    start: Instant
    end: Instant
    booked: int
    fitting: int

    def overlaps(self, start: Instant, end: Instant) -> bool:
        return self.start < end and start < self.end


class _Step(NamedTuple):
    """Two live readings in a row, between which the counter moved."""

    position: int  # of the earlier one
    start: Instant
    end: Instant
    configured: int | None  # the weight at its start
    told: int | None  # the weight, where the meter tells it
    measured: float | None  # millilitres in a count, by the flow. None unless that was steady.
    was_off: bool  # whether the meter stood still for a part of the time

    @property
    def fitting(self) -> int | None:
        """The power of ten that the measured weight is close to, if there is one."""
        if self.measured is None or self.measured < 1:
            return None
        exponent = math.log10(self.measured)
        return int(10 ** round(exponent)) if abs(exponent - round(exponent)) <= _TOLERANCE else None


class _Run(NamedTuple):
    """Steps that agree on a weight, and the time for which they speak."""

    steps: Sequence[_Step]
    start: Instant
    following: _Step | None  # None if nothing shows that the run has ended

    @property
    def fitting(self) -> int:
        return self.steps[0].fitting or 0


def misweighings(books: Books, key: Key, figure: Figure, notes: Iterable[Note]) -> list[Misweighing]:
    """List the times of a figure whose weight seems wrong, and on which no note has spoken. They are whole minutes."""
    opening, closing, summary = figure.opening, figure.closing, books.summary(key)
    if opening is None or closing is None or summary is None or not figure.measured:
        return []
    meters = [_Readings(books, key, own) for own in summary.survey.installations]
    spared = sorted(_spared(figure, (note for note in notes if note.is_about(key[1]))))
    found = []
    for number in range(opening.installation, min(closing.installation + 1, len(meters))):
        own, successor = meters[number], next(iter(meters[number + 1 :]), None)
        is_first, is_last = number == opening.installation, number == closing.installation
        since = opening.read_at if is_first else _swap_between(meters[number - 1], own, figure)[1]
        until = closing.read_at if is_last or not successor else _swap_between(own, successor, figure)[0]
        weight = closing.weight if is_last else own.installation.weight  # The summary may be out of date.
        for run in _runs(own.around(figure.start, figure.end)):
            if weight and weight != run.fitting and _is_borne_out(run, own, successor):
                whole = _minute(max(since, run.start)), _minute(min(until, _end_of(run, weight)))
                parts = (part for part in outside(whole, spared) if _speaks_for(run, part))
                found += [Misweighing(*part, weight, run.fitting) for part in parts]
    return found


class _Readings:
    """One installation's live readings, as steps."""

    def __init__(self, books: Books, key: Key, installation: Installation) -> None:
        self._ledger, self._key, self.installation = books.ledger, key, installation
        live = books.ledger.extents(key).get(Source.LIVE)
        self.first = max(installation.first_reading, live.first) if live else 0
        self.last = min(installation.last_reading, live.last) if live else -1

    def around(self, start: Instant, end: Instant) -> list[_Step]:
        """The steps of a time, and the nearest beyond its ends."""
        positions = range(self.first, self.last + 1)
        first, last = (self.first + bisect_left(positions, at, key=self._date) for at in (start, end))
        return list(self.steps(first - _MARGIN, last + _MARGIN))

    def configured_around(self, position: int, weight: int) -> range:
        """The positions around one at which that weight was configured."""
        before, after = range(self.first, position), range(position, self.last + 1)
        first = self.first + bisect_left(before, True, key=lambda at: self._configured(at) == weight)
        return range(first, position + bisect_left(after, True, key=lambda at: self._configured(at) != weight))

    def fits_from(self, position: int, weight: int | None = None) -> bool:
        """Whether the first steady flow from there on fits a weight, which by default is this meter's."""
        first = next((step for step in self.steps(position, position + _FARTHEST_WITNESS) if step.fitting), None)
        return first is not None and first.fitting == (weight or first.told or self.installation.weight)

    def fits_at_both_ends(self, weight: int) -> bool:
        """Whether this meter's first and last steady flows fit a weight."""
        runs = _runs(list(self.steps(self.last - _FARTHEST_WITNESS, self.last)))
        return bool(runs) and runs[-1].fitting == weight and self.fits_from(self.first, weight)

    def steps(self, first: int, last: int) -> Iterator[_Step]:
        return filter(None, (_step(*pair) for pair in pairwise(self._dated(first, last))))

    def _dated(self, first: int, last: int) -> Iterator[Slot]:
        slots = self._ledger.read(self._key, Source.LIVE, max(first, self.first), min(last, self.last))
        return (slot for slot in slots if not (slot[1].is_blank or slot[1].is_host_untrusted))

    def _date(self, position: int) -> Instant:
        return next((reading.date or 0 for _, reading in self._dated(position, self.last)), FOREVER)

    def _configured(self, position: int) -> int | None:
        return next((reading.configured_weight for _, reading in self._dated(position, self.last)), None)


def _step(earlier: Slot, later: Slot) -> _Step | None:
    """Set the counts between two readings against their flows. None if the counter has hardly moved."""
    (position, before), (_, now) = earlier, later
    counts, start, end = wrapped((now.counts or 0) - (before.counts or 0)), before.date or 0, now.date or 0
    if abs(counts) < _LEAST_COUNTS:
        return None
    elapsed = (end - start) / HOUR
    hours = elapsed if before.run_time is None or now.run_time is None else to_hours(now.run_time - before.run_time)
    measured = None
    if before.flow and now.flow and 1 / _STEADY <= before.flow / now.flow <= _STEADY:
        measured = (before.flow + now.flow) / 2 * hours * 1e6 / counts
    return _Step(position, start, end, before.configured_weight, now.own_weight, measured, hours < elapsed - ROUNDING)


def _runs(steps: Sequence[_Step]) -> list[_Run]:
    """Cut steps into runs. Too few in a row are chance, and so are those that are a minority in their own time."""
    in_a_row = (list(own) for _, own in groupby((step for step in steps if step.fitting), lambda step: step.fitting))
    lasting = (own for own in in_a_row if len(own) >= _LEAST_STEPS or own[-1].end - own[0].start >= DAY)
    groups = [list(own) for _, own in groupby(chain.from_iterable(lasting), lambda step: step.fitting)]
    runs = []
    for number, own in enumerate(groups):
        first, last = steps.index(own[0]), steps.index(own[-1])
        later = steps[last + 1 :]
        has_ended = number + 1 < len(groups) or any(step.configured != own[-1].configured for step in later)
        if 2 * len(own) > last + 1 - first:
            runs.append(_Run(own, own[0].start if number else -FOREVER, later[0] if has_ended else None))
    return runs


def _is_borne_out(run: _Run, own: _Readings, successor: _Readings | None) -> bool:
    """Whether a misfit came and went with a configured weight or with a meter, as no pump's habits would."""
    if run.steps[0].told is not None:
        return False
    if step := next((step for step in run.steps if step.configured == run.fitting), None):
        then = own.configured_around(step.position, run.fitting)
        if own.fits_from(then.start, run.fitting) and (own.fits_from(then.stop) or own.fits_from(then.stop + _LEAD)):
            return True
    return successor is not None and own.fits_at_both_ends(run.fitting) and successor.fits_from(successor.first)


def _end_of(run: _Run, next_weight: int) -> Instant:
    """When a run's weight gave way to the next. At a steady flow, the counts of the following step tell the minute."""
    if (step := run.following) is None:
        return FOREVER
    if step.was_off or step.start != run.steps[-1].end:
        return run.steps[-1].end
    if not step.measured:
        return step.end
    share = (1 / step.measured - 1 / next_weight) / (1 / run.fitting - 1 / next_weight)
    return step.start + round(min(max(share, 0), 1) * (step.end - step.start)) + _MINUTE // 2


def _swap_between(old: _Readings, new: _Readings, figure: Figure) -> Interval:
    """From the old meter's last counter to the new one's first. Archives may tell that closer than live readings."""
    left, came = old.installation.seen_until or -FOREVER, new.installation.seen_from or FOREVER
    swaps = (own for own in figure.caveats if own.cause is Cause.REPLACED and left < own.end and own.start < came)
    return next(((swap.start, swap.end) for swap in swaps), (left, came))


def _minute(instant: Instant) -> Instant:
    return instant // _MINUTE * _MINUTE


def _spared(figure: Figure, notes: Iterable[Note]) -> Iterator[Interval]:
    """Yield the times that have a note, or for which the sheet offers one. Notes may not overlap."""
    yield from ((note.start, note.end) for note in notes if note.weight is not None or note.replaces_the_volume)
    for caveat in figure.caveats:
        if not caveat.is_settled and (figure.is_broken or caveat.cause is Cause.ELSEWHERE):
            yield minutes_of(caveat.start, caveat.end)


def _speaks_for(run: _Run, part: Interval) -> bool:
    """Whether a part of a run's time is more than the minutes by which the owner's note differs from it."""
    start, end = part
    return end - start > HOUR or any(start <= (step.start + step.end) / 2 < end for step in run.steps)
