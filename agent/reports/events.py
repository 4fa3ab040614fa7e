"""One channel's incidents over a span: the meter's own log, the agent's, and what the readings show besides."""

from agent.incidents.deduction import from_bookings, from_interruptions
from agent.incidents.incident import Incident, Kind
from agent.meters.driver import Ability
from agent.reconciler.dating import FOREVER, MISDATING
from agent.reports.evidence import Evidence


def incidents_of(evidence: Evidence, channel: int) -> list[Incident]:
    """Oldest first, and each once."""
    zone = evidence.meter.zone
    found = list(from_interruptions(channel, evidence.interruptions, zone))
    has_own_log = Ability.INTERRUPTIONS in evidence.meter.driver.abilities
    found += [
        logged
        for logged in evidence.incidents
        if logged.channel in (None, channel)
        and not (has_own_log and logged.kind is Kind.POWER)  # it is a copy, dated by the zone of its day
        and not (logged.end and any(logged.repeats(own, MISDATING) for own in found))
    ]
    # Where the agent watched, it can tell a loss of power from a clock that was set forward. An archive cannot.
    watched = range(evidence.facts.watched_since or FOREVER, evidence.watched_until)
    found += [
        shown
        for shown in from_bookings(channel, evidence.bookings[channel])
        if not (shown.kind is Kind.POWER and shown.start in watched) and not any(map(shown.repeats, found))
    ]
    start, end = evidence.span.instants(zone)
    return sorted((incident for incident in found if incident.overlaps(start, end)), key=lambda own: own.start)
