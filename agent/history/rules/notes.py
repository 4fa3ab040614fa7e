"""Applies the owner's notes: first to the steps that they cover, and then to the hours that get their volumes.

Where a note begins or ends between two readings, that step's water is shared out as if the flow were steady.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from datetime import tzinfo
from fractions import Fraction
from itertools import accumulate
from typing import NamedTuple

from agent.history.rules.booking import FIRST_MINUTES, Booking
from agent.history.rules.steps import Cause, Caveat, Step
from agent.note import Note, VolumeRule
from agent.observation import Source
from agent.periods import DAY, HOUR, Instant, hour_start, nearest_turn

YEAR = 365 * DAY
_MINUTE = 60
_LITRE = 1000


def minutes_of(start: Instant, end: Instant) -> tuple[Instant, Instant]:
    """The time between two readings in whole minutes, as notes give it. It lasts at least one."""
    first = start // _MINUTE * _MINUTE
    return first, max(end // _MINUTE * _MINUTE, first + _MINUTE)


def overrule(steps: Iterable[Step], notes: Sequence[Note]) -> Iterator[Step]:
    """Yield the steps with the notes' weights, with what they call water, and without the water that they replace."""
    coming = deque(notes)
    for step in steps:
        if coming and step.earlier is not None and coming[0].start <= step.later.at:
            # A caveat's time begins at the last date, and plain water lies where its readings were put.
            start, end = minutes_of(step.since if step.caveats else step.earlier.at, step.later.at)
            while coming and coming[0].end <= minutes_of(step.since, end)[0]:
                coming.popleft()
            step = _overruled(step, start, end, [note for note in coming if note.overlaps(start, end)])
        yield step


def _overruled(step: Step, start: Instant, end: Instant, notes: Sequence[Note]) -> Step:
    if any(note.volume is VolumeRule.COUNTED for note in notes):
        step = _as_counted(step)
    weight, is_its_own = step.later.weight, step.later.observation.own_weight is not None
    seconds = [min(end, note.end) - max(start, note.start) for note in notes]
    weights = [weight if is_its_own else note.weight or weight for note in notes]
    # At a steady flow, each part of the time makes the more counts the lighter they are.
    parts = [Fraction(*pair) for pair in zip([*seconds, end - start - sum(seconds)], [*weights, weight], strict=True)]
    ends = [round(step.water // weight * part / sum(parts)) for part in accumulate(parts, initial=Fraction(0))]
    water, overruled, replaced = step.water, [], 0
    for index, note in enumerate(notes):
        counts = ends[index + 1] - ends[index]
        if note.replaces_the_volume:
            water, replaced = water - counts * weight, replaced + seconds[index]
            overruled.append(Caveat(Cause.OVERRULED, note.start, note.end, counts * weight))
        else:
            water += counts * (weights[index] - weight)
    is_settled = replaced > 0 and end - start - replaced <= FIRST_MINUTES  # An owner's round times miss a poll or two.
    caveats = (*(caveat._replace(is_settled=is_settled) for caveat in step.caveats), *overruled)
    return step._replace(
        water=water, is_broken=step.is_broken and not is_settled, caveats=caveats, is_overruled=is_settled
    )


def _as_counted(step: Step) -> Step:
    """The step with all of its counter's change as this pipe's water."""
    of_two_meters = tuple(own for own in step.caveats if own.cause is Cause.REPLACED and own.volume is None)
    if of_two_meters:
        return step
    set_aside = sum(own.volume or 0 for own in step.caveats if own.cause is not Cause.ELSEWHERE)
    return step._replace(water=step.water + set_aside, is_broken=False, caveats=())


class _Pace:
    """Adds up the measured water of the year before a note."""

    def __init__(self, note: Note) -> None:
        self._after, self._until = note.start - YEAR, note.start
        self._water = self._seconds = 0

    def add(self, booking: Booking) -> None:
        """Take in a booking, unless it lies outside that year or was added before."""
        if not self._after < booking.end <= self._until:
            return
        self._after = booking.end
        is_overruled = any(caveat.cause is Cause.OVERRULED for caveat in booking.caveats or ())
        is_measured = booking.counts is not None and booking.calculated is None and not is_overruled
        if is_measured and booking.since is not None and not booking.is_broken:
            self._water += booking.water or 0
            self._seconds += booking.read_at - booking.since

    @property
    def per_second(self) -> Fraction | None:
        return Fraction(self._water, self._seconds) if self._seconds > 0 else None


def average_pace(bookings: Iterable[Booking], note: Note) -> Fraction | None:
    """The millilitres a second in the year before a note. None if nothing was measured then."""
    pace = _Pace(note)
    for booking in bookings:
        if booking.end > note.start:
            break
        pace.add(booking)
    return pace.per_second


def at_pace(note: Note, pace: Fraction) -> int:
    """The millilitres that pass in a note's time at that pace, in whole litres."""
    return round(pace * (note.end - note.start) / _LITRE) * _LITRE


class _Share(NamedTuple):
    """The part of a note's time that lies in one hour."""

    hour: Instant
    hour_end: Instant
    note: Note

    @property
    def seconds(self) -> int:
        return min(self.hour_end, self.note.end) - max(self.hour, self.note.start)


class Volumes:
    """Spreads each note's volume evenly over its hours, and books the hours that have no reading."""

    def __init__(self, notes: Sequence[Note], zone: tzinfo, past: Iterable[Booking] = ()) -> None:
        """`past` holds the bookings before those to come, as far as an average may need them."""
        self._shares = _shares([note for note in notes if note.replaces_the_volume], zone)
        self._next = next(self._shares, None)
        self._paces = {note: _Pace(note) for note in notes if note.volume is VolumeRule.AVERAGE}
        self._past = past
        self._last: Booking | None = None

    def added_to(self, bookings: Iterable[Booking]) -> Iterator[Booking]:
        for booking in self._past if self._paces else ():
            self._measure(booking)
        for booking in bookings:
            while self._next and self._next.hour_end <= booking.start:
                yield from self._without_a_reading(self._next)
            yield self._book(self._with_shares(self._restored(booking)))
        while self._next:
            yield from self._without_a_reading(self._next)

    def _without_a_reading(self, share: _Share) -> Iterator[Booking]:
        """Book an hour that only a note tells of. Its counter is the last that was read."""
        start, end = share.hour, share.hour_end
        empty = Booking(start, end, start, Source.LIVE.value, None, None, _LITRE, None, 0, is_whole=False)
        if (last := self._last) is not None:
            empty = empty._replace(read_at=last.read_at, serial=last.serial, counts=last.counts, weight=last.weight)
            empty = empty._replace(installation=last.installation, label=last.label)
        if (booking := self._with_shares(empty)).calculated is not None:
            yield self._book(booking)

    def _with_shares(self, booking: Booking) -> Booking:
        """The booking with the volumes of the shares that end within it."""
        calculated = seconds = 0
        while self._next and self._next.hour_end <= booking.end:
            share, self._next = self._next, next(self._shares, None)
            if (volume := self._volume(share.note)) is not None:
                calculated += _given_by(share.hour_end, share.note, volume) - _given_by(share.hour, share.note, volume)
                seconds += share.seconds
        closing = self._last if booking.counts is None and not booking.is_level else booking
        if not seconds or (closing and closing.is_level):  # A level meter has no water for a note to give.
            return booking
        is_all_calculated = seconds >= booking.end - booking.start and not (booking.water or booking.is_broken)
        return booking._replace(
            water=(booking.water or 0) + calculated,
            calculated=calculated,
            is_whole=booking.is_whole or is_all_calculated,
        )

    def _restored(self, booking: Booking) -> Booking:
        """The booking with the water that was taken out for an average with nothing to go on."""
        for caveat in booking.caveats or ():
            for note, pace in self._paces.items():
                if caveat[:3] == (Cause.OVERRULED, note.start, note.end) and pace.per_second is None:
                    others = tuple(other for other in booking.caveats or () if other is not caveat)
                    booking = booking._replace(
                        water=(booking.water or 0) + (caveat.volume or 0), caveats=others or None
                    )
        return booking

    def _volume(self, note: Note) -> int | None:
        if isinstance(note.volume, int):
            return note.volume
        pace = self._paces[note].per_second
        return None if pace is None else at_pace(note, pace)

    def _book(self, booking: Booking) -> Booking:
        total = (self._last.running_total if self._last else 0) + (booking.water or 0)
        self._last = booking if booking.running_total == total else booking._replace(running_total=total)
        self._measure(booking)
        return self._last

    def _measure(self, booking: Booking) -> None:
        for pace in self._paces.values():
            pace.add(booking)


def _shares(notes: Iterable[Note], zone: tzinfo) -> Iterator[_Share]:
    for note in notes:
        hour = hour_start(note.start, zone)
        while hour < note.end:
            following = nearest_turn(hour + HOUR, zone)
            yield _Share(hour, following, note)
            hour = following


def _given_by(at: Instant, note: Note, volume: int) -> int:
    """The part of a note's volume that has passed by an instant. All but the last part are whole litres."""
    if at >= note.end:
        return volume
    return round(Fraction(volume * max(0, at - note.start), (note.end - note.start) * _LITRE)) * _LITRE
