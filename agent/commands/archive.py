"""The `archive` command."""

import time
from datetime import tzinfo

from agent.commands.context import Context, Data
from agent.commands.requests import ArchiveRequest
from agent.errors import BadRequest
from agent.history.ledger_archive import LedgerArchive
from agent.meters.archive import Archive, Query
from agent.meters.driver import Ability
from agent.periods import Period, to_instant, to_iso, to_stamp

_PART_ROWS = 200
_PART_SECONDS = 1.0
_MOST_PERIODS = {Period.HOUR: 1_000_000, Period.DAY: 50_000, Period.MONTH: 2000}  # all within the calendar


def archive(context: Context, request: ArchiveRequest) -> Data:
    meter, zone = context.meter, context.meter.zone
    source = _open(context)
    fields = [field for field in source.fields if field in (request.fields or source.fields)]
    if not fields:
        raise BadRequest(f"fields: this meter's archive has only {', '.join(source.fields)}")
    start, end, cuts = _range(request, source, zone)

    rows: list[Data] = []
    if start < end:
        send_at = time.monotonic() + _PART_SECONDS
        query = Query(request.period, start, end, request.channels or meter.driver.channels, fields)
        for part in source.read(query):
            context.link.pause(0)  # the ledger makes no exchange that would notice a cancellation
            rows += (row.as_json(fields, zone) for row in part.rows)
            if len(rows) >= _PART_ROWS or time.monotonic() > send_at:
                context.send_part(rows, part.progress)
                rows, send_at = [], time.monotonic() + _PART_SECONDS
    return {
        "rows": rows,
        "from": to_iso(start, zone),
        "to": to_iso(end, zone),
        "truncated": bool(cuts) or source.ran_out,
        "notes": [*cuts, *source.notes],
    }


def _open(context: Context) -> Archive:
    meter = context.meter
    now = to_stamp(meter.clock.now(), meter.zone)
    if Ability.ARCHIVE in meter.driver.abilities:
        return meter.driver.open_archive(context.link, now)
    source = LedgerArchive(context.ledger, meter, now)
    source.notes.append(f"these are the agent's own readings on the hour: {meter.driver.lacks(Ability.ARCHIVE)}")
    return source


def _range(request: ArchiveRequest, source: Archive, zone: tzinfo) -> tuple[int, int, list[str]]:
    """The boundaries of the finished periods that the request touches, and what had to be cut off."""
    period = request.period
    earliest, latest = source.earliest(period), period.floor(source.now)
    if request.start is None:
        first = period.shift(latest, -min(request.last or 1, _MOST_PERIODS[period]))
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
    return to_instant(first, zone), to_instant(last, zone), cuts
