"""The `report_data` command: how the command line gets from a meter what the ledger lacks for a report."""

import contextlib
from dataclasses import replace
from typing import Any

from agent.commands.archive_sources import Sources
from agent.commands.context import Context, Data
from agent.commands.parts import Parts
from agent.commands.requests import ReportDataRequest
from agent.errors import ExchangeFailure
from agent.history.books import Books
from agent.history.interruptions import complete_until, continued
from agent.history.ledger import Ledger
from agent.history.statement import supplemented
from agent.language.text import from_stored, to_stored
from agent.meters.driver import Ability
from agent.meters.values import Interruption
from agent.periods import from_seconds, to_iso, to_seconds, to_stamp
from agent.reconciler.booking import Booking
from agent.reports.evidence import Evidence


def request_for(evidence: Evidence, lacking: tuple[int, int]) -> dict[str, object]:
    times = (to_iso(instant, evidence.meter.zone) for instant in (*evidence.limits, *lacking))
    chosen = {"period": evidence.span.period.value, "channels": list(evidence.bookings)}
    return chosen | dict(zip(("from", "to", "lacking_from", "lacking_to"), times, strict=True))


def report_data(context: Context, request: ReportDataRequest) -> Data:
    meter, period, parts = context.meter, request.period, Parts(context)
    ledger = Ledger(context.settings, only_reading=meter.id)
    with contextlib.closing(ledger.database):
        channels = request.channels or meter.driver.channels
        sources = Sources(meter, context.link, Books(ledger), channels)
        first, last, lacking_from, lacking_to = (
            to_stamp(at, meter.zone) for at in (request.start, request.end, request.lacking_from, request.lacking_to)
        )
        sources.choose(period, first, last, (), parts.advance, (period.floor(lacking_from), period.ceil(lacking_to)))
        boundaries = sources.boundaries()
        for channel in channels:
            ends = [boundary.booking for boundary in boundaries.get(channel, ())]
            for booking in supplemented(sources.bookings(channel), ends, meter.terms(channel)):
                parts.rows.append({"channel": channel, "booking": booking})
                parts.advance(0)
    data: Data = {"failure": sources.failure and str(sources.failure)}
    if sources.failure is None and Ability.INTERRUPTIONS in meter.driver.abilities:
        with contextlib.suppress(ExchangeFailure):  # the run time is then not known, and the sheet says so
            data |= _log(context)
    context.link.confirm()
    return data | {"rows": parts.rows}


def completed(evidence: Evidence, data: dict[str, Any]) -> Evidence:
    """With the command's response."""
    meter = evidence.meter
    bookings = {n: [Booking(*row["booking"]) for row in data["rows"] if row["channel"] == n] for n in evidence.bookings}
    evidence = replace(evidence, bookings={n: own or evidence.bookings[n] for n, own in bookings.items()})
    if "interruptions" not in data:
        return evidence
    now = to_stamp(meter.clock.now(), meter.zone)
    rows = [
        Interruption(from_seconds(start), end and from_seconds(end), code, from_stored(reason))
        for start, end, code, reason in data["interruptions"]
    ]
    facts, rows = continued(evidence.facts, rows, meter.driver.interruptions_held, data["serial"], now)
    facts = facts._replace(model=data["model"], log_complete_until=complete_until(facts, rows, now, data["problem"]))
    return replace(evidence, facts=facts, interruptions=list(dict.fromkeys([*evidence.interruptions, *rows])))


def _log(context: Context) -> Data:
    driver, link = context.meter.driver, context.link
    nameplate, reading = driver.identify(link), driver.read_channel(link, driver.channels[0])
    rows = [
        (to_seconds(start), end and to_seconds(end), code, to_stored(reason))
        for start, end, code, reason in driver.read_interruptions(link)
    ]
    return {"model": nameplate.model, "serial": nameplate.serial, "problem": reading.problem, "interruptions": rows}
