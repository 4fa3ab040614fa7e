"""The reconciler's stages, joined. They stream, so ten years take no more memory than a season."""

import heapq
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from agent.observation import Observation, Source
from agent.reconciler.booking import Booking, book
from agent.reconciler.dating import Correction, corrected
from agent.reconciler.merging import fill
from agent.reconciler.points import Point, Stream, Terms, to_point, to_points
from agent.reconciler.screening import screen, unanswered
from agent.reconciler.stretches import find_corrections

RULES_VERSION = 2  # raise it with any change of the rules, and stored bookings are made anew

Corrections = Mapping[Source, Sequence[Correction]]


@dataclass
class Evidence:
    """A channel's observations, or the latest of them."""

    terms: Terms
    # Each call reads one source's observations anew, in the order of writing.
    read: Callable[[Source], Stream]
    latest_reading: Observation | None
    # Filled while the bookings are read: the positions of the entries that should be asked for again.
    doubts: dict[Source, list[int]] = field(default_factory=dict)


def survey(evidence: Evidence) -> Corrections:
    """Finds the dates that lie. It must see all of the channel's observations."""
    predecessor = _first_meter_if_it_has_no_entries(evidence) if evidence.terms.has_archive else None
    found = {source: find_corrections(_good_points(evidence, source), predecessor) for source in Source}
    return {source: corrections for source, corrections in found.items() if corrections}


def reconcile(evidence: Evidence, corrections: Corrections) -> Iterator[Booking]:
    """Oldest first."""

    def dated(source: Source) -> Iterator[Point]:
        return corrected(_good_points(evidence, source), corrections.get(source, ()))

    points = fill(dated(Source.HOURLY), dated(Source.LIVE), awaits_base=evidence.terms.has_archive)
    for coarser in (Source.DAILY, Source.MONTHLY):
        points = fill(points, dated(coarser))
    return book(points, evidence.terms.zone)


def as_stamped(entries: Stream, source: Source, terms: Terms, present: Observation | None) -> Iterator[Booking]:
    """One download, in the order of writing, with every entry at its own stamp."""
    now = present and to_point(present, Source.LIVE, 0, terms)
    return book(screen(to_points(entries, source, terms), now), terms.zone)


def unjudged(evidence: Evidence) -> Iterator[Booking]:
    """With nothing dropped or moved, which gives back the rows that were carried over from format 1."""
    streams = (to_points(evidence.read(source), source, evidence.terms) for source in (Source.LIVE, Source.HOURLY))
    return book(heapq.merge(*streams, key=lambda point: point.at), evidence.terms.zone)


def _first_meter_if_it_has_no_entries(evidence: Evidence) -> str | None:
    """Only live readings tell of a meter that was replaced before its archive could be read."""
    serial = next((said.serial for _, said in evidence.read(Source.LIVE) if said.serial), None)
    if serial is None:
        return None
    has_entries = any(said.serial == serial and not said.is_blank for _, said in evidence.read(Source.HOURLY))
    return None if has_entries else serial


def _good_points(evidence: Evidence, source: Source) -> Iterator[Point]:
    terms = evidence.terms
    if source is Source.LIVE:
        yield from screen(to_points(evidence.read(source), source, terms))
        return
    witness = evidence.latest_reading and to_point(evidence.latest_reading, Source.LIVE, 0, terms)
    doubts = evidence.doubts[source] = []
    positions = _Positions(evidence.read(source))
    last: Point | None = None
    for point in screen(to_points(positions, source, terms), witness):
        if (first := last.position + 1 if last else positions.first) < point.position:
            doubts += unanswered(last, point, range(first, point.position))
        yield (last := point)
    doubts += unanswered(last, None, range(last.position + 1 if last else positions.first, positions.end))


class _Positions:
    """Passes a stream on, and notes where it begins and ends."""

    def __init__(self, stream: Stream) -> None:
        self._stream = stream
        self.first = self.end = 0

    def __iter__(self) -> Iterator[tuple[int, Observation]]:
        for index, slot in enumerate(self._stream):
            self.first, self.end = slot[0] - index, slot[0] + 1
            yield slot
