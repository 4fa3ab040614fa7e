"""Records the losses of power and the faults that show only afterwards, each once.

Their evidence is looked at again and again, and a corrected time zone gives it other dates.
"""

from collections.abc import Sequence
from typing import NamedTuple

from agent.history.incidents.journal import Journal
from agent.history.rules.dating import MISDATING
from agent.history.store.logbook import Incident, Kind
from agent.periods import DAY, Instant


class Found(NamedTuple):
    """All the incidents that one kind of evidence shows between two instants."""

    start: Instant
    end: Instant
    incidents: Sequence[Incident]


def record_once(found: Found, journal: Journal) -> None:
    """Record the incidents that are news, and date anew those that have moved. Raise LedgerUnavailable."""
    for new in found.incidents:
        nearby = journal.incidents(new.start - DAY, (new.end or new.start) + DAY)
        repeated = [old for old in nearby if _repeats(new, old)]
        candidates = repeated or [old for old in nearby if _is_unfounded(old, found)]
        if moved := next((old for old in candidates if _has_moved(old, new) and old not in found.incidents), None):
            journal.amend(moved, new)
        elif not repeated:
            journal.record(new)


def _is_unfounded(old: Incident, found: Found) -> bool:
    """Whether the evidence covers a logged incident's time, and shows no such thing there."""
    return old.overlaps(found.start, found.end) and not any(_repeats(new, old) for new in found.incidents)


def _repeats(new: Incident, old: Incident) -> bool:
    """Whether a logged incident tells of a found one. The agent may have seen a fault itself, by the host's clock."""
    return new.repeats(old, MISDATING if new.kind is Kind.FAULT else 0)


def _has_moved(old: Incident, new: Incident) -> bool:
    """Whether a found incident is a logged one by another time zone.

    It is then as long as before, but for a loss of power that a live reading had cut off at its wrong time.
    """
    if old.end is None or new.end is None or (old.subject, old.message) != (new.subject, new.message):
        return False
    is_as_long = old.end - old.start == new.end - new.start
    return is_as_long or (new.kind is Kind.POWER and not new.repeats(old))
