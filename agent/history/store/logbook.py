"""The ledger's incidents, the meters' own logs of interruptions, and a few facts about each meter."""

import json
from collections.abc import Collection, Iterable, Iterator, Mapping
from enum import IntEnum, StrEnum
from typing import NamedTuple, cast

from agent.history.store.ledger import Ledger
from agent.language import Text, from_stored, to_stored
from agent.meters.values import Interruption
from agent.periods import Instant, StampSeconds, from_seconds, to_seconds

_WHOLE_METER = 0  # in place of a channel, as a key cannot be null
_NO_END = -1
_UNDATED = "incident.undated"


class Kind(StrEnum):
    """What went wrong. The ledger stores these words."""

    FAULT = "fault"
    SILENT = "silent"
    POWER = "power"
    CLOCK = "clock"
    REPLACED = "replaced"
    RESET = "reset"


class Subject(NamedTuple):
    """What an incident of one meter is about. Each subject has at most one open incident."""

    kind: Kind
    channel: int | None


class IncidentKey(NamedTuple):
    """What tells one of a meter's incidents from the others, before and after its end."""

    subject: Subject
    start: Instant


class Incident(NamedTuple):
    """One thing that went wrong with a meter or a channel, and when."""

    kind: Kind
    channel: int | None  # None is the whole meter
    start: Instant
    end: Instant | None  # None while it is open
    message: str

    @property
    def subject(self) -> Subject:
        return Subject(self.kind, self.channel)

    @property
    def key(self) -> IncidentKey:
        return IncidentKey(self.subject, self.start)

    @property
    def is_dated(self) -> bool:
        """Whether its dates are a trusted clock's. If not, it only serves as an alarm, and its message says so."""
        return not (isinstance(self.message, Text) and self.message.key == _UNDATED)

    @property
    def plain_message(self) -> str:
        """The message without the remark on its dates."""
        return self.message if self.is_dated else cast(str, cast(Text, self.message).values["message"])

    def undated(self) -> "Incident":
        return self._replace(message=Text(_UNDATED, message=self.message))

    def overlaps(self, start: int, end: int | None) -> bool:
        """Whether the incident shares time with a range. One that takes no time overlaps what begins with it."""
        return start == self.start or ((end is None or self.start < end) and (self.end is None or start < self.end))

    def repeats(self, other: "Incident", margin: int = 0) -> bool:
        """Whether the two tell of one event. The margin allows for two clocks."""
        return self.subject == other.subject and other.overlaps(self.start - margin, self.end and self.end + margin)


class Told(IntEnum):
    """How much of an incident the incident topic has had. The ledger stores these numbers."""

    NOTHING = 0
    START = 1
    ALL = 2


class Facts(NamedTuple):
    """What the logbook knows of one meter beside its incidents and interruptions."""

    model: str | None = None
    watched_since: Instant | None = None  # from then on, incidents are logged as they happen
    log_serial: str | None = None  # whose log of interruptions was read last
    log_begins: StampSeconds | None = None  # what that meter logged before is another pipe's
    log_complete_until: StampSeconds | None = None


class _Row(NamedTuple):
    """A stored incident. While it is open, its message's column holds a pair: the message and `last_seen`."""

    incident: Incident
    told: Told
    last_seen: Instant | None


class Logbook:
    """Reads and writes those three tables. Each method raises LedgerUnavailable if the ledger fails."""

    def __init__(self, ledger: Ledger) -> None:
        self._transaction = ledger.database.transaction

    def incidents(self, meter: str, start: int, end: int, *, undated_too: bool = False) -> list[Incident]:
        """The dated incidents that touch the range, oldest first."""
        rows = self._rows("meter = ? AND start <= ? AND (end IS NULL OR end >= ?)", meter, end, start)
        return [row.incident for row in rows if undated_too or row.incident.is_dated]

    def unfinished(self, meter: str) -> dict[Incident, Told]:
        """The incidents that are open, or whose end is yet to be told."""
        return {row.incident: row.told for row in self._rows("meter = ? AND told < ?", meter, Told.ALL)}

    def last_seen(self, meter: str) -> dict[IncidentKey, Instant]:
        """Until when each open incident was seen, where that was saved."""
        rows = self._rows("meter = ? AND end IS NULL", meter)
        return {row.incident.key: row.last_seen for row in rows if row.last_seen is not None}

    def store(
        self,
        meter: str,
        incidents: Mapping[Incident, Told],
        last_seen: Mapping[Subject, Instant] | None = None,
        dropped: Iterable[IncidentKey] = (),
    ) -> None:
        """Delete the dropped incidents, and then write the others, in one step."""
        rows = []
        for incident, told in incidents.items():
            message = to_stored(incident.message)
            if incident.end is None and last_seen and incident.subject in last_seen:
                message = [message, last_seen[incident.subject]]
            rows.append((*_primary_key(meter, incident.key), incident.end, json.dumps(message), told))
        with self._transaction(writing=True) as db:
            delete = "DELETE FROM incidents WHERE meter = ? AND start = ? AND kind = ? AND channel = ?"
            db.executemany(delete, [_primary_key(meter, key) for key in dropped])
            db.executemany("REPLACE INTO incidents VALUES (?, ?, ?, ?, ?, ?, ?)", rows)

    def end_all_but(self, meters: Collection[str]) -> Iterator[str]:
        """End the open incidents of all other meters where they were last seen, and yield each such meter's id."""
        with self._transaction() as db:
            found = db.execute("SELECT DISTINCT meter FROM incidents WHERE end IS NULL").fetchall()
        for meter in {meter for (meter,) in found}.difference(meters):
            rows = self._rows("meter = ? AND end IS NULL", meter)
            self.store(meter, {own._replace(end=last_seen or own.start): Told.ALL for own, _, last_seen in rows})
            yield meter

    def facts(self, meter: str) -> Facts:
        with self._transaction() as db:
            found = db.execute(f"SELECT {', '.join(Facts._fields)} FROM meters WHERE meter = ?", (meter,)).fetchone()
        return Facts(*found or ())

    def note(self, meter: str, interruptions: Iterable[Interruption] = (), **facts: object) -> None:
        """Add to a meter's interruptions and change its facts, in one step."""
        rows = [
            (meter, to_seconds(start), to_seconds(end) if end else _NO_END, code, json.dumps(to_stored(reason)))
            for start, end, code, reason in interruptions
        ]
        with self._transaction(writing=True) as db:
            db.executemany("INSERT OR IGNORE INTO interruptions VALUES (?, ?, ?, ?, ?)", rows)
            db.execute("INSERT OR IGNORE INTO meters (meter) VALUES (?)", (meter,))
            changes = ", ".join(f"{name} = :{name}" for name in Facts._fields if name in facts)
            db.execute(f"UPDATE meters SET {changes} WHERE meter = :meter", {**facts, "meter": meter})

    def interruptions(self, meter: str, first: StampSeconds, last: StampSeconds) -> list[Interruption]:
        """The interruptions that touch the range, oldest first."""
        condition = "meter = ? AND start <= ? AND max(start, end) >= ?"
        query = f"SELECT start, end, code, reason FROM interruptions WHERE {condition} ORDER BY start"
        with self._transaction() as db:
            found = db.execute(query, (meter, last, first)).fetchall()
        return [
            Interruption(from_seconds(start), None if end == _NO_END else from_seconds(end), code, _text(reason))
            for start, end, code, reason in found
        ]

    def _rows(self, condition: str, *values: object) -> list[_Row]:
        query = f"SELECT kind, channel, start, end, message, told FROM incidents WHERE {condition} ORDER BY start"
        with self._transaction() as db:
            found = db.execute(query, values).fetchall()
        rows = []
        for kind, channel, start, end, column, told in found:
            stored = json.loads(column)
            message, last_seen = stored if isinstance(stored, list) else (stored, None)
            incident = Incident(Kind(kind), channel or None, start, end, from_stored(message) or "")
            rows.append(_Row(incident, Told(told), last_seen))
        return rows


def _primary_key(meter: str, key: IncidentKey) -> tuple[str, Instant, Kind, int]:
    return meter, key.start, key.subject.kind, key.subject.channel or _WHOLE_METER


def _text(stored: str) -> str | None:
    text: str | None = from_stored(json.loads(stored))
    return text
