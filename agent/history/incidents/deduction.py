"""The incidents that show only afterwards: in the bookings, in two readings, or in a meter's own log. No I/O."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import tzinfo
from itertools import pairwise
from typing import NamedTuple

from agent.history.rules.booking import Booking
from agent.history.rules.counter import ROUNDING
from agent.history.rules.points import Point
from agent.history.rules.steps import Cause
from agent.history.store.logbook import Incident, Kind
from agent.language import Text, duration
from agent.meters.values import NOT_KNOWN, Interruption
from agent.observation import BEFORE_FIRST_START, TICKS_IN_AN_HOUR, Source, may_be_one_meter
from agent.periods import HOUR, to_instant

_DRIFT = 0.001  # of a meter's count of time against the host's clock, at most
_LEAST_IN_AN_ARCHIVE = ROUNDING * HOUR


class Lag(NamedTuple):
    """How far a meter's powered time was behind at one instant. A rise is a loss of power."""

    at: int
    seconds: float  # by which the powered time is behind the calendar, from any fixed beginning


def from_bookings(channel: int, bookings: Sequence[Booking]) -> Iterator[Incident]:
    """Find the replacements, resets and losses of power that a channel's bookings show."""
    yield from changes_in(channel, bookings)
    yield from losses_in(bookings)


def changes_in(channel: int, bookings: Iterable[Booking]) -> Iterator[Incident]:
    """Turn the rules' replacements and resets into incidents. The first booking only says which meter came before."""
    for earlier, later in pairwise(bookings):
        for caveat in later.caveats or ():
            if caveat.cause == Cause.REPLACED:
                yield Incident(Kind.REPLACED, None, caveat.start, caveat.end, _replacement(earlier, later))
            elif caveat.cause == Cause.RESET:
                yield Incident(Kind.RESET, channel, caveat.start, caveat.end, Text("incident.reset"))


def losses_in(bookings: Sequence[Booking]) -> Iterator[Incident]:
    """Find the losses of power that bookings show. A clock that was set forward passes for one."""
    timed = _timed(bookings)
    cuts = [0, *(n for n in range(1, len(timed)) if not _is_comparable(timed[n - 1], timed[n])), len(timed)]
    for first, last in pairwise(cuts):
        yield from _losses([lag(b.read_at, b.powered_time) for b in timed[first:last]], _LEAST_IN_AN_ARCHIVE)


def power_losses(
    earlier: Point, later: Point, least: float, between: Iterable[Booking] = (), clock_error: int = 0
) -> list[Incident]:
    """Find the losses of power between two dated readings of one meter, whose clock is so many seconds ahead.

    The readings show how much time the meter lost. The archive between them only shows when.
    """
    first, last = (lag(point.at, point.observation.powered_time) for point in (earlier, later))
    lost = last.seconds - first.seconds
    if not least + _DRIFT * (last.at - first.at) <= lost <= last.at - first.at + least:
        return []
    # Entries that are off the host's clock would cut one loss in two. The rules may have taken off the whole hours.
    timed, error = _timed(between), round(clock_error / 60) * 60
    ways = (
        _losses_within(first, last, [lag(own.read_at - ahead, own.powered_time) for own in timed])
        for ahead in (error - round(error / HOUR) * HOUR, error)
    )
    return min(ways, key=len)


def from_interruptions(channel: int, rows: Iterable[Interruption], zone: tzinfo) -> Iterator[Incident]:
    """Turn the rows of a meter's own log into incidents."""
    for first, last, code, reason in rows:
        start, end = to_instant(first, zone), to_instant(max(first, last or first), zone)
        if code == 0:
            yield Incident(Kind.POWER, None, start, end, reason or Text("fault.power_off"))
        elif code != NOT_KNOWN:
            yield Incident(Kind.FAULT, channel, start, end, reason or Text("incident.stop"))


def lag(at: int, powered_time: int | None) -> Lag:
    """How far a powered time is behind the calendar."""
    return Lag(at, at - (powered_time or 0) * HOUR / TICKS_IN_AN_HOUR)


def _timed(bookings: Iterable[Booking]) -> list[Booking]:
    """The bookings that have a real powered time."""
    return [booking for booking in bookings if (booking.powered_time or 0) > BEFORE_FIRST_START]


def _is_comparable(earlier: Booking, later: Booking) -> bool:
    """Whether two bookings have one meter and one clock. The meter's dates an entry, and the host's a reading."""
    is_one_clock = (earlier.source == Source.LIVE) == (later.source == Source.LIVE)
    is_one_meter = earlier.installation == later.installation
    return is_one_clock and is_one_meter and (earlier.powered_time or 0) <= (later.powered_time or 0)


def _losses_within(first: Lag, last: Lag, between: Iterable[Lag]) -> list[Incident]:
    """Share out the time that was lost from one lag to another, as those between them tell."""
    lags = [first]
    for at, seconds in between:
        if first.at < at < last.at:
            lags.append(Lag(at, min(max(seconds, lags[-1].seconds), last.seconds)))
    return _losses([*lags, last], _LEAST_IN_AN_ARCHIVE) or _losses([first, last], 0)


def _losses(lags: Sequence[Lag], least: float) -> list[Incident]:
    """Find where the lag rises by more than `least` seconds. Neighbouring spans that each lose time are one loss."""
    spans: list[tuple[Lag, Lag]] = []
    for before, after in pairwise(lags):
        if after.seconds - before.seconds > least + _DRIFT * (after.at - before.at):
            goes_on = bool(spans) and spans[-1][1] == before
            start = spans.pop()[0] if goes_on else before
            spans.append((start, after))
    return [
        Incident(Kind.POWER, None, a.at, b.at, Text("incident.power", duration=duration(b.seconds - a.seconds)))
        for a, b in spans
    ]


def _replacement(earlier: Booking, later: Booking) -> Text:
    """Word a replacement. It names the serial numbers if both are known, and no third meter stood between."""
    swaps = sum(caveat.cause == Cause.REPLACED for caveat in later.caveats or ())
    if swaps > 1 or may_be_one_meter(earlier.serial, later.serial):
        return Text("incident.replaced_unnumbered")
    return Text("incident.replaced", old=earlier.serial, new=later.serial)
