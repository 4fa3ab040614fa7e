"""Copies a meter's log of interruptions into the ledger, whenever it may have grown."""

from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

from agent.history.store.logbook import Facts, Logbook
from agent.meters.values import NOT_KNOWN, Interruption
from agent.observation import may_be_one_meter
from agent.periods import HOUR, from_seconds, to_seconds, to_stamp
from agent.polling.link import MeterLink
from agent.polling.meter import Meter

_LEAST_STOP = 90  # seconds, as the run time counts whole minutes


class _Look(NamedTuple):
    """How a meter stood when its log was last read."""

    serial: str | None
    idle: float  # seconds in which the meter did not run, from any fixed beginning


class InterruptionCopier:
    """Keeps the logbook level with the meters' own logs."""

    def __init__(self, logbook: Logbook) -> None:
        self._logbook = logbook
        self._looks: dict[str, _Look] = {}

    def update(self, meter: Meter, link: MeterLink, serial: str | None, other_meter_left: int | None) -> None:
        """Copy a meter's new interruptions, and note how far its log is complete.

        A log takes eight pages, so it is read only if the meter's run time has fallen behind, or is not known.
        """
        reading, before = meter.last_reading(meter.driver.channels[0]), self._looks.get(meter.id)
        if reading is None:
            return
        look = _Look(serial, meter.clock.monotonic() - float(reading.run_time or 0) * HOUR)
        facts, now = self._logbook.facts(meter.id), to_stamp(meter.clock.now(), meter.info.zone)
        rows: list[Interruption] = []
        other_left = to_stamp(other_meter_left, meter.info.zone) if other_meter_left else None
        is_unread = facts.log_complete_until is None or _has_just_come(facts, serial, other_left)
        if before is None or before.serial != serial or is_unread or _has_stopped(before, look):
            rows = meter.driver.read_interruptions(link)
            link.confirm()
            facts, rows = continued(facts, rows, meter.driver.interruptions_held, serial, now, other_left)
            before = look
        until = complete_until(facts, rows, now, reading.problem)
        self._logbook.note(
            meter.id, rows, log_serial=facts.log_serial, log_begins=facts.log_begins, log_complete_until=until
        )
        self._looks[meter.id] = before


def _has_stopped(before: _Look, now: _Look) -> bool:
    return abs(now.idle - before.idle) > _LEAST_STOP


def _has_just_come(facts: Facts, serial: str | None, other_left: datetime | None) -> bool:
    """Whether another meter has stood on the pipe since a log was last read, be it one that keeps none."""
    last_read = max(facts.log_complete_until or 0, facts.log_begins or 0)
    was_away = other_left is not None and to_seconds(other_left) > last_read
    return was_away or not may_be_one_meter(facts.log_serial, serial)


def complete_until(facts: Facts, rows: Sequence[Interruption], now: datetime, has_a_fault: bool) -> int:
    """The stamp up to which the log is complete. It says nothing of a fault that goes on, until that ends."""
    if not has_a_fault:
        return to_seconds(now)
    return max([facts.log_complete_until or 0, *(to_seconds(min(row.end or row.start, now)) for row in rows)])


def continued(
    facts: Facts,
    rows: Sequence[Interruption],
    depth: int,
    serial: str | None,
    now: datetime,
    other_left: datetime | None = None,
) -> tuple[Facts, list[Interruption]]:
    """Join a log that was just read to what is known. Return the new facts, and the rows that are this pipe's.

    If the log does not reach back to its last reading, one more row marks that time as not known.
    `other_left` is when another meter was last read on this pipe.
    """
    known_until = from_seconds(facts.log_complete_until or 0)
    if _has_just_come(facts, serial, other_left):
        facts, begins = facts._replace(log_begins=to_seconds(now)), now
    else:
        begins = rows[0].start if len(rows) >= depth else known_until
    own = [row for row in rows if to_seconds(row.end or row.start) > (facts.log_begins or 0)]
    lost = [Interruption(known_until, begins, NOT_KNOWN, None)] if known_until < begins else []
    return facts._replace(log_serial=serial or facts.log_serial), [*lost, *own]
