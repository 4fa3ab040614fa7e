"""The troubles that can be seen in a meter now: a silence, a wrong clock, a channel's fault."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from agent.history.collect.host_time import Step
from agent.history.collect.meter_clock import clock_amount
from agent.history.rules.dating import MISDATING
from agent.history.store.logbook import Kind, Subject
from agent.language import Text
from agent.meters.driver import Ability
from agent.polling.meter import Meter

_LATE_POLL = 120  # seconds, on top of three intervals


class Condition(NamedTuple):
    """Whether a meter shows one kind of trouble now."""

    subject: Subject
    is_present: bool | None  # None while that cannot be told
    message: str = ""
    since: float | None = None  # monotonic, if it has been so for longer than it could be seen
    clock_error: int | None = None


def conditions(meter: Meter, clock_error: int | None, steps: Sequence[Step]) -> Iterator[Condition]:
    """Yield each condition that this model can have, with these channels."""
    yield _silence(meter)
    if meter.info.has(Ability.CLOCK) or meter.info.has(Ability.ARCHIVE):
        yield _clock(meter, clock_error, steps)
    for channel in meter.driver.channels:
        yield _fault(meter, channel)


def is_made_up_by(clock_error: int, steps: Sequence[Step]) -> bool:
    """Whether the host's last steps add up to the seconds by which a meter's clock was ahead of the host's."""
    totals = (sum(step.seconds for step in steps[first:]) for first in range(len(steps)))
    return any(math.isclose(clock_error, total, rel_tol=0.1, abs_tol=MISDATING) for total in totals)


def _silence(meter: Meter) -> Condition:
    """Whether the meter is silent. Failed polls count only once it is offline, or if it has never answered."""
    subject = Subject(Kind.SILENT, None)
    if meter.is_online:
        return Condition(subject, False)
    if (since := meter.silent_since) is None:
        return Condition(subject, None)
    return Condition(subject, True, Text("incident.mix_up" if meter.identity.mix_up else "incident.silent"), since)


def _clock(meter: Meter, ahead: int | None, steps: Sequence[Step]) -> Condition:
    """Whether the meter's clock is broken or far out. It is not blamed if it agrees with the host's before a step."""
    subject, reading = Subject(Kind.CLOCK, None), meter.device.clock_reading
    if not meter.is_online:
        return Condition(subject, None)
    if reading is not None and reading.shown is None:
        return Condition(subject, True, Text("fault.clock"))
    if ahead == 0:
        return Condition(subject, False)
    # The error may have been measured before the step or after it.
    if ahead is None or is_made_up_by(ahead, steps) or is_made_up_by(-ahead, steps):
        return Condition(subject, None)
    key = "incident.clock_ahead" if ahead > 0 else "incident.clock_behind"
    return Condition(subject, True, Text(key, amount=clock_amount(ahead)), clock_error=ahead)


def _fault(meter: Meter, channel: int) -> Condition:
    """Whether the meter reports a fault of this channel. One that gives no readings reports none."""
    subject, reading, age = Subject(Kind.FAULT, channel), meter.last_reading(channel), meter.age_of(channel) or 0
    if not meter.is_online:
        return Condition(subject, None if meter.silent_since is None else False, since=meter.silent_since)
    if reading is None or not reading.problem:
        return Condition(subject, False)
    if age > 3 * meter.info.interval + _LATE_POLL:
        return Condition(subject, False, since=meter.clock.monotonic() - age)
    return Condition(subject, True, reading.fault or Text("incident.fault"))
