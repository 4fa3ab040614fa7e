"""The `report_data` command: how the command line gets from a meter what the ledger lacks for a report."""

import contextlib
from dataclasses import replace
from datetime import tzinfo
from typing import Any

from agent.commands.archive_sources import ArchiveSources
from agent.commands.context import Context, Data, PartialResponses
from agent.commands.requests import ReportDataRequest
from agent.errors import ExchangeFailure
from agent.history.collect.interruptions import complete_until, continued
from agent.history.rules.booking import Booking
from agent.history.store.books import Books, with_caveats
from agent.history.store.ledger import Ledger
from agent.language import from_stored, to_stored
from agent.meters.driver import Ability
from agent.meters.values import Interruption
from agent.periods import Interval, Period, from_seconds, to_instant, to_iso, to_seconds, to_stamp
from agent.reports.evidence import Evidence


def request_for(evidence: Evidence, lacking: Interval) -> dict[str, object]:
    """Make the request for the part of a report's range that the ledger lacks."""
    times = (to_iso(instant, evidence.meter.zone) for instant in (*evidence.limits, *lacking))
    chosen = {"period": evidence.span.period.value, "channels": list(evidence.bookings)}
    return chosen | dict(zip(("from", "to", "lacking_from", "lacking_to"), times, strict=True))


def report_data(context: Context, request: ReportDataRequest) -> Data:
    """Return the range's bookings with the lacking part filled in from the meter, and its log of interruptions."""
    meter, parts = context.meter, PartialResponses(context)
    ledger = Ledger(context.settings, only_reading=meter.id)
    with contextlib.closing(ledger.database):
        channels = request.channels or meter.driver.channels
        sources = ArchiveSources(meter, context.link, Books(ledger), channels)
        period, zone = _period_to_read(request, meter.info.zone), meter.info.zone
        since, until = (to_stamp(at, zone) for at in (request.lacking_from, request.lacking_to))
        if since < until:
            since, until = period.floor(since), period.ceil(until)
        asked = to_instant(since, zone), min(to_instant(until, zone), request.end)
        sources.choose(period, (request.start, request.end), (), parts.advance, asked)
        for channel in channels:
            for booking in sources.bookings(channel, reaches_back=True):
                parts.rows.append({"channel": channel, "booking": booking})
                parts.advance(0)
    data: Data = {"failure": sources.failure and str(sources.failure)}
    if sources.failure is None and meter.info.has(Ability.INTERRUPTIONS):
        with contextlib.suppress(ExchangeFailure):  # The run time is then not known, and the sheet says so.
            data |= _interruption_log(context)
    context.link.confirm()
    return data | {"rows": parts.rows}


def completed(evidence: Evidence, data: dict[str, Any]) -> Evidence:
    """Return the evidence with the data of the command's response added."""
    meter = evidence.meter
    sent = data["rows"]
    bookings = {
        channel: [with_caveats(Booking(*row["booking"])) for row in sent if row["channel"] == channel]
        for channel in evidence.bookings
    }
    evidence = replace(evidence, bookings={n: own or evidence.bookings[n] for n, own in bookings.items()})
    if "interruptions" not in data:
        return evidence
    now = to_stamp(evidence.now, meter.zone)
    rows = [
        Interruption(from_seconds(start), end and from_seconds(end), code, from_stored(reason))
        for start, end, code, reason in data["interruptions"]
    ]
    facts, rows = continued(evidence.facts, rows, meter.model.interruptions_held, data["serial"], now)
    facts = facts._replace(model=data["model"], log_complete_until=complete_until(facts, rows, now, data["problem"]))
    return replace(evidence, facts=facts, interruptions=list(dict.fromkeys([*evidence.interruptions, *rows])))


def _period_to_read(request: ReportDataRequest, zone: tzinfo) -> Period:
    """The period of the report's rows, or a finer one if they do not begin with the calendar's."""
    periods = list(Period)[: list(Period).index(request.period) + 1]
    return next((own for own in reversed(periods) if own.start_of(request.start, zone) == request.start), Period.HOUR)


def _interruption_log(context: Context) -> Data:
    """Read the log of interruptions, with the facts that show whose it is and how far it is complete."""
    driver, link = context.meter.driver, context.link
    nameplate, reading = driver.identify(link), driver.read_channel(link, driver.channels[0])
    rows = [
        (to_seconds(start), end and to_seconds(end), code, to_stored(reason))
        for start, end, code, reason in driver.read_interruptions(link)
    ]
    return {"model": nameplate.model, "serial": nameplate.serial, "problem": reading.problem, "interruptions": rows}
