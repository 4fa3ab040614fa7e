"""For how long a channel was metering: from its count of run time, or from its meter's log of interruptions."""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import islice, pairwise, takewhile
from typing import NamedTuple

from agent.history.rules.booking import ON_THE_HOUR, Booking
from agent.history.rules.counter import CLOCK_CORRECTION
from agent.history.rules.dating import FOREVER
from agent.history.statement import gaps
from agent.meters.values import NOT_KNOWN
from agent.observation import to_hours
from agent.periods import HOUR, Interval, from_seconds, to_instant
from agent.reports.evidence import Evidence, Term

_NO_STOP = 2 * ON_THE_HOUR  # seconds that a late reading and a coarse count can take from a run time


class _Piece(NamedTuple):
    """An interval of which it is known for how long the channel ran in it."""

    start: int
    end: int
    ran: float  # seconds


class RunTime:
    """A channel's run time over any part of a span. It claims nothing for times that the evidence leaves open."""

    def __init__(self, evidence: Evidence, channel: int) -> None:
        self._pieces = [
            piece
            for term in evidence.terms[channel]
            for piece in (_logged(evidence, term) if term.has_a_log else _counted(term.readings))
        ]

    def within(self, start: int, end: int) -> tuple[float, int]:
        """Return the seconds for which the channel ran, and the seconds for which it is known whether it did."""
        ran, known = 0.0, 0
        first = bisect_right(self._pieces, start, key=lambda piece: piece.end)
        for piece in takewhile(lambda piece: piece.start < end, islice(self._pieces, first, None)):
            length, shared = piece.end - piece.start, min(end, piece.end) - max(start, piece.start)
            if shared == length or not piece.ran:
                ran, known = ran + piece.ran, known + shared
            elif piece.ran > length - _NO_STOP:  # The channel ran throughout, and so in any part of the piece.
                ran, known = ran + shared, known + shared
        return min(ran, known), known


def _counted(bookings: Sequence[Booking]) -> list[_Piece]:
    """Make a piece of each step of the meter's own run time counter, unless that step is impossible."""
    pieces = []
    counted = ((booking, booking.run_time) for booking in bookings if booking.run_time is not None)
    for (earlier, ticks_before), (later, ticks) in pairwise(counted):
        ran = round(to_hours(ticks - ticks_before) * HOUR, 2)  # A tick is exactly 0.36 s.
        longest = later.read_at - earlier.read_at + CLOCK_CORRECTION * HOUR
        if earlier.installation == later.installation and 0 <= ran <= longest:
            pieces.append(_Piece(earlier.read_at, later.read_at, ran))
    return pieces


def _logged(evidence: Evidence, term: Term) -> list[_Piece]:
    """Cut a term's part of the span into pieces in which the channel ran or was stopped, by the meter's own log."""
    zone, (start, end) = evidence.meter.zone, evidence.limits
    start, end = max(start, term.start), min(end, term.end)
    if start >= end:
        return []
    log_until = evidence.facts.log_complete_until
    stops: list[Interval] = []
    unknown = [(to_instant(from_seconds(log_until), zone) if log_until else -FOREVER, FOREVER)]
    for row in evidence.interruptions:
        began = to_instant(row.start, zone)
        if row.end is None or row.end < row.start:  # The meter's clock was lost or set meanwhile.
            unknown.append((began, began + HOUR))
        elif row.code == NOT_KNOWN:
            unknown.append((began, to_instant(row.end, zone)))
        else:
            stops.append((began, to_instant(row.end, zone)))
    # A meter that stops writes no hours either, so a gap that no stop explains casts doubt on the log.
    for gap in gaps(term.readings):
        is_outside_the_history = -FOREVER in gap or FOREVER in gap
        if is_outside_the_history or not _overlaps(gap, stops):
            unknown.append(gap)

    edges = {start, end, *(edge for interval in (*stops, *unknown) for edge in interval if start < edge < end)}
    pieces = []
    for since, until in pairwise(sorted(edges)):
        if _overlaps((since, until), stops):
            pieces.append(_Piece(since, until, ran=0))
        elif not _overlaps((since, until), unknown):
            pieces.append(_Piece(since, until, ran=until - since))
    return pieces


def _overlaps(interval: Interval, others: Sequence[Interval]) -> bool:
    since, until = interval
    return any(start < until and since < end for start, end in others)
