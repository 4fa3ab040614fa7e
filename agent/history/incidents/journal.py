"""One meter's unfinished incidents. They live in memory, so that a failing disk holds up no alarm."""

import logging
from collections.abc import Callable

from agent.history.store.logbook import Incident, Kind, Logbook, Told

log = logging.getLogger(__name__)

_MOST_WAITING = 200


class Journal:
    def __init__(self, meter_id: str, logbook: Logbook) -> None:
        self.open: dict[tuple[Kind, int | None], Incident] = {}
        self._meter_id = meter_id
        self._logbook = logbook
        self._untold: dict[tuple[object, ...], Incident] = {}  # by kind, channel and start, as are the unsaved
        self._unsaved: dict[tuple[object, ...], tuple[Incident, Told]] = {}
        self._is_loaded = False

    def load(self) -> None:
        """Takes up what an earlier run left. Raises LedgerUnavailable."""
        if self._is_loaded:
            return
        for incident, told in self._logbook.unfinished(self._meter_id).items():
            if incident.end is None and (again := self.open.get(incident[:2])):  # opened while the ledger failed
                self._keep(incident._replace(end=max(incident.start, again.start)), Told.ALL)
                continue
            if incident.end is None:
                self.open[incident[:2]] = incident
            if incident.end is not None or told is Told.NOTHING:
                self._untold[incident[:3]] = incident
        self._is_loaded = True

    def record(self, incident: Incident) -> None:
        """One that has opened, has ended, or both."""
        if incident.end is None:
            self.open[incident[:2]] = incident
        elif (same := self.open.get(incident[:2])) and same.start == incident.start:
            del self.open[incident[:2]]
        self._untold[incident[:3]] = incident
        self._keep(incident, Told.NOTHING)
        log.info("%s: incident %s: %s", self._meter_id, "ended" if incident.end else "opened", incident.message)
        if len(self._untold) > _MOST_WAITING:  # the ledger still has it, for the next start
            del self._untold[next(iter(self._untold))]

    def record_unless_known(self, incident: Incident, margin: int = 0) -> None:
        """For one that was deduced, as the same evidence is looked at more than once. Raises LedgerUnavailable."""
        start, end = incident.start - margin, (incident.end or incident.start) + margin
        stored = self._logbook.incidents(self._meter_id, start, end)
        if not any(incident.repeats(known, margin) for known in (*stored, *(own for own, _ in self._unsaved.values()))):
            self.record(incident)

    def restore(self) -> None:
        """Into a ledger that has replaced a damaged one."""
        for incident in self.open.values():
            self._keep(incident, Told.NOTHING if incident[:3] in self._untold else Told.ITS_START)

    def tell(self, deliver: Callable[[Incident], bool]) -> None:
        """Oldest first, until one does not get through."""
        for key, incident in list(self._untold.items()):
            if not deliver(incident):
                return
            del self._untold[key]
            self._keep(incident, Told.ITS_START if incident.end is None else Told.ALL)

    def save(self) -> bool:
        """Returns whether there was anything to. Raises LedgerUnavailable."""
        if has_news := bool(self._unsaved):
            self._logbook.store(self._meter_id, dict(self._unsaved.values()))
            self._unsaved.clear()
        return has_news

    def _keep(self, incident: Incident, told: Told) -> None:
        self._unsaved[incident[:3]] = (incident, told)
