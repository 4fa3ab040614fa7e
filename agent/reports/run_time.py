"""For how long a channel was metering: from its count of run time, or from its meter's log of interruptions."""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import islice, pairwise, takewhile
from typing import NamedTuple

from agent.history.rules.booking import ON_THE_HOUR, Booking
from agent.history.rules.counter import CLOCK_CORRECTION
from agent.history.rules.dating import FOREVER
from agent.meters.driver import Ability
from agent.meters.values import NOT_KNOWN
from agent.observation import TICKS_IN_AN_HOUR
from agent.periods import HOUR, from_seconds, to_instant
from agent.reports.evidence import Evidence

Interval = tuple[int, int]

_NO_STOP = 2 * ON_THE_HOUR  # seconds that a late reading and a coarse count can take from a run time


class Piece(NamedTuple):
    start: int
    end: int
    ran: float  # seconds


class RunTime:
    def __init__(self, evidence: Evidence, channel: int) -> None:
        has_log = evidence.meter.has(Ability.INTERRUPTIONS)
        self._pieces = _logged(evidence, channel) if has_log else _counted(evidence.bookings[channel])

    def within(self, start: int, end: int) -> tuple[float, int]:
        """The seconds that it ran, and the seconds of which that is known."""
        ran, known = 0.0, 0
        first = bisect_right(self._pieces, start, key=lambda piece: piece.end)
        for piece in takewhile(lambda piece: piece.start < end, islice(self._pieces, first, None)):
            length, shared = piece.end - piece.start, min(end, piece.end) - max(start, piece.start)
            if shared == length or not piece.ran:
                ran, known = ran + piece.ran, known + shared
            elif piece.ran > length - _NO_STOP:
                ran, known = ran + shared, known + shared
        return min(ran, known), known


def gaps(bookings: Sequence[Booking]) -> list[Interval]:
    """The times with no readings, with those before the first and after the last."""
    if not bookings:
        return [(-FOREVER, FOREVER)]
    inner = [(earlier.end, later.end) for earlier, later in pairwise(bookings) if earlier.end < later.start]
    return [(-FOREVER, bookings[0].end), *inner, (bookings[-1].end, FOREVER)]


def _counted(bookings: Sequence[Booking]) -> list[Piece]:
    pieces = []
    for earlier, later in pairwise(booking for booking in bookings if booking.run_time is not None):
        ran = ((later.run_time or 0) - (earlier.run_time or 0)) * HOUR / TICKS_IN_AN_HOUR
        if earlier.serial == later.serial and 0 <= ran <= later.read_at - earlier.read_at + CLOCK_CORRECTION * HOUR:
            pieces.append(Piece(earlier.read_at, later.read_at, ran))
    return pieces


def _logged(evidence: Evidence, channel: int) -> list[Piece]:
    """A meter that stops writes no hours either, so a gap that no stop explains casts doubt on the log."""
    zone, (start, end) = evidence.meter.zone, evidence.limits
    stops: list[Interval] = []
    unknown = [(to_instant(from_seconds(evidence.facts.log_complete_until or 0), zone), FOREVER)]
    for row in evidence.interruptions:
        began = to_instant(row.start, zone)
        if row.end is None or row.end < row.start:  # its clock was lost or set meanwhile
            unknown.append((began, began + HOUR))
        else:
            (unknown if row.code == NOT_KNOWN else stops).append((began, to_instant(row.end, zone)))
    unknown += [gap for gap in gaps(evidence.bookings[channel]) if FOREVER in map(abs, gap) or not _touches(gap, stops)]
    edges = {start, end, *(edge for interval in (*stops, *unknown) for edge in interval if start < edge < end)}
    return [
        Piece(*part, 0 if is_stop else part[1] - part[0])
        for part in pairwise(sorted(edges))
        if (is_stop := _touches(part, stops)) or not _touches(part, unknown)
    ]


def _touches(interval: Interval, others: Sequence[Interval]) -> bool:
    return any(start < interval[1] and interval[0] < end for start, end in others)
