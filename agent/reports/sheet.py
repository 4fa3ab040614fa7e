"""One channel's statement over a span, with what a sheet adds to it: run times, incidents and the meters that served.

Every volume is the statement's, so the rows add up to the total and agree with every other view.
"""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from datetime import datetime
from decimal import Decimal
from itertools import pairwise
from typing import NamedTuple

from agent.errors import Failure
from agent.history.rules.booking import Booking
from agent.history.statement import Figure, Quality, Statement, gaps
from agent.history.store.logbook import Incident, Kind
from agent.language import Text
from agent.meters.driver import Ability
from agent.observation import to_cubic_metres, wrapped
from agent.periods import HOUR, Instant, Interval, to_stamp
from agent.reports.evidence import Evidence, has_a_reading, incidents_of
from agent.reports.remarks import on_figure, on_gaps, on_weights
from agent.reports.run_time import RunTime

Step = tuple[Booking, Booking]  # a booking, and the one after it

_HUNDREDTH = Decimal("0.01")
_REMARKED = (Kind.FAULT, Kind.SILENT, Kind.POWER, Kind.CLOCK)  # The figure itself tells of a reset or a swap.


class SheetRow(NamedTuple):
    """One hour, day or month."""

    figure: Figure
    run_time: float | None  # seconds
    remarks: Sequence[str]

    @property
    def start(self) -> Instant:
        return self.figure.start

    @property
    def end(self) -> Instant:
        return self.figure.end

    @property
    def is_whole(self) -> bool:
        """Whether the row's water was measured, and is that of its own time."""
        return self.figure.quality is Quality.WHOLE and not self.figure.caveats

    @property
    def opening(self) -> Booking | None:
        """The booking whose counter the row begins with, if it was read then or the row's water is counted from it."""
        opening = self.figure.opening
        is_counted_from = self.closing is not None and self.figure.water is not None
        is_read_then = opening is not None and opening.end == self.start and has_a_reading(opening)
        return opening if is_counted_from or is_read_then else None

    @property
    def closing(self) -> Booking | None:
        """The booking with the row's last reading, if it has any."""
        closing = self.figure.closing
        return closing if closing and self.figure.bookings and closing.read_at > self.start else None


class NothingKnown(Failure):
    """The history holds nothing of the span."""


class Sheet:
    """One channel's figures. Volumes are in m³ and times in hours, and None is a figure that is not known.

    The volume is the counters' difference, plus the adjustment, plus what was calculated.
    """

    def __init__(self, evidence: Evidence, channel: int) -> None:
        self.evidence, self.meter, self.channel = evidence, evidence.meter, channel
        self.start, self.end = evidence.limits
        _, span_end = evidence.span.instants(self.meter.zone)
        self.is_over = self.end == span_end
        bookings = evidence.bookings[channel]
        self.statement = Statement(bookings, self.start, self.end, evidence.fetching.get(channel))
        total = self.statement.total
        self.gauge = gauge_within(total, next(iter(bookings), None))
        self.is_level = self.gauge is not None

        within = [booking for booking in bookings if self.start < booking.end <= self.end]
        # A note may tell of a time before the first reading, which then opens the counters.
        ends = [own for own in (total.opening, *within) if own and (own.counts is not None or own.is_level)]
        self.opening = ends[0] if ends and within else None
        self.closing = ends[-1] if self.opening else None
        # A span with no bookings has the meter that was there before, or else the one that came after.
        self.nameplates = evidence.nameplates(channel, ends or bookings[:1])
        self.steps: list[Step] = list(pairwise(ends))
        self.rollovers = [step for step in self.steps if _has_rolled_over(*step)]
        self.notes = [
            note for note in list(self.meter.notes) if note.is_about(channel) and note.overlaps(self.start, self.end)
        ]
        self.misweighings = evidence.misweighed.get(channel, ())

        self.terms = [term for term in evidence.terms[channel] if term.start < self.end and self.start <= term.end]
        self._unread = gaps(evidence.readings(channel))
        self.all_incidents = incidents_of(evidence, channel)
        self.incidents = [own for own in self.all_incidents if self._bears_on(own, self.start, self.end)]
        run_time = RunTime(evidence, channel)
        self.rows = list(self._rows(run_time))

        ran, known = run_time.within(self.start, self.end)
        self.hours, self.unknown_hours = hours(self.end - self.start), hours(self.end - self.start - known)
        self.run_time = hours(ran) if known else None
        self.downtime = None if self.run_time is None else self.hours - self.unknown_hours - self.run_time

    @property
    def quality(self) -> Quality:
        return self.statement.total.quality

    @property
    def volume(self) -> Decimal | None:
        """The water that was booked in the span."""
        return self._volume(self.statement.total.water)

    @property
    def measured(self) -> Decimal | None:
        return self._volume(self.statement.total.measured)

    @property
    def calculated(self) -> Decimal | None:
        """The part of the volume that notes have given, if they have given any."""
        return self._volume(self.statement.total.calculated)

    @property
    def difference(self) -> Decimal | None:
        """The closing counter less the opening one."""
        opening, closing = self.counter(self.opening), self.counter(self.closing)
        return None if opening is None or closing is None or self.volume is None else closing - opening

    @property
    def adjustment(self) -> Decimal | None:
        """What resets, replaced meters and notes have put between the counters' difference and the measured water."""
        return None if self.measured is None or self.difference is None else self.measured - self.difference

    @property
    def serials(self) -> list[str]:
        """The serial numbers of the meters that served, in order, as far as they are known."""
        return list(dict.fromkeys(filter(None, (own.serial for own in self.nameplates))))

    @property
    def models(self) -> list[str]:
        """The models of the meters that served, in order."""
        return list(dict.fromkeys(own.model for own in self.nameplates))

    def cubic_metres(self, millilitres: int) -> Decimal:
        """Convert a volume, and give it the decimal places that the statement needs."""
        return to_cubic_metres(millilitres).quantize(self.statement.resolution)

    def counter(self, booking: Booking | None) -> Decimal | None:
        return None if booking is None or booking.counter is None else self.cubic_metres(booking.counter)

    def value(self, row: SheetRow) -> Decimal | None:
        """A row's volume, or a level meter's level at the row's end."""
        if self.is_level:
            return level_of(row.closing) if row.closing and row.closing.end == row.end else None
        return self._volume(row.figure.water)

    def stamp(self, instant: Instant) -> datetime:
        return to_stamp(instant, self.meter.zone)

    def _volume(self, millilitres: int | None) -> Decimal | None:
        return None if millilitres is None or self.is_level else self.cubic_metres(millilitres)

    def _rows(self, run_time: RunTime) -> Iterator[SheetRow]:
        zone, all_gaps = self.meter.zone, self.statement.gaps()
        edges = [*(edge for edge in self.evidence.span.edges(zone) if edge < self.end), self.end]
        for figure in self.statement.rows(edges):
            start, end = figure.start, figure.end
            ran, known = run_time.within(start, end)
            remarks = (
                *self._remarks_on_events(start, end),
                *on_gaps(figure, _clipped(all_gaps, start, end), zone),
                *on_figure(figure, zone),
                *on_weights(figure, self.misweighings),
            )
            yield SheetRow(figure, ran if known == end - start else None, list(dict.fromkeys(remarks)))

    def _remarks_on_events(self, start: Instant, end: Instant) -> Iterator[str]:
        for incident in self.incidents:
            if incident.kind in _REMARKED and self._bears_on(incident, start, end):
                yield Text(f"remark.{incident.kind}")
        if any(start < later.end <= end for _, later in self.rollovers):
            yield Text("remark.rollover")
        if any(note.weight is not None and note.overlaps(start, end) for note in self.notes):
            yield Text("remark.weight")

    def _bears_on(self, incident: Incident, start: Instant, end: Instant) -> bool:
        """Whether an incident concerns the metering in that time. A silence that the archive has filled does not."""
        if not incident.overlaps(start, end):
            return False
        if incident.kind is not Kind.SILENT:
            return True
        can_be_filled = Ability.ARCHIVE in self.evidence.term_at(self.channel, incident.start).model.abilities
        return not can_be_filled or any(incident.overlaps(*gap) for gap in _clipped(self._unread, start, end))


def sheets_of(evidence: Evidence) -> list[Sheet]:
    """Make a sheet for each channel whose history has begun by the span's end. Raise NothingKnown if none has."""
    meter = evidence.meter
    firsts = {channel: bookings[0].end for channel, bookings in evidence.bookings.items() if bookings}
    if not firsts:
        raise NothingKnown(f"nothing is known of {meter.id} in {evidence.span}. Check that the agent runs")
    if not evidence.has_begun:
        begins = f"{to_stamp(min(firsts.values()), meter.zone):%Y-%m-%d %H:%M}"
        raise NothingKnown(f"nothing is known of {meter.id} in {evidence.span}: its history begins at {begins}")
    return [Sheet(evidence, channel) for channel in firsts if evidence.has_begun_on(channel)]


def _clipped(intervals: Sequence[Interval], start: Instant, end: Instant) -> list[Interval]:
    """The parts of ordered intervals that lie between two instants."""
    first = bisect_right(intervals, start, key=lambda interval: interval[1])
    last = bisect_right(intervals, end - 1, key=lambda interval: interval[0])
    return [(max(since, start), min(until, end)) for since, until in intervals[first:last]]


def _has_rolled_over(earlier: Booking, later: Booking) -> bool:
    if earlier.counts is None or later.counts is None or earlier.installation != later.installation:
        return False
    return wrapped(later.counts - earlier.counts) != later.counts - earlier.counts


def gauge_within(total: Figure, nearest: Booking | None) -> str | None:
    """The gauge by which a range is shown. None if water was counted in it, although a level meter served too."""
    return None if total.measured else gauge_of(total.closing or nearest)


def gauge_of(booking: Booking | None) -> str | None:
    """The quantity that a level meter's archive holds: "level" or "stored_volume". None for a meter with a counter."""
    if booking is None or booking.counts is not None or not booking.is_level:
        return None
    return "level" if booking.stored_volume is None else "stored_volume"


def level_of(booking: Booking | None) -> Decimal | None:
    """A level meter's value in a booking: its stored volume if it has one, or else its level."""
    if booking is None:
        return None
    return to_level(booking.level if booking.stored_volume is None else booking.stored_volume)


def to_level(value: float | None) -> Decimal | None:
    """Give a level meter's value three decimal places."""
    return None if value is None else Decimal(f"{value:.3f}")


def hours(seconds: float) -> Decimal:
    """Convert seconds to hours with two decimal places."""
    return (Decimal(seconds) / HOUR).quantize(_HUNDREDTH)
