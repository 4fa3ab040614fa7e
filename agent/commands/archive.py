"""The `archive` command: the agent's history and the meter's own archive, as one."""

import contextlib
import heapq
from collections.abc import Iterable, Iterator
from datetime import datetime
from decimal import Decimal
from itertools import chain, groupby, pairwise
from typing import NamedTuple

from agent.commands.archive_sources import ArchiveSources
from agent.commands.archive_totals import as_total, on_a_misweighing, remarks
from agent.commands.context import Context, Data, PartialResponses
from agent.commands.requests import ArchiveRequest
from agent.errors import BadRequest
from agent.history.rows import as_row, without_own_mean
from agent.history.rules.booking import Booking
from agent.history.rules.dating import FOREVER
from agent.history.spec import channel_spec
from agent.history.statement import Fetching, Figure, Quality, figures
from agent.history.store.books import Books
from agent.history.store.ledger import Ledger
from agent.meters.values import TICK
from agent.observation import BEFORE_FIRST_START, Observation, Source
from agent.periods import HOUR, Interval, Period, from_seconds, to_instant, to_iso, to_stamp
from agent.polling.meter import Meter


def archive(context: Context, request: ArchiveRequest) -> Data:
    """Return the rows and totals of a range. Most rows go ahead in partial responses."""
    meter, zone = context.meter, context.meter.info.zone
    ledger = Ledger(context.settings, only_reading=meter.id)
    with contextlib.closing(ledger.database):
        channels = request.channels or meter.driver.channels
        sources, parts = ArchiveSources(meter, context.link, Books(ledger), channels), PartialResponses(context)
        fields = [field for field in sources.fields if field in (request.fields or sources.fields)]
        if not fields:
            raise BadRequest(f"fields: this meter's archive has only {', '.join(sources.fields)}")
        first, last, cuts = _range(request, sources, meter)
        span = start, end = to_instant(first, zone), to_instant(last, zone)
        sources.choose(request.period, span, fields, parts.advance)
        tables = [_Table(sources, meter, n, request.period, fields, span) for n in channels if start < end]
        for at, _, row in heapq.merge(*(table.rows() for table in tables)):
            parts.rows.append(row)
            parts.advance((at - start) / (end - start))
        cuts += sources.cuts()
        notes = [*cuts, *_widening(request, span, meter), *sources.notes(), *_from_the_ledger(tables, sources, meter)]
        context.link.confirm()
        return {
            "rows": parts.rows,
            "from": to_iso(start, zone),
            "to": to_iso(end, zone),
            "totals": [total for table in tables if (total := as_total(table.channel, table.total, meter.info))],
            "truncated": bool(cuts),
            "notes": [*notes, *(f"channel {table.channel}: {text}" for table in tables for text in table.remarks())],
        }


class _Line(NamedTuple):
    """One period as a single booking, and the last booking before it."""

    before: Booking | None
    booking: Booking


class _Table:
    """One channel's rows. Its total is added up from the same bookings, as they stream through."""

    def __init__(
        self, sources: ArchiveSources, meter: Meter, channel: int, period: Period, fields: list[str], span: Interval
    ) -> None:
        self._sources, self._meter, self._zone = sources, meter, meter.info.zone
        self._period, self._fields = period, fields
        self._misdated = 0
        self.channel = channel
        self.total = Figure(*span)
        self.from_the_ledger: Interval | None = None  # the span of the rows that the meter does not hold

    def rows(self) -> Iterator[tuple[int, int, Data]]:
        """Yield each row after its end and its channel, by which the channels are merged."""
        lines = self._hours() if self._period is Period.HOUR else self._periods()
        lines = (line for line in lines if _is_worth_a_row(line.booking))
        in_order = heapq.merge(lines, self._misdated_lines(), key=lambda line: line.booking.end)
        for end, twins in groupby(in_order, lambda line: line.booking.end):
            if self.total.start < end <= self.total.end:
                yield end, self.channel, self._row(*next(twins))

    def remarks(self) -> Iterator[str]:
        yield from remarks(self.channel, self.total, self._meter.info)
        for misweighing in self._sources.misweighings(self.channel, self.total):
            yield on_a_misweighing(self.channel, misweighing, self._meter.info)
        if self._misdated:
            yield (
                f"the stamps of {self._misdated} of the meter's entries contradict the order of writing, so their "
                "water is booked in the next row with a sound stamp"
            )

    def _bookings(self) -> Iterator[Booking]:
        for booking in self._sources.bookings(self.channel):
            self.total.add(booking)
            yield booking

    def _hours(self) -> Iterator[_Line]:
        """Yield each booking as it is, like the history topic. A day or month of the far past is in its last hour."""
        before = None
        for booking in self._bookings():
            is_an_hour = booking.source <= Source.HOURLY
            yield _Line(before, booking if is_an_hour else booking._replace(start=booking.end - HOUR, is_whole=False))
            before = booking

    def _periods(self) -> Iterator[_Line]:
        first, last = (to_stamp(edge, self._zone) for edge in (self.total.start, self.total.end))
        edges = (to_instant(boundary, self._zone) for boundary in self._period.boundaries(first, last, self._zone))
        for earlier, own in pairwise(figures(self._bookings(), chain([-FOREVER], edges), Fetching())):
            if own.bookings and own.closing is not None:
                is_whole = own.quality in (Quality.WHOLE, Quality.CALCULATED)
                added_up = own.closing._replace(water=own.water, calculated=own.calculated, is_whole=is_whole)
                yield _Line(earlier.closing, added_up._replace(start=own.start, end=own.end))

    def _misdated_lines(self) -> list[_Line]:
        """The entries whose dates the rules do not believe, at their own stamps and with no water.

        Only a meter with no history shows them, as the history's rows stand where the two differ.
        """
        download, lines = self._sources.download, []
        if download is None or download.period is not self._period or self._sources.has_history(self.channel):
            return []
        for point in download.misdated(self.channel, channel_spec(self._meter.info, self.channel)):
            entry, stamp = point.observation, from_seconds(point.observation.date or 0)
            start, end = (to_instant(own, self._zone) for own in (self._period.previous(stamp, self._zone), stamp))
            booking = Booking(start, end, end, point.source, entry.serial, entry.counts, point.weight, None, 0, False)
            lines.append(_Line(None, booking._replace(level=entry.level, stored_volume=entry.stored_volume)))
            self._misdated += self.total.start < end <= self.total.end
        return sorted(lines, key=lambda line: line.booking.end)

    def _row(self, before: Booking | None, row: Booking) -> Data:
        """Make a row, with the timers and the mean flow that its two ends or the meter's own entry tell."""
        known = without_own_mean(row, self._meter.driver.row_fields)
        if row.is_exact:
            entry = self._entry(row)
            opening = before if before and before.is_exact and before.end == row.start else None
            if opening is not None:
                for name in ("run_time", "powered_time"):
                    known[name] = _hours(name, self._entry(opening) or opening, entry or row, row)
            if entry is None and self._sources.has_history(self.channel):
                self.from_the_ledger = (self.from_the_ledger or (row.start,))[0], row.end
            if entry is not None and entry.flow is not None and (opening or row.is_whole) and row.calculated is None:
                known["mean_flow"] = entry.flow
        return as_row(self.channel, row, self._fields, self._zone, **known)

    def _entry(self, booking: Booking) -> Observation | None:
        """The meter's own entry behind a booking. None if only the ledger has it."""
        download = self._sources.download
        entry = download.entry_at(booking.end).get(self.channel) if download else None
        return entry if entry is not None and not entry.is_blank and entry.counts == booking.counts else None


def _is_worth_a_row(period: Booking) -> bool:
    """Whether a period has a closing reading or booked water. The time before a meter's first start has neither."""
    has_water = bool(period.water) or period.calculated is not None
    return has_water or (period.is_exact and period.powered_time != BEFORE_FIRST_START)


def _hours(name: str, opening: Booking | Observation, closing: Booking | Observation, row: Booking) -> Decimal | None:
    """The hours by which a timer rose over a row. None if they cannot fit into it, even with a change of the clock."""
    before, after = getattr(opening, name), getattr(closing, name)
    if before is None or after is None or opening.serial != closing.serial:
        return None
    hours: Decimal = (after - before) * TICK
    return hours if 0 <= hours * HOUR <= row.end - row.start + 2 * HOUR else None


def _from_the_ledger(tables: Iterable[_Table], sources: ArchiveSources, meter: Meter) -> list[str]:
    """A note on the rows that the meter was asked for, and does not hold."""
    edges = [to_stamp(edge, meter.info.zone) for table in tables for edge in table.from_the_ledger or ()]
    if not edges or sources.download is None or sources.failure is not None:
        return []
    span = f"{min(edges):%Y-%m-%d %H:%M} to {max(edges):%Y-%m-%d %H:%M}"
    return [f"rows from {span} that this meter does not hold are from the agent's history"]


def _widening(request: ArchiveRequest, span: Interval, meter: Meter) -> list[str]:
    """A note if the answer covers more than was asked for."""
    start, end = span
    begins_earlier = request.start is not None and start < request.start
    ends_later = request.end is not None and request.end < end
    if start == end or not (begins_earlier or ends_later):
        return []
    first, last = (f"{to_stamp(edge, meter.info.zone):%Y-%m-%d %H:%M}" for edge in span)
    cure = "" if request.period is Period.HOUR else '. The period "hour" keeps to whole hours'
    return [f"the range was widened to whole {request.period}s, from {first} to {last}{cure}"]


def _range(request: ArchiveRequest, sources: ArchiveSources, meter: Meter) -> tuple[datetime, datetime, list[str]]:
    """Return the boundaries of the finished periods that the request touches, and notes on what had to be cut off."""
    period, zone = request.period, meter.info.zone
    earliest, latest = sources.earliest(period), period.floor(sources.now)
    if request.start is None:
        first, missing = latest, request.last or 1
        while missing and first >= earliest:
            first, missing = period.previous(first, zone), missing - 1
    else:
        first = period.floor(to_stamp(request.start, zone))
    last = latest if request.end is None else period.ceil(to_stamp(request.end, zone))
    cuts = []
    if first < earliest:
        cuts.append(f"the range was cut: the archive reaches back only to {earliest:%Y-%m-%d %H:%M}")
    if max(first, last) > latest:
        cuts.append(f"the range was cut: the last finished {period} ended at {latest:%Y-%m-%d %H:%M}")
    first = min(max(first, earliest), latest)
    last = max(first, min(last, latest))
    if not period.occurs(first, zone):
        first = period.shift(first, -1)
    return first, last, cuts
