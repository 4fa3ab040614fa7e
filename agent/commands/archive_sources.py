"""Where the bookings of `archive` and `report_data` come from: the ledger, and a download of the meter's own archive.

The download's points join the ledger's before they are booked, so the same rules and notes hold for both.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import datetime
from functools import partial
from itertools import chain, groupby, islice, pairwise

from agent.commands.archive_download import ArchiveDownload, has_lost_power
from agent.errors import ExchangeFailure
from agent.history.misweighing import Misweighing, misweighings
from agent.history.rows import row_fields
from agent.history.rules.booking import ON_THE_HOUR, Booking
from agent.history.rules.counter import leads_to
from agent.history.rules.dating import FOREVER, MISDATING
from agent.history.rules.installations import Installation
from agent.history.rules.merging import fill
from agent.history.rules.notes import YEAR, at_pace, average_pace
from agent.history.rules.points import ChannelSpec, Point
from agent.history.rules.reconcile import book_points
from agent.history.spec import channel_spec
from agent.history.statement import Figure, around, booked
from agent.history.store.books import Books
from agent.history.store.database import LedgerUnavailable
from agent.history.store.revision import Reviser
from agent.meters.driver import Ability
from agent.meters.entries import Content, Entries
from agent.note import Note, VolumeRule
from agent.observation import Source, may_be_one_meter
from agent.periods import Instant, Interval, Period, hour_start, to_instant, to_stamp
from agent.polling.meter import Meter
from agent.protocols.exchange import Link

_MOST_WITHOUT_AN_ENTRY = 5000  # bookings at one end of the ledger, that are searched for an hourly entry

# `ArchiveDownload.points` of one channel. Each call yields them anew, with the weight of the given spec.
Downloaded = Callable[..., Iterator[Point]]


class ArchiveSources:
    """Books a range from the ledger and the meter's archive, and notes which of them served.

    Call `choose` with the range first. If the meter fails, the ledger serves alone and `failure` is set.
    """

    def __init__(self, meter: Meter, link: Link, books: Books, channels: Sequence[int]) -> None:
        self._meter, self._zone, self._books, self._channels = meter, meter.info.zone, books, channels
        self._notes: list[str] = []
        self._archive: Entries | None = None
        self._start = self._end = 0
        self._on_progress: Callable[[float], None] = lambda share: None
        self._firsts, self._lasts = self._bookings_at(-FOREVER), self._bookings_at(FOREVER)
        self.download: ArchiveDownload | None = None
        self.failure: ExchangeFailure | None = None
        self.now, self.fields = to_stamp(meter.clock.now(), self._zone), list(meter.driver.row_fields)
        if not meter.info.has(Ability.ARCHIVE):
            self._notes.append(f"these are the agent's own readings on the hour: {meter.driver.lacks(Ability.ARCHIVE)}")
            return
        try:
            self._archive = meter.driver.open_entries(link, self.now)
            self.now, self.fields = self._believed(self._archive.now), list(self._archive.fields)
        except ExchangeFailure as failure:
            if not self._firsts:
                raise
            self.failure, self.fields = failure, row_fields(next(iter(self._lasts.values())), self.fields)

    def has_history(self, channel: int) -> bool:
        return channel in self._firsts

    def earliest(self, period: Period) -> datetime:
        """The start of the oldest period that either source may hold."""
        # An archive's first entry only opens the books, while the first live reading is a row.
        instants = (b.end if b.water is None and b.source != Source.LIVE else b.start for b in self._firsts.values())
        starts = [to_stamp(instant, self._zone) for instant in instants]
        if self._archive is not None:
            starts.append(self._archive.earliest(period))
        return period.floor(min(starts, default=self.now))

    def choose(
        self,
        period: Period,
        span: Interval,
        fields: Sequence[str],
        on_progress: Callable[[float], None],
        only_asking: Interval | None = None,
    ) -> None:
        """Set the range. The meter is asked for all of it, or for the part that `only_asking` names."""
        self._start, self._end = span
        if self.failure is not None:
            self._do_without_the_meter(self.failure)
        asked = only_asking or span
        self._on_progress = on_progress
        if self._archive is not None and asked[0] < asked[1]:
            self.download = self._download(period, asked, self._channels, fields, on_progress)

    def bookings(self, channel: int, *, reaches_back: bool = False) -> Iterator[Booking]:
        """Yield a channel's bookings of the range, and the nearest beyond each end as far as they are at hand.

        With `reaches_back`, the meter's coarser archives give what lies beyond the depth of the chosen one.
        """
        if self.download is None:
            return self._booked(channel, self._start, self._end) if self.has_history(channel) else iter(())
        spec = channel_spec(self._meter.info, channel)
        spec = spec._replace(notes=tuple(self._with_its_average(note, channel, spec) for note in spec.notes))
        downloaded = partial(self.download.points, channel, reaches_back=reaches_back)
        if self.has_history(channel):
            bookings = self._reviser(channel, spec).supplemented(
                self._start, partial(self._joined, downloaded, spec, self._asked(channel))
            )
        else:
            bookings = book_points(downloaded(spec), [Installation()], spec)
        return around(bookings, self._start, self._end)

    def misweighings(self, channel: int, total: Figure) -> list[Misweighing]:
        """The times of a total whose weight the ledger's flows contradict."""
        key, notes = (self._meter.id, channel), self._meter.info.notes
        return misweighings(self._books, key, total, notes) if self.has_history(channel) else []

    def cuts(self) -> list[str]:
        """A note if the meter's archive ran out inside the range, and the ledger does not make up for that."""
        began = self.download.ran_out_at if self.download else None
        if began is None or any(booking.end <= self._start for booking in self._firsts.values()):
            return []
        began = min([began, *(to_stamp(booking.end, self._zone) for booking in self._firsts.values())])
        return [f"the range was cut: the meter holds nothing from before {began:%Y-%m-%d %H:%M}"]

    def notes(self) -> list[str]:
        notes = [*self._notes, *(self._archive.notes if self._archive else ())]
        if self.failure is not None:
            notes.append(f"rows are from the agent's history, as the meter could not be read: {self.failure}")
        return list(dict.fromkeys(notes))

    def _believed(self, shown: datetime) -> datetime:
        """The time that ends the range: the meter's, unless the history has been dated by another clock."""
        clock, at = self._meter.clock, to_instant(shown, self._zone)
        if not self._lasts:
            return shown
        booked_until = max(booking.read_at for booking in self._lasts.values())
        now = clock.now() if clock.is_trusted() else max(at, booked_until)
        if abs(at - now) <= MISDATING or booked_until - MISDATING <= at < now:
            return shown
        self._notes.append(f"the meter's clock shows {shown:%Y-%m-%d %H:%M}, so the range goes by the agent's time")
        return to_stamp(now, self._zone)

    def _bookings_at(self, end: Instant) -> dict[int, Booking]:
        """Each channel's booking at one end of the ledger."""
        if not self._books.ledger.database.may_exist():
            return {}
        try:
            return {n: booking for n in self._channels if (booking := next(self._booked(n, end, end), None))}
        except LedgerUnavailable as failure:
            if not self._meter.info.has(Ability.ARCHIVE):
                raise
            self._notes.append(f"only the meter was asked: {failure}")
            return {}

    def _in_ledger(self) -> Interval:
        """The time that the ledger holds of all the channels."""
        if not len(self._firsts) == len(self._lasts) == len(self._channels):
            return FOREVER, -FOREVER
        return max(own.end for own in self._firsts.values()), min(own.read_at for own in self._lasts.values())

    def _asked(self, channel: int) -> Interval:
        """The time from the first hour that the agent has from the archive to the last."""
        key = self._meter.id, channel
        first, last = (
            next((own.end for own in islice(bookings, _MOST_WITHOUT_AN_ENTRY) if own.source == Source.HOURLY), None)
            for bookings in (self._books.bookings(key), self._books.bookings_back(key))
        )
        return (FOREVER, -FOREVER) if first is None or last is None else (first, last)

    def _booked(self, channel: int, start: Instant, end: Instant) -> Iterator[Booking]:
        return booked(self._books, (self._meter.id, channel), channel_spec(self._meter.info, channel), start, end)

    def _do_without_the_meter(self, failure: ExchangeFailure) -> None:
        """Go on with the ledger alone. Raise the meter's failure if the ledger has nothing in the range."""
        inside = (booking for n in self._firsts for booking in self._booked(n, self._start, self._end))
        if not any(self._start < booking.end <= self._end for booking in inside):
            raise failure
        self.failure = failure

    def _download(
        self,
        period: Period,
        span: Interval,
        channels: Sequence[int],
        fields: Sequence[str],
        on_progress: Callable[[float], None],
    ) -> ArchiveDownload:
        assert self._archive is not None
        in_ledger, on_failure = self._in_ledger(), self._do_without_the_meter
        return ArchiveDownload(
            self._archive,
            period,
            span,
            channels,
            fields,
            in_ledger=in_ledger,
            on_progress=on_progress,
            on_failure=on_failure,
        )

    def _with_its_average(self, note: Note, channel: int, spec: ChannelSpec) -> Note:
        """The note with its average as a number, so that this does not depend on the range that is downloaded.

        The ledger's year gives it, as in every other view. With no ledger, the meter's months do.
        """
        if note.volume is not VolumeRule.AVERAGE or not note.overlaps(self._start, self._end):
            return note
        if self.has_history(channel):
            year = self._booked(channel, note.start - YEAR, note.start)
        else:
            span = Period.MONTH.start_of(note.start - YEAR, self._zone), hour_start(note.start, self._zone)
            download = self._download(Period.MONTH, span, [channel], (), lambda share: self._on_progress(0))
            year = book_points(download.points(channel, spec), [Installation()], spec)
        if (pace := average_pace(year, note)) is None:
            return note
        return note._replace(volume=at_pace(note, pace))

    def _reviser(self, channel: int, spec: ChannelSpec) -> Reviser:
        """The ledger's reviser. Today's weight is for the meter that answers, so a replaced one keeps its own."""
        key = self._meter.id, channel
        latest = Reviser(self._books, key, spec).evidence({}).latest_reading
        if latest and self._archive and not may_be_one_meter(latest.serial, self._archive.serial):
            spec = spec._replace(weight=latest.configured_weight or spec.weight)
        return Reviser(self._books, key, spec)

    def _joined(
        self,
        downloaded: Downloaded,
        spec: ChannelSpec,
        asked: Interval,
        points: Iterator[Point],
        installations: list[Installation],
    ) -> Iterator[Point]:
        serial = self._archive.serial if self._archive else None
        if not _is_the_meter(installations[-1], serial, spec):
            self._notes.append(
                f"another meter answers now, with serial number {serial}, and the agent has not seen it yet. "
                "What it holds from before it was fitted is another pipe's"
            )
            installations.append(Installation(serial=serial))
        return _without_twins(_within_installations(points, downloaded, installations, serial, spec, asked))


def _is_the_meter(own: Installation, serial: str | None, spec: ChannelSpec) -> bool:
    """Whether an installation may be that of the meter which answers now."""
    return own.model in (None, spec.model) and may_be_one_meter(own.serial, serial)


def _within_installations(
    points: Iterator[Point],
    downloaded: Downloaded,
    installations: Sequence[Installation],
    serial: str | None,
    spec: ChannelSpec,
    asked: Interval,
) -> Iterator[Point]:
    """Yield the ledger's points, and the downloaded ones that fit into their own meter's installations."""
    present = len(installations) - 1
    last: Point | None = None
    for number, group in groupby(points, lambda point: point.installation):
        last = next(group)
        own: Iterator[Point] = chain([last], group)  # noqa: B031
        if _is_the_meter(installations[number], serial, spec):
            entries = _numbered(_unless_a_strangers(downloaded(installations[number].spec(spec)), last), number)
            own = _filled(own, entries, asked, may_lead=number == 0, may_trail=number == present)
        for last in own:
            yield last
    if last is None:
        yield from _numbered(downloaded(spec), present)
    elif last.installation < present:
        yield from _numbered(_since_its_fitting(list(downloaded(spec, seeks_breaks=True)), last.at), present)


def _filled(
    own: Iterator[Point], entries: Iterator[Point], asked: Interval, *, may_lead: bool, may_trail: bool
) -> Iterator[Point]:
    """Fill the ledger's gaps as `fill` does, but none in the time that the agent has `asked` the meter about.

    An hour also keeps the reading that closes it, so all views agree. An entry lies in its gap's silence.
    """
    gap_end: Point | None = None

    def watched() -> Iterator[Point]:
        nonlocal gap_end
        for point in own:
            yield (gap_end := point)
        gap_end = None

    unasked = (entry for entry in entries if not asked[0] <= entry.at <= asked[1])
    for point in fill(watched(), unasked, may_lead=may_lead, may_trail=may_trail):
        if gap_end is None or point is gap_end:
            yield point
        elif gap_end.at - point.at > ON_THE_HOUR:
            point.silence = gap_end.silence
            yield point


def _numbered(points: Iterable[Point], installation: int) -> Iterator[Point]:
    for point in points:
        point.installation = installation
        yield point


def _unless_a_strangers(entries: Iterator[Point], first: Point) -> Iterator[Point]:
    """Leave out the entries before the ledger's first point, if neither a serial number nor the counter links them."""
    return (own for own in entries if own.at >= first.at or first.observation.serial or leads_to(own, first))


def _since_its_fitting(entries: list[Point], vacated: Instant) -> list[Point]:
    """The entries of a meter that the agent has not seen, from its last break in power if the old one had left then."""
    breaks = (place for place, pair in enumerate(pairwise(entries), 1) if has_lost_power(*pair))
    own = entries[max(breaks, default=0) :]
    return own if own and own[0].at >= vacated else []


def _without_twins(points: Iterator[Point]) -> Iterator[Point]:
    """Yield each entry once. The ledger's last comes again if the ledger has corrected its date."""
    earlier: Point | None = None
    for point in points:
        is_entry = point.source is not Source.LIVE
        if not (earlier and is_entry and _content(earlier) == _content(point)):
            yield (earlier := point)


def _content(point: Point) -> tuple[int, Content]:
    return point.installation, Content.of(point.observation)
