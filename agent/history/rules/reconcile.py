"""The reconciler's stages, joined. They stream, so ten years take no more memory than a season."""

import heapq
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from agent.history.rules.booking import Booking, book
from agent.history.rules.dating import Correction, corrected, find_corrections
from agent.history.rules.merging import fill
from agent.history.rules.points import ChannelSpec, Point, Stream, to_point, to_points
from agent.history.rules.screening import screen, unanswered
from agent.observation import Observation, Source

RULES_VERSION = 2  # raise it with any change of the rules, and stored bookings are made anew

Corrections = Mapping[Source, Sequence[Correction]]


@dataclass
class ChannelHistory:
    """A channel's observations, or the latest of them."""

    spec: ChannelSpec
    # Each call reads one source's observations anew, in the order of writing.
    read: Callable[[Source], Stream]
    latest_reading: Observation | None
    # Filled while the bookings are read: the positions of the entries that should be asked for again.
    doubts: dict[Source, list[int]] = field(default_factory=dict)


def survey(history: ChannelHistory) -> Corrections:
    """Find the dates that lie. That takes all of the channel's observations."""
    predecessor = _first_meter_if_it_has_no_entries(history) if history.spec.has_archive else None
    found = {source: find_corrections(_good_points(history, source), predecessor) for source in Source}
    return {source: corrections for source, corrections in found.items() if corrections}


def reconcile(history: ChannelHistory, corrections: Corrections) -> Iterator[Booking]:
    """Make a channel's bookings from all its sources, oldest first."""

    def dated(source: Source) -> Iterator[Point]:
        return corrected(_good_points(history, source), corrections.get(source, ()))

    points = fill(dated(Source.HOURLY), dated(Source.LIVE), awaits_base=history.spec.has_archive)
    for coarser in (Source.DAILY, Source.MONTHLY):
        points = fill(points, dated(coarser))
    return book(points, history.spec.zone)


def as_stamped(entries: Stream, source: Source, spec: ChannelSpec, present: Observation | None) -> Iterator[Booking]:
    """Book one download, in the order of writing, with every entry at its own stamp."""
    now = present and to_point(present, Source.LIVE, 0, spec)
    return book(screen(to_points(entries, source, spec), now), spec.zone)


def unjudged(history: ChannelHistory) -> Iterator[Booking]:
    """Book with nothing dropped or moved, which gives back the rows that were carried over from format 1."""
    streams = (to_points(history.read(source), source, history.spec) for source in (Source.LIVE, Source.HOURLY))
    return book(heapq.merge(*streams, key=lambda point: point.at), history.spec.zone)


def _first_meter_if_it_has_no_entries(history: ChannelHistory) -> str | None:
    """The serial number of a first meter that only live readings tell of, as its archive was never read."""
    serial = next((observation.serial for _, observation in history.read(Source.LIVE) if observation.serial), None)
    if serial is None:
        return None
    has_entries = any(
        observation.serial == serial and not observation.is_blank for _, observation in history.read(Source.HOURLY)
    )
    return None if has_entries else serial


def _good_points(history: ChannelHistory, source: Source) -> Iterator[Point]:
    """Yield one source's screened points, and note the doubts about the entries between them."""
    spec = history.spec
    if source is Source.LIVE:
        yield from screen(to_points(history.read(source), source, spec))
        return
    witness = history.latest_reading and to_point(history.latest_reading, Source.LIVE, 0, spec)
    doubts = history.doubts[source] = []
    positions = _Positions(history.read(source))
    last: Point | None = None
    for point in screen(to_points(positions, source, spec), witness):
        first = last.position + 1 if last else positions.first
        if first < point.position:
            doubts += unanswered(last, point, range(first, point.position))
        last = point
        yield point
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
