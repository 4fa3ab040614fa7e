"""The `archive` command: the agent's history and the meter's own archive, as one."""

import contextlib
import heapq
from collections.abc import Iterator
from datetime import datetime
from decimal import Decimal

from agent.commands.archive_sources import ArchiveSources
from agent.commands.context import Context, Data, PartialResponses
from agent.commands.requests import ArchiveRequest
from agent.errors import BadRequest
from agent.history.joining import Boundary, rolled_up
from agent.history.rows import as_row, without_own_mean
from agent.history.rules.booking import Booking
from agent.history.store.books import Books
from agent.history.store.ledger import Ledger
from agent.meters.info import MeterInfo
from agent.meters.values import TICK
from agent.observation import BEFORE_FIRST_START, Observation, to_cubic_metres
from agent.periods import HOUR, Period, to_instant, to_iso, to_stamp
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
        start, end = to_instant(first, zone), to_instant(last, zone)
        sources.choose(request.period, first, last, fields, parts.advance)
        totals = []
        if start < end:
            streams = (_rows(sources, meter, channel, request.period, fields, start, end) for channel in channels)
            for at, _, row in heapq.merge(*streams):
                parts.rows.append(row)
                parts.advance((at - start) / (end - start))
            totals = [_total(channel, *ends, meter.info) for channel, ends in sources.boundaries().items()]
        cuts += sources.cuts()
        context.link.confirm()
        return {
            "rows": parts.rows,
            "from": to_iso(start, zone),
            "to": to_iso(end, zone),
            "totals": totals,
            "truncated": bool(cuts),
            "notes": [*cuts, *sources.notes()],
        }


def _rows(
    sources: ArchiveSources, meter: Meter, channel: int, period: Period, fields: list[str], start: int, end: int
) -> Iterator[tuple[int, int, Data]]:
    """Yield one channel's rows, each after its end and its channel, by which the channels are merged."""
    for opening, row in rolled_up(sources.rows(channel), period, meter.info.zone):
        if not start < row.end <= end or row.powered_time == BEFORE_FIRST_START:
            continue
        entry = sources.own_entry(channel, row)
        if entry is None:
            sources.note_from_the_ledger(row)
        known = without_own_mean(row, meter.driver.row_fields)
        if opening is not None:
            opening_entry = sources.own_entry(channel, opening)
            for name in ("run_time", "powered_time"):
                known[name] = _hours(name, opening_entry or opening, entry or row, row)
        if entry is not None and entry.flow is not None and (opening or row.is_whole):
            known["mean_flow"] = entry.flow
        yield row.end, channel, as_row(channel, row, fields, meter.info.zone, **known)


def _hours(name: str, opening: Booking | Observation, closing: Booking | Observation, row: Booking) -> Decimal | None:
    """The hours by which a timer rose over a row. None if they cannot fit into it, even with a change of the clock."""
    before, after = getattr(opening, name), getattr(closing, name)
    if before is None or after is None or opening.serial != closing.serial:
        return None
    hours: Decimal = (after - before) * TICK
    return hours if 0 <= hours * HOUR <= row.end - row.start + 2 * HOUR else None


def _total(channel: int, opening: Boundary, closing: Boundary, meter: MeterInfo) -> Data:
    """A channel's volume over the range, with the counters at its ends and what a reset or a replacement added."""
    first, last = opening.booking, closing.booking
    water = closing.water - opening.water
    opening_counter, closing_counter = first.counter or 0, last.counter or 0
    return {
        "channel": channel,
        "volume": to_cubic_metres(water),
        "opening": to_cubic_metres(opening_counter),
        "opening_time": to_iso(first.read_at, meter.zone),
        "closing": to_cubic_metres(closing_counter),
        "closing_time": to_iso(last.read_at, meter.zone),
        "adjustment": to_cubic_metres(water - (closing_counter - opening_counter)),
    }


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
