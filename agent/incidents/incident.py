"""One incident, and its payload."""

from datetime import tzinfo
from enum import StrEnum
from typing import NamedTuple

from agent.language.text import Language
from agent.periods import to_iso, to_stamp


class Kind(StrEnum):
    """The ledger stores these words."""

    FAULT = "fault"
    SILENT = "silent"
    POWER = "power"
    CLOCK = "clock"
    REPLACED = "replaced"
    RESET = "reset"


class Incident(NamedTuple):
    kind: Kind
    channel: int | None  # None is the whole meter
    start: int
    end: int | None  # None while it is open
    message: str

    def overlaps(self, start: int, end: int | None) -> bool:
        """One that takes no time overlaps what begins with it."""
        return start == self.start or ((end is None or self.start < end) and (self.end is None or start < self.end))

    def repeats(self, other: "Incident", margin: int = 0) -> bool:
        """Whether the two tell of one event. The margin allows for two clocks."""
        is_alike = (self.kind, self.channel) == (other.kind, other.channel)
        return is_alike and other.overlaps(self.start - margin, self.end and self.end + margin)


def as_payload(incident: Incident, subject: str, zone: tzinfo, language: Language) -> dict[str, object]:
    kind, channel, start, end, message = incident
    times = {"start": to_stamp(start, zone), "end": end and to_stamp(end, zone)}
    return {
        "kind": kind.value,
        "channel": channel,
        "start": to_iso(start, zone),
        "end": end and to_iso(end, zone),
        "message": language.show(message),
        "text": language("incident.ended" if end else "incident.opened", subject=subject, message=message, **times),
    }
