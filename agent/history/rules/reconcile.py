"""The reconciler's stages, joined. They stream, so ten years take no more memory than a season."""

import heapq
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, islice
from typing import NamedTuple

from agent.history.rules.archives import by_archive, of_its_meter, owned, share_out
from agent.history.rules.booking import Booking, book
from agent.history.rules.breaks import in_runs, in_silences, sights_of
from agent.history.rules.dating import FOREVER, MISDATING, Correction, corrected, find_stretches, in_order, put_in_order
from agent.history.rules.installations import Installation, Visits
from agent.history.rules.jumps import with_jumps
from agent.history.rules.merging import fill, from_first_to_last, without_undated_strays
from agent.history.rules.notes import Volumes, overrule
from agent.history.rules.points import ChannelSpec, Point, Stream, is_next, to_point, to_points
from agent.history.rules.screening import lacks_its_increase, screen, unanswered
from agent.history.rules.steps import measure
from agent.history.rules.thinning import Block, Covered, around, is_a_plain_hour, is_watched, noting_blocks, thinned
from agent.observation import Observation, Source, may_be_one_meter
from agent.periods import Instant, Interval

RULES_VERSION = 4  # raise it with any change of the rules, and stored bookings are made anew
_BATCH = 64

Corrections = Mapping[Source, Sequence[Correction]]
Chooser = Callable[[Stream], Stream]


@dataclass
class ChannelHistory:
    """A channel's observations, or the latest of them."""

    spec: ChannelSpec
    # Each call reads anew one source's observations from one position to another, in the order of writing.
    read: Callable[[Source, int, int], Stream]
    latest_reading: Observation | None
    # Filled while the bookings are read: the positions of the entries that should be asked for again.
    doubts: dict[Source, list[int]] = field(default_factory=dict)
    # Filled by the survey: the blocks among the live readings. They only save time.
    blocks: list[Block] = field(default_factory=list)

    def all_of(self, source: Source) -> Stream:
        return self.read(source, -FOREVER, FOREVER)


class Survey(NamedTuple):
    """What only all of a channel's observations can show: its meters, and the dates that lie."""

    installations: Sequence[Installation]
    corrections: Corrections
    # The times of which the archive has every hour. They only save time, and are not stored.
    plain_spans: Sequence[Interval] = ()


def survey(history: ChannelHistory) -> Survey:
    visits, history.blocks = Visits(), []
    readings = visits.passing(thinned(noting_blocks(history.all_of(Source.LIVE), history.blocks), is_watched))
    stretches = {Source.LIVE: find_stretches(to_points(readings, Source.LIVE, history.spec))}
    installations = visits.installations(history.spec)
    plain_runs: list[tuple[Point, Point]] = []
    for source in (Source.HOURLY, Source.DAILY, Source.MONTHLY):
        entries = _good_entries(history, source, installations, _chooser_of_hours(history.spec, installations))
        stretches[source] = find_stretches(_noting_runs(entries, plain_runs))
    stretches[Source.HOURLY] = share_out(stretches[Source.HOURLY], installations)
    corrections = {source: found for source, own in stretches.items() if (found := put_in_order(own))}
    return Survey(installations or [Installation()], corrections, _plain_spans(plain_runs, installations, corrections))


def _chooser_of_hours(spec: ChannelSpec, installations: Sequence[Installation]) -> Chooser:
    """A meter that came back may have run on plainly while it was away, so then every entry is looked at."""
    serials = [own.serial for own in installations if own.serial]
    return partial(thinned, is_plain=partial(is_a_plain_hour, spec.zone)) if len(serials) == len({*serials}) else iter


def _noting_runs(entries: Iterable[Point], runs: list[tuple[Point, Point]]) -> Iterator[Point]:
    """Pass the entries on, and add to `runs` those between which plain hours were left out."""
    earlier: Point | None = None
    for later in entries:
        if earlier and later.plain_before and is_next(earlier, later):
            runs.append((earlier, later))
        yield (earlier := later)


def _plain_spans(
    runs: Iterable[tuple[Point, Point]], installations: Sequence[Installation], corrections: Corrections
) -> list[Interval]:
    """The times of the runs that are this pipe's, and whose dates stand."""
    moved = corrections.get(Source.HOURLY, ())
    return [
        (first.at, last.at)
        for first, last in (() if Source.LIVE in corrections else runs)
        if any(own.owns(first) and own.owns(last) for own in installations)
        and not any(own.first <= last.position and first.position <= own.last for own in moved)
    ]


def reconcile(history: ChannelHistory, found: Survey, past: Iterable[Booking] = ()) -> Iterator[Booking]:
    """Make a channel's bookings from all its sources and its notes, oldest first.

    If the history is only the latest part, a note's average needs the `past` bookings too.
    """
    return book_points(points_of(history, found), found.installations, history.spec, past)


def book_points(
    points: Iterable[Point], installations: Sequence[Installation], spec: ChannelSpec, past: Iterable[Booking] = ()
) -> Iterator[Booking]:
    """Book points that are in order, with the notes applied."""
    if not spec.notes:
        return book(measure(points), installations, spec.zone)
    bookings = book(overrule(measure(points), spec.notes), installations, spec.zone)
    return Volumes(spec.notes, spec.zone, past).added_to(bookings)


def points_of(history: ChannelHistory, found: Survey) -> Iterator[Point]:
    """Yield the good and dated points of each installation in turn, from all sources."""
    return _in_batches(in_order(_of_each_installation(history, found)))


def _of_each_installation(history: ChannelHistory, found: Survey) -> Iterator[Point]:
    installations, covered = found.installations, Covered(found.plain_spans)

    def dated(points: Iterable[Point], source: Source) -> Iterator[Point]:
        return corrected(points, found.corrections.get(source, ()))

    def readings(is_plain: Callable[[Observation, Observation], bool], plain: Sequence[Block]) -> Iterator[Point]:
        return dated(_good_readings(history, installations, partial(thinned, is_plain=is_plain), plain), Source.LIVE)

    all_readings = _ByInstallation(readings(covered.has_reading, list(filter(covered.has_block, history.blocks))))
    hourly = owned(_good_entries(history, Source.HOURLY, installations), installations)
    all_entries = _ByInstallation(dated(hourly, Source.HOURLY))
    sights = sights_of(readings(is_watched, history.blocks))
    for number, own in enumerate(installations):
        breaks, runs = sights.breaks[number], sights.runs[number]
        entries = _until(all_entries.of(number), sights.successor_read_at(number))
        points = fill(without_undated_strays(entries, may_lead=number == 0), in_runs(all_readings.of(number), runs))
        points = from_first_to_last(points, runs)
        if breaks:
            points = in_silences(points, breaks)
        has_hours = own.first_entry <= own.last_entry  # No day or month can have been written after the last hour.
        for source in (Source.DAILY, Source.MONTHLY):
            coarser = of_its_meter(dated(_good_entries(history, source, installations), source), number, own)
            if first := next(coarser, None):
                may_trail = own is installations[-1] and not has_hours
                points = fill(points, chain([first], coarser), may_lead=number == 0, may_trail=may_trail)
        points = without_undated_strays(points, may_lead=number == 0)
        yield from with_jumps(points, breaks) if breaks else points


def unjudged(history: ChannelHistory) -> Iterator[Booking]:
    """Book with nothing dropped or moved, which gives back the rows that were carried over from format 1."""
    streams = (to_points(history.all_of(source), source, history.spec) for source in (Source.LIVE, Source.HOURLY))
    return book(measure(heapq.merge(*streams, key=lambda point: point.at)), [Installation()], history.spec.zone)


def _until(entries: Iterable[Point], replaced_at: Instant) -> Iterator[Point]:
    """Take the dates from the entries that are stamped later than the next meter was read here."""
    for entry in entries:
        if entry.at > replaced_at + MISDATING:
            entry.at, entry.is_dated = replaced_at, False
        yield entry


def _good_readings(
    history: ChannelHistory, installations: Sequence[Installation], chosen: Chooser, plain: Sequence[Block]
) -> Iterator[Point]:
    """Yield the chosen readings, with each installation's screened apart. None is chosen from amid `plain` blocks."""
    for number, own in enumerate(installations):
        ranges = around(plain, own.first_reading, own.last_reading)
        readings = chosen(chain.from_iterable(history.read(Source.LIVE, *each) for each in ranges))
        for point in screen(to_points(readings, Source.LIVE, own.spec(history.spec))):
            point.installation = number
            yield point


def _good_entries(
    history: ChannelHistory, source: Source, installations: Sequence[Installation], chosen: Chooser = iter
) -> Iterator[Point]:
    """Yield one source's screened entries, and note the doubts about those between them."""
    doubts = history.doubts[source] = []
    positions = _Positions(history.all_of(source))
    last: Point | None = None
    for point in _screened_by_meter(history, chosen(positions), source, installations):
        first = last.position + 1 + point.plain_before if last else positions.first
        if first < point.position:
            doubts += unanswered(last, point, range(first, point.position))
        elif last and point.step is None and lacks_its_increase(last, point):
            doubts.append(point.position)
        last = point
        yield point
    doubts += unanswered(last, None, range(last.position + 1 if last else positions.first, positions.end))


def _screened_by_meter(
    history: ChannelHistory, entries: Stream, source: Source, installations: Sequence[Installation]
) -> Iterator[Point]:
    """Screen each meter's entries apart. The latest live reading vouches only for its own meter's."""
    witness = history.latest_reading
    for archive, own in by_archive(entries, installations, history.spec):
        serial = archive.serial
        meter = next((one for one in installations if one.may_have_written(serial)), None)
        spec = meter.spec(history.spec) if meter else history.spec
        is_its_own = witness and witness.has_archive is not False and may_be_one_meter(witness.serial, serial)
        now = to_point(witness, Source.LIVE, 0, spec) if witness and is_its_own else None
        for point in _in_batches(screen(_in_batches(to_points(own, source, spec)), now)):
            point.archive = archive
            yield point


def _in_batches(points: Iterator[Point]) -> Iterator[Point]:
    """Let a stage work some points ahead of the next. Taking turns for each point makes a rebuild a fifth slower."""
    while batch := list(islice(points, _BATCH)):
        yield from batch


class _ByInstallation:
    """Hands out a stream of points one installation after the other."""

    def __init__(self, points: Iterator[Point]) -> None:
        self._points = points
        self._next = next(points, None)

    def of(self, number: int) -> Iterator[Point]:
        while (point := self._next) is not None and point.installation <= number:
            self._next = next(self._points, None)
            yield point


class _Positions:
    """Passes a stream on, and notes where it begins and ends."""

    def __init__(self, stream: Stream) -> None:
        self._stream = stream
        self.first = self.end = 0

    def __iter__(self) -> Iterator[tuple[int, Observation]]:
        for index, slot in enumerate(self._stream):
            self.first, self.end = slot[0] - index, slot[0] + 1
            yield slot
