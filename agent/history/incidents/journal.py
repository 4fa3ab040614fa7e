"""One meter's unfinished incidents. They live in memory, so that a failing disk holds up no alarm."""

import logging
from collections.abc import Callable

from agent.history.store.logbook import Incident, IncidentKey, Logbook, Subject, Told
from agent.periods import HOUR, Instant

log = logging.getLogger(__name__)

_MOST_WAITING = 200


def saving_interval(seen: Incident) -> float:
    """The seconds between savings of how far an open incident was seen. They grow with it, to spare the card."""
    return min(max(((seen.end or seen.start) - seen.start) / 10, HOUR / 6), HOUR)


class Journal:
    """Holds each incident until it has ended, has been told, and is saved."""

    def __init__(self, meter_id: str, logbook: Logbook) -> None:
        self.open: dict[Subject, Incident] = {}
        self.last_seen: dict[Subject, Instant] = {}  # of the open ones, as it is saved
        self._meter_id = meter_id
        self._logbook = logbook
        self._untold: dict[IncidentKey, Incident] = {}
        self._unsaved: dict[IncidentKey, Incident] = {}
        self._dropped: set[IncidentKey] = set()  # and yet to be deleted
        self._is_loaded = False

    def load(self) -> None:
        """Take up what an earlier run left unfinished, unless that is done. Raise LedgerUnavailable."""
        if self._is_loaded:
            return
        unfinished, last_seen = self._logbook.unfinished(self._meter_id), self._logbook.last_seen(self._meter_id)
        for incident, told in unfinished.items():
            is_open = incident.end is None
            if is_open and incident.subject in self.open:  # That one was opened while the ledger failed.
                self._unsaved[incident.key] = incident._replace(end=last_seen.get(incident.key, incident.start))
                continue
            if is_open:
                self.open[incident.subject] = incident
            if incident.key in last_seen:
                self.last_seen[incident.subject] = last_seen[incident.key]
            if not is_open or told is Told.NOTHING:
                self._untold[incident.key] = incident
        self._is_loaded = True

    def record(self, incident: Incident) -> None:
        """Take in news: an incident that has opened, has ended, or both."""
        self._keep(incident, is_untold=True)
        if incident.end is None:
            self.last_seen.pop(incident.subject, None)
        log.info("%s: incident %s: %s", self._meter_id, "ended" if incident.end else "opened", incident.message)

    def keep_quietly(self, incident: Incident) -> None:
        """Take in an ended incident that is no news."""
        self._keep(incident, is_untold=False)

    def amend(self, old: Incident, new: Incident) -> None:
        """Give an incident other dates or words. It is told again only if it has ended by this."""
        if new == old:
            return
        is_untold = old.key in self._untold
        self.drop(old)
        if old.end is None and new.end is not None:
            self.record(new)
        else:
            self._keep(new, is_untold)

    def drop(self, incident: Incident) -> None:
        """Take an incident back."""
        if self.open.get(incident.subject) == incident:
            del self.open[incident.subject]
        self._untold.pop(incident.key, None)
        self._unsaved.pop(incident.key, None)
        self._dropped.add(incident.key)

    def note_seen(self, incident: Incident, at: Instant) -> None:
        """Note that an open incident still lasts. The next run may have to end it there."""
        saved = self.last_seen.get(incident.subject)
        if saved is None or not 0 <= at - saved < saving_interval(incident._replace(end=saved)):
            self.last_seen[incident.subject] = at
            self._unsaved[incident.key] = incident

    def incidents(self, start: int, end: int) -> list[Incident]:
        """The stored incidents that touch a range, and all that are yet to be stored. Raise LedgerUnavailable."""
        stored = self._logbook.incidents(self._meter_id, start, end, undated_too=True)
        standing = {own.key: own for own in stored if own.key not in self._dropped}
        return list((standing | self._unsaved).values())

    def restore(self) -> None:
        """Have the open incidents saved again, into a ledger that has replaced a damaged one."""
        self._unsaved |= {incident.key: incident for incident in self.open.values()}

    def tell(self, deliver: Callable[[Incident], bool], is_explained: Callable[[Incident], bool]) -> None:
        """Deliver the untold incidents, oldest first, until one does not get through. The explained ones wait."""
        for key, incident in list(self._untold.items()):
            if is_explained(incident):
                continue
            if not deliver(incident):
                return
            self._unsaved[key] = self._untold.pop(key)

    def save(self) -> bool:
        """Write what has changed. Return True if there was any. Raise LedgerUnavailable."""
        if not (self._unsaved or self._dropped):
            return False
        self.load()  # A later load would take this run's incidents for an earlier run's.
        unsaved = {incident: self._told(incident) for incident in self._unsaved.values()}
        self._logbook.store(self._meter_id, unsaved, self.last_seen, self._dropped)
        self._unsaved.clear()
        self._dropped.clear()
        while len(self._untold) > _MOST_WAITING:  # The ledger has the oldest, for the next start.
            del self._untold[next(iter(self._untold))]
        return True

    def _keep(self, incident: Incident, is_untold: bool) -> None:
        self._unsaved[incident.key] = incident
        if incident.end is None:
            self.open[incident.subject] = incident
        if is_untold:
            self._untold[incident.key] = incident

    def _told(self, incident: Incident) -> Told:
        if incident.key in self._untold:
            return Told.NOTHING
        return Told.START if incident.end is None else Told.ALL
