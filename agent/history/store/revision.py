"""Runs the reconciler over as little of a channel's past as its new observations can have changed.

An ordinary hour needs the last few hours, and a gap or a bad entry the last few months. Anything that can move
dates, such as a clock that was set or another zone, needs it all.
"""

import zlib
from collections.abc import Iterator, Mapping
from functools import cache
from itertools import groupby, islice, pairwise
from typing import NamedTuple

from agent.history.rules.booking import Booking
from agent.history.rules.counter import leads_to
from agent.history.rules.dating import FOREVER, clock_error, correct, is_even
from agent.history.rules.points import ChannelSpec, Point, Stream, to_point, to_points
from agent.history.rules.reconcile import RULES_VERSION, ChannelHistory, Corrections, reconcile, survey
from agent.history.rules.screening import LOOK_AHEAD
from agent.history.store.books import Books, Summary
from agent.history.store.ledger import Extent, Key
from agent.observation import Source
from agent.periods import DAY, HOUR, from_seconds

_NEIGHBOURS = 4  # that have a say in an ordinary observation's verdict
# The most whose verdicts a gap or a jump can overturn. Only an archive has long runs of old data.
_READINGS_AT_STAKE, _ENTRIES_AT_STAKE = 100, LOOK_AHEAD
_UNSETTLED = 4 * HOUR  # in which live readings may yet stand in for the archive
_MOST_ROUGH_HOURS = 200


class Revision(NamedTuple):
    """A channel's new bookings from some instant on, and what they were made from."""

    since: int  # the stored bookings that end by then stand
    bookings: Iterator[Booking]
    corrections: Corrections
    evidence: ChannelHistory
    first_positions: Mapping[Source, int]  # where the evidence begins, unless it is all there is


class Reviser:
    """Works out one revision of one channel, from the ledger as it is now."""

    def __init__(self, books: Books, key: Key, spec: ChannelSpec) -> None:
        self._books, self._ledger, self._key, self._spec = books, books.ledger, key, spec
        self.extents = self._ledger.extents(key)
        self.summary = books.summary(key)

    def revise(self) -> Revision | None:
        """Make the smallest revision that will do. Return None if the stored bookings are up to date."""
        changed = {source: e.changed_from for source, e in self.extents.items() if e.changed_from is not None}
        if self.summary is None or self.summary.fingerprint != fingerprint(self._spec):
            return self.rebuild() if self.extents else None
        return (self._recent(self.summary, changed) or self.rebuild()) if changed else None

    def rebuild(self) -> Revision:
        """Make all of the bookings anew."""
        evidence = self.evidence({})
        corrections = survey(evidence)
        return Revision(-FOREVER, reconcile(evidence, corrections), corrections, evidence, {})

    def evidence(self, first_positions: Mapping[Source, int]) -> ChannelHistory:
        """The channel's observations from these positions on, or from the first."""

        def read(source: Source) -> Stream:
            if (extent := self.extents.get(source)) is None:
                return ()
            return self._ledger.read(self._key, source, first_positions.get(source, extent.first), extent.last)

        readings = islice(self._back(Source.LIVE, FOREVER), _NEIGHBOURS)
        return ChannelHistory(
            self._spec, read, next((observation for _, observation in readings if not observation.is_blank), None)
        )

    def _recent(self, summary: Summary, changed: Mapping[Source, int]) -> Revision | None:
        """Revise only from a calm hour before the changes. Return None unless that hour comes out as it is stored."""
        since = FOREVER
        for source, position in changed.items():
            if (at := self._reach(source, position, self.extents[source], summary.corrections)) is None:
                return None
            since = min(since, at)
        if (seam := self._calm_booking(since)) is None:
            return None
        firsts = {source: self._position_before(source, seam.start, summary.corrections) for source in self.extents}
        evidence = self.evidence(firsts)
        bookings = reconcile(evidence, summary.corrections)
        twin = next((booking for booking in bookings if booking.end >= seam.end), None)
        if twin is None or twin._replace(running_total=seam.running_total) != seam:
            return None
        offset = seam.running_total - twin.running_total
        continued = (booking._replace(running_total=booking.running_total + offset) for booking in bookings)
        return Revision(seam.end, continued, summary.corrections, evidence, firsts)

    def _reach(self, source: Source, changed_from: int, extent: Extent, corrections: Corrections) -> int | None:
        """The earliest instant at which the changes to a source can matter. None is all the way back."""
        if source > Source.HOURLY or extent.last - changed_from > LOOK_AHEAD:
            return None
        own = corrections.get(source, ())

        def points_from(first: Point) -> Iterator[Point]:
            return to_points(self._ledger.read(self._key, source, first.position, extent.last), source, self._spec)

        earlier = self._dated_back(source, changed_from - 1, corrections)
        if (first := next(islice(earlier, _NEIGHBOURS, None), None)) is None:
            return None
        points = list(points_from(first))
        has_no_blanks = len(points) > extent.last - first.position
        if has_no_blanks and _is_ordinary(points) and all(correct(point, own) and point.is_dated for point in points):
            return first.at
        first = next(islice(earlier, _READINGS_AT_STAKE if source is Source.LIVE else _ENTRIES_AT_STAKE, None), None)
        if first is None or any(correction.last >= first.position for correction in own):
            return None
        return first.at if _moves_no_date(points_from(first)) else None

    def _calm_booking(self, at: int) -> Booking | None:
        """The latest of two whole hours in a row, well before `at` and before the books' end."""
        if (last := next(self._books.bookings_back(self._key), None)) is None:
            return None
        candidates = islice(self._books.bookings_back(self._key, min(at, last.end) - _UNSETTLED), _MOST_ROUGH_HOURS)
        return next((later for later, earlier in pairwise(candidates) if later.is_whole and earlier.is_whole), None)

    def _position_before(self, source: Source, at: int, corrections: Corrections) -> int:
        """A position far enough before that instant for each later observation to have its neighbours."""
        earlier = (point for point in self._dated_back(source, FOREVER, corrections) if point.at < at)
        return next((point.position for point in islice(earlier, _NEIGHBOURS, None)), self.extents[source].first)

    def _dated_back(self, source: Source, position: int, corrections: Corrections) -> Iterator[Point]:
        """Yield this pipe's dated points from that position backwards."""
        for place, observation in self._back(source, position):
            point = to_point(observation, source, place, self._spec)
            if not observation.is_blank and correct(point, corrections.get(source, ())) and point.is_dated:
                yield point

    def _back(self, source: Source, position: int) -> Stream:
        extent = self.extents.get(source)
        return self._ledger.read_back(self._key, source, extent.first, min(position, extent.last)) if extent else ()


@cache
def fingerprint(spec: ChannelSpec) -> str:
    """Hash the rules' version and a channel's spec. Stored bookings with another fingerprint are made anew.

    The zone counts by its offsets, since its rules change, and the host's zone has no name.
    """
    days = range(30 * 365, 73 * 365, 5)  # the years that a meter's clock can hold
    offsets = groupby(days, lambda day: from_seconds(day * DAY).replace(tzinfo=spec.zone).utcoffset())
    changes = [(next(since), str(offset)) for offset, since in offsets]
    hashed = (RULES_VERSION, changes, (spec.weight, spec.can_run_backwards, spec.has_archive))
    return f"{zlib.crc32(repr(hashed).encode()):08x}"


def _is_ordinary(points: list[Point]) -> bool:
    """Whether the points have one clock, no gap and no jump."""
    return len(set(map(clock_error, points))) == 1 and all(
        is_even(earlier, later) and leads_to(earlier, later) for earlier, later in pairwise(points)
    )


def _moves_no_date(points: Iterator[Point]) -> bool:
    """Whether the points show no wrong clock and no other meter, either of which could redate earlier ones."""
    return all(
        not clock_error(earlier)
        and not clock_error(later)
        and (earlier.at < later.at or is_even(earlier, later))
        and (earlier.observation.serial == later.observation.serial or later.source is Source.LIVE)
        for earlier, later in pairwise(point for point in points if point.is_dated)
    )
