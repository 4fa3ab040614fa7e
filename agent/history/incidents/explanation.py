"""Finds the owner's note that explains an incident. No I/O."""

import math
from collections.abc import Iterable

from agent.history.store.logbook import Incident
from agent.note import Note


def explanation(incident: Incident, notes: Iterable[Note], now: float = math.inf) -> Note | None:
    """Find the note within whose time an incident lies. An open incident counts as lasting until `now`."""
    end = now if incident.end is None else incident.end
    about = (note for note in notes if note.is_about(incident.channel))
    return next((note for note in about if note.start <= incident.start and end <= note.end), None)
