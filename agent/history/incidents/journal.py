"""One meter's unfinished incidents. They live in memory, so that a failing disk holds up no alarm."""

import logging
from collections.abc import Callable

from agent.history.store.logbook import Incident, IncidentKey, Logbook, Subject, Told

log = logging.getLogger(__name__)

_MOST_WAITING = 200


class Journal:
    """Holds each incident until it has ended, has been told, and is saved."""

    def __init__(self, meter_id: str, logbook: Logbook) -> None:
        self.open: dict[Subject, Incident] = {}
        self._meter_id = meter_id
        self._logbook = logbook
        self._untold: dict[IncidentKey, Incident] = {}
        self._unsaved: dict[IncidentKey, tuple[Incident, Told]] = {}
        self._is_loaded = False

    def load(self) -> None:
        """Take up what an earlier run left unfinished, unless that is done. Raise LedgerUnavailable."""
        if self._is_loaded:
            return
        for incident, told in self._logbook.unfinished(self._meter_id).items():
            is_open = incident.end is None
            if is_open and (again := self.open.get(incident.subject)):  # That one was opened while the ledger failed.
                self._save_later(incident._replace(end=max(incident.start, again.start)), Told.ALL)
                continue
            if is_open:
                self.open[incident.subject] = incident
            if not is_open or told is Told.NOTHING:
                self._untold[incident.key] = incident
        self._is_loaded = True

    def record(self, incident: Incident) -> None:
        """Take in an incident that has opened, has ended, or both."""
        known = self.open.get(incident.subject)
        if incident.end is None:
            self.open[incident.subject] = incident
        elif known and known.key == incident.key:
            del self.open[incident.subject]
        self._untold[incident.key] = incident
        self._save_later(incident, Told.NOTHING)
        log.info("%s: incident %s: %s", self._meter_id, "ended" if incident.end else "opened", incident.message)
        if len(self._untold) > _MOST_WAITING:  # The ledger still has the oldest, for the next start.
            del self._untold[next(iter(self._untold))]

    def record_unless_known(self, incident: Incident, margin: int = 0) -> None:
        """Record a deduced incident once, however often its evidence is looked at. Raise LedgerUnavailable."""
        start, end = incident.start - margin, (incident.end or incident.start) + margin
        stored = self._logbook.incidents(self._meter_id, start, end)
        unsaved = [own for own, _ in self._unsaved.values()]
        if not any(incident.repeats(known, margin) for known in (*stored, *unsaved)):
            self.record(incident)

    def restore(self) -> None:
        """Have the open incidents saved again, into a ledger that has replaced a damaged one."""
        for incident in self.open.values():
            self._save_later(incident, Told.NOTHING if incident.key in self._untold else Told.START)

    def tell(self, deliver: Callable[[Incident], bool]) -> None:
        """Deliver the untold incidents, oldest first, until one does not get through."""
        for key, incident in list(self._untold.items()):
            if not deliver(incident):
                return
            del self._untold[key]
            self._save_later(incident, Told.START if incident.end is None else Told.ALL)

    def save(self) -> bool:
        """Write unsaved incidents. Return True if any were written. Raise LedgerUnavailable."""
        if not self._unsaved:
            return False
        self.load()  # A later load would take this run's incidents for an earlier run's.
        self._logbook.store(self._meter_id, dict(self._unsaved.values()))
        self._unsaved.clear()
        return True

    def _save_later(self, incident: Incident, told: Told) -> None:
        self._unsaved[incident.key] = (incident, told)
