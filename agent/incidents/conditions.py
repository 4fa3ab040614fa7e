"""The troubles that can be seen in a meter now."""

from collections.abc import Iterator
from typing import NamedTuple

from agent.history.meter_clock import clock_amount
from agent.incidents.incident import Kind
from agent.language.text import Text
from agent.meters.driver import Ability
from agent.polling.meter import Meter


class Condition(NamedTuple):
    kind: Kind
    channel: int | None
    is_present: bool | None  # None while that cannot be told
    message: str = ""
    since: float | None = None  # monotonic


def conditions(meter: Meter) -> Iterator[Condition]:
    yield _silence(meter)
    yield _clock(meter)
    for channel in meter.driver.channels:
        yield _fault(meter, channel)


def _silence(meter: Meter) -> Condition:
    """A failed poll or two are no silence. They count once the meter is offline, or if it has never answered."""
    if meter.is_online:
        return Condition(Kind.SILENT, None, False)
    if (since := meter.silent_since) is None:
        return Condition(Kind.SILENT, None, None)
    message = Text("incident.mix_up") if meter.identity.mix_up else Text("incident.silent")
    return Condition(Kind.SILENT, None, True, message, since)


def _clock(meter: Meter) -> Condition:
    reading, ahead = meter.details.clock_reading, meter.details.misdating
    if reading is not None and reading.shown is None and Ability.CLOCK in meter.driver.abilities:
        return Condition(Kind.CLOCK, None, True, Text("fault.clock"))
    if not ahead:
        return Condition(Kind.CLOCK, None, None if ahead is None else False)
    key = "incident.clock_ahead" if ahead > 0 else "incident.clock_behind"
    return Condition(Kind.CLOCK, None, True, Text(key, amount=clock_amount(ahead)))


def _fault(meter: Meter, channel: int) -> Condition:
    if not meter.is_online or (reading := meter.last_reading(channel)) is None:
        return Condition(Kind.FAULT, channel, None)
    if not reading.problem:
        return Condition(Kind.FAULT, channel, False)
    return Condition(Kind.FAULT, channel, True, reading.fault or Text("incident.fault"))
