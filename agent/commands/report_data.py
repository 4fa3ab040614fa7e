"""The `report_data` command: how the command line gets from a meter what the ledger lacks for a report."""

import contextlib
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from agent.commands.archive_sources import ArchiveSources
from agent.commands.context import Context, Data, PartialResponses
from agent.commands.requests import ReportDataRequest
from agent.errors import ExchangeFailure
from agent.history.collect.interruptions import complete_until, continued
from agent.history.joining import supplemented
from agent.history.rules.booking import Booking
from agent.history.spec import channel_spec
from agent.history.store.books import Books
from agent.history.store.ledger import Ledger
from agent.language import from_stored, to_stored
from agent.meters.driver import Ability
from agent.meters.values import Interruption
from agent.periods import Period, from_seconds, to_iso, to_seconds, to_stamp
from agent.reports.evidence import Evidence
from agent.reports.run_time import Interval, gaps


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

        def ask(period: Period, lacking: Interval) -> dict[int, list[Booking]]:
            first, last, since, until = (to_stamp(at, meter.info.zone) for at in (request.start, request.end, *lacking))
            sources.choose(period, first, last, (), parts.advance, (period.floor(since), period.ceil(until)))
            ends = {n: [boundary.booking for boundary in both] for n, both in sources.boundaries().items()}
            return {
                n: list(supplemented(sources.bookings(n), ends.get(n, ()), channel_spec(meter.info, n)))
                for n in channels
            }

        lacking = (request.lacking_from, request.lacking_to)
        found = ask(request.period, lacking)
        # Days are quicker to read. But a meter that is off at midnight writes no day, and may still write hours.
        if request.period is Period.DAY and not sources.failure and (missed := _span_of_gaps(found.values(), lacking)):
            found = {
                n: list(supplemented(own, found[n], channel_spec(meter.info, n)))
                for n, own in ask(Period.HOUR, missed).items()
            }
    for channel, bookings in found.items():
        for booking in bookings:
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
    bookings = {n: [Booking(*row["booking"]) for row in data["rows"] if row["channel"] == n] for n in evidence.bookings}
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


def _span_of_gaps(all_bookings: Iterable[Sequence[Booking]], asked: Interval) -> Interval | None:
    """The time from the first gap to the last, within what was asked for."""
    found = [(max(start, asked[0]), min(end, asked[1])) for own in all_bookings for start, end in gaps(own)]
    edges = [edge for start, end in found if start < end for edge in (start, end)]
    return (min(edges), max(edges)) if edges else None


def _interruption_log(context: Context) -> Data:
    """Read the log of interruptions, with the facts that show whose it is and how far it is complete."""
    driver, link = context.meter.driver, context.link
    nameplate, reading = driver.identify(link), driver.read_channel(link, driver.channels[0])
    rows = [
        (to_seconds(start), end and to_seconds(end), code, to_stored(reason))
        for start, end, code, reason in driver.read_interruptions(link)
    ]
    return {"model": nameplate.model, "serial": nameplate.serial, "problem": reading.problem, "interruptions": rows}
