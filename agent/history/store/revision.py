"""Runs the reconciler over as little of a channel's past as its new observations and notes can have changed.

An ordinary hour needs the last few hours, a gap or a bad entry the last few months, and a note all that follows it.
Anything that can move dates or installations, such as a clock that was set or a swap, needs a survey of it all. If they
have moved, or the zone has changed, all is booked anew.
"""

import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cache
from itertools import groupby, islice, pairwise, takewhile
from typing import NamedTuple

from agent.history.rules.booking import Booking
from agent.history.rules.counter import leads_to
from agent.history.rules.dating import FOREVER, clock_error, correct, is_even
from agent.history.rules.installations import Installation, from_readings
from agent.history.rules.notes import YEAR
from agent.history.rules.points import ChannelSpec, Point, Stream, to_point, to_points
from agent.history.rules.reconcile import (
    RULES_VERSION,
    ChannelHistory,
    Survey,
    book_points,
    points_of,
    reconcile,
    survey,
)
from agent.history.rules.screening import LOOK_AHEAD
from agent.history.store.books import Books, Summary
from agent.history.store.ledger import Extent, Key
from agent.observation import Source
from agent.periods import DAY, HOUR, from_seconds

_NEIGHBOURS = 4  # that have a say in an ordinary observation's verdict
# The most whose verdicts a gap or a jump can overturn. Only an archive has long runs of old data.
_READINGS_AT_STAKE, _ENTRIES_AT_STAKE = 100, LOOK_AHEAD
_UNSETTLED = 4 * HOUR  # in which an entry may yet take a live reading's place
_MOST_ROUGH_HOURS = 200

# It adds to the ledger's points, and may add to the installations.
Supplement = Callable[[Iterator[Point], list[Installation]], Iterator[Point]]


class Revision(NamedTuple):
    """A channel's new bookings from some instant on, and what they were made from."""

    since: int  # the stored bookings that end by then stand
    bookings: Iterator[Booking]
    survey: Survey
    evidence: ChannelHistory
    first_positions: Mapping[Source, int]  # where the evidence begins, unless it is all there is


class Reviser:
    """Works out one revision of one channel, from the ledger as it is now."""

    def __init__(self, books: Books, key: Key, spec: ChannelSpec, *, awaits_archive: bool = False) -> None:
        """While an archive is awaited, the new live readings are not booked, since its entries would replace them."""
        self._books, self._ledger, self._key, self._spec = books, books.ledger, key, spec
        self._all_extents = self._ledger.extents(key)
        self.summary = books.summary(key)
        self.extents = dict(self._all_extents)  # of the observations to book
        live = self.extents.get(Source.LIVE)
        if awaits_archive and live and live.changed_from is not None:
            # With no count of writes, the bookkeeper leaves these readings marked as new.
            self.extents[Source.LIVE] = Extent(live.first, live.changed_from - 1, None, writes=-1)

    def revise(self) -> Revision | None:
        """Make the smallest revision that will do. Return None if the stored bookings are up to date."""
        changed = {source: e.changed_from for source, e in self.extents.items() if e.changed_from is not None}
        if self.summary is None or self.summary.fingerprint != fingerprint(self._spec):
            return self.rebuild() if self.extents else None
        if not changed and self.summary.notes == self._spec.notes:
            return None
        if revision := self._recent(self.summary, changed):
            return revision
        whole = self.rebuild()  # So far it has only made the survey, which is a small part of its work.
        return self._last_months(self.summary, changed, whole.survey) or whole

    def rebuild(self) -> Revision:
        """Make all of the bookings anew."""
        surveyed, evidence = self._evidence(self._all_extents, {}), self.evidence({})
        found = survey(surveyed)
        evidence.blocks = [block for block in surveyed.blocks if block.last <= self.extents[Source.LIVE].last]
        return Revision(-FOREVER, reconcile(evidence, found), found, evidence, {})

    def supplemented(self, start: int, supplement: Supplement) -> Iterator[Booking]:
        """Book from before an instant on, with more points than the ledger has. Their running totals mean nothing."""
        revision = self.revise()
        found = revision.survey if revision else self.summary.survey if self.summary else Survey([Installation()], {})
        seam = self._calm_booking(min(start, revision.since) if revision else start)
        seam = seam if seam and self._from(seam, found) else None
        evidence = self._evidence_since(seam, found)[0] if seam else self.evidence({})
        installations = list(found.installations)
        points = supplement(points_of(evidence, found), installations)
        return book_points(points, installations, evidence.spec, self._past(evidence.spec, seam) if seam else ())

    def evidence(self, first_positions: Mapping[Source, int]) -> ChannelHistory:
        """The channel's observations from these positions on, or from the first."""
        return self._evidence(self.extents, first_positions)

    def _evidence(self, extents: Mapping[Source, Extent], first_positions: Mapping[Source, int]) -> ChannelHistory:
        def read(source: Source, first: int, last: int) -> Stream:
            if (extent := extents.get(source)) is None:
                return ()
            first = max(first, first_positions.get(source, extent.first))
            return self._ledger.read(self._key, source, first, min(last, extent.last))

        live = self._all_extents.get(Source.LIVE)
        newest = self._ledger.read_back(self._key, Source.LIVE, live.first, live.last) if live else ()
        latest = next((observation for _, observation in islice(newest, _NEIGHBOURS) if not observation.is_blank), None)
        return ChannelHistory(self._spec, read, latest)

    def _recent(self, summary: Summary, changed: Mapping[Source, int]) -> Revision | None:
        """Revise only from a calm hour before the changes. Return None if that will not do."""
        found, since = summary.survey, self._notes_changed_from(summary)
        for source, position in changed.items():
            if (at := self._reach(source, position, self.extents[source], found)) is None:
                return None
            since = min(since, at)
        seam = self._calm_booking(since)
        return seam and self._from(seam, found)

    def _last_months(self, summary: Summary, changed: Mapping[Source, int], found: Survey) -> Revision | None:
        """Revise only what is at stake, if a new survey finds what the last did. Return None if that will not do."""
        if any(source > Source.HOURLY for source in changed) or not _finds_the_same(summary.survey, found):
            return None
        since = self._notes_changed_from(summary)
        for source in self.extents.keys() & {Source.LIVE, Source.HOURLY}:
            earlier = self._dated_back(source, changed.get(source, FOREVER) - 1, found)
            if (first := _before_those_at_stake(earlier, source)) is None:
                return None
            since = min(since, first.at)
        seam = self._calm_booking(since)
        return seam and self._from(seam, found)

    def _notes_changed_from(self, summary: Summary) -> int:
        return min((note.start for note in {*summary.notes} ^ {*self._spec.notes}), default=FOREVER)

    def _from(self, seam: Booking, found: Survey) -> Revision | None:
        """Revise from a calm hour on. Return None unless that hour comes out as it is stored."""
        evidence, firsts = self._evidence_since(seam, found)
        bookings = reconcile(evidence, found, self._past(evidence.spec, seam))
        twin = next((booking for booking in bookings if booking.end >= seam.end), None)
        if twin is None or twin._replace(running_total=seam.running_total) != seam:
            return None
        offset = seam.running_total - twin.running_total
        continued = (booking._replace(running_total=booking.running_total + offset) for booking in bookings)
        return Revision(seam.end, continued, found, evidence, firsts)

    def _evidence_since(self, seam: Booking, found: Survey) -> tuple[ChannelHistory, dict[Source, int]]:
        """The observations and notes that bear on a calm hour and all after it, and where those observations begin."""
        readings = self._dated_back(Source.LIVE, FOREVER, found) if Source.LIVE in self.extents else ()
        # A silence is judged whole, so the entries begin with the last reading.
        start = next((point.at + 1 for point in readings if point.at < seam.start), seam.start)
        firsts = {source: self._position_before(source, start, found) for source in self.extents}
        evidence = self.evidence(firsts)
        notes = tuple(note for note in self._spec.notes if note.end > seam.start - DAY)
        return replace(evidence, spec=self._spec._replace(notes=notes)), firsts

    def _past(self, spec: ChannelSpec, seam: Booking) -> Iterator[Booking]:
        """Yield the stored bookings that an average may go by."""
        bookings = self._books.bookings(self._key, min(note.start for note in spec.notes) - YEAR)
        yield from takewhile(lambda booking: booking.end <= seam.end, bookings)

    def _reach(self, source: Source, changed_from: int, extent: Extent, found: Survey) -> int | None:
        """The earliest instant at which the changes to a source can matter. None is all the way back."""
        if source > Source.HOURLY or extent.last - changed_from > LOOK_AHEAD:
            return None
        if source is Source.LIVE and not self._stays_one_installation(changed_from, extent):
            return None
        own, present = found.corrections.get(source, ()), found.installations[-1]

        def points_from(first: Point) -> Iterator[Point]:
            readings = self._ledger.read(self._key, source, first.position, extent.last)
            return to_points(readings, source, present.spec(self._spec))

        def is_the_present_meters(point: Point) -> bool:
            return point.position >= present.first_reading if source is Source.LIVE else present.owns(point)

        earlier = self._dated_back(source, changed_from - 1, found)
        if (first := next(islice(earlier, _NEIGHBOURS, None), None)) is None or not is_the_present_meters(first):
            return None
        points = list(points_from(first))
        if len(points) > extent.last - first.position and _is_ordinary(points):
            for point in points:
                correct(point, own)
            if all(point.is_dated for point in points):
                return first.at
        first = _before_those_at_stake(earlier, source)
        if first is None or any(correction.last >= first.position for correction in own):
            return None
        return first.at if is_the_present_meters(first) and _moves_no_date(points_from(first)) else None

    def _stays_one_installation(self, changed_from: int, extent: Extent) -> bool:
        """Whether the new readings tell nothing new of which meter stands here."""
        readings = list(self._ledger.read(self._key, Source.LIVE, changed_from - _NEIGHBOURS, extent.last))
        names = {(own.serial, own.label, own.model, own.configured_serial) for _, own in readings}
        return len(names) == 1 and len(from_readings(readings, self._spec)) == 1

    def _calm_booking(self, at: int) -> Booking | None:
        """The latest of two whole hours in a row, well before `at` and before the books' end."""
        if (last := next(self._books.bookings_back(self._key), None)) is None:
            return None
        candidates = islice(self._books.bookings_back(self._key, min(at, last.end) - _UNSETTLED), _MOST_ROUGH_HOURS)
        calm = (later for later, earlier in pairwise(candidates) if _is_calm(later) and _is_calm(earlier))
        return next(calm, None)

    def _position_before(self, source: Source, at: int, found: Survey) -> int:
        """A position far enough before that instant for each later observation to have its neighbours."""
        earlier = (point for point in self._dated_back(source, FOREVER, found) if point.at < at)
        return next((point.position for point in islice(earlier, _NEIGHBOURS, None)), self.extents[source].first)

    def _dated_back(self, source: Source, position: int, found: Survey) -> Iterator[Point]:
        """Yield this pipe's dated points from that position backwards."""
        extent = self.extents[source]
        for place, observation in self._ledger.read_back(self._key, source, extent.first, min(position, extent.last)):
            point = to_point(observation, source, place, self._spec)
            correct(point, found.corrections.get(source, ()))
            is_this_pipes = source is not Source.HOURLY or any(own.owns(point) for own in found.installations)
            if point.is_dated and is_this_pipes and not observation.is_blank:
                yield point


def fingerprint(spec: ChannelSpec) -> str:
    """Hash the rules' version and a channel's spec without its notes. If that changes, all is booked anew."""
    return _fingerprint(spec._replace(notes=()))


@cache
def _fingerprint(spec: ChannelSpec) -> str:
    """The zone counts by its offsets, since its rules change, and the host's zone has no name."""
    days = range(30 * 365, 73 * 365, 5)  # the years that a meter's clock can hold
    offsets = groupby(days, lambda day: from_seconds(day * DAY).replace(tzinfo=spec.zone).utcoffset())
    changes = [(next(since), str(offset)) for offset, since in offsets]
    hashed = (RULES_VERSION, spec._asdict() | {"zone": changes})
    return f"{zlib.crc32(repr(hashed).encode()):08x}"


def _before_those_at_stake(newest_first: Iterator[Point], source: Source) -> Point | None:
    return next(islice(newest_first, _READINGS_AT_STAKE if source is Source.LIVE else _ENTRIES_AT_STAKE, None), None)


def _finds_the_same(before: Survey, now: Survey) -> bool:
    """Whether two surveys differ in no more than when the present meter was last read."""
    *earlier, present = now.installations
    as_before = [*earlier, replace(present, seen_until=before.installations[-1].seen_until)]
    return list(before.installations) == as_before and before.corrections == now.corrections


def _is_calm(booking: Booking) -> bool:
    return booking.is_whole and booking.is_exact and not booking.caveats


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
