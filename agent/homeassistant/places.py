"""A meter's place in Home Assistant: the id from which those of its device, entities and statistics are made.

Home Assistant can change neither a unique id nor a statistic's, and the owner's areas, automations and dashboards hang
on them. So a renamed meter keeps its place, also after `former_id` has left the configuration.
"""

import itertools

from agent.settings import Settings
from agent.util.files import StateFile


class Places:
    """Knows each configured meter's place. That is its own id, unless it was renamed or took a renamed meter's id."""

    def __init__(self, settings: Settings) -> None:
        self._meters = settings.meters
        self._state_file = StateFile(settings.state_path("places.json"))
        stored = self._state_file.read()
        # By place, the ids that have led to it. The last is its holder's.
        self._ids = {place: list(map(str, ids)) for place, ids in stored.items() if ids and isinstance(ids, list)}
        for meter_id, meter in self._meters.items():
            if meter.former_id:
                self._inherit(meter_id, meter.former_id)
        for meter_id in self._meters:
            if not self._held_by(meter_id):
                self._part_from_namesakes(meter_id)

    def of(self, meter_id: str) -> str:
        return self._held_by(meter_id) or meter_id

    def strays(self, meter_id: str) -> list[str]:
        """List the other places that a meter had, if it ever ran under a new id without `former_id`."""
        in_use = {*self._ids, *map(self.of, self._meters)}
        return [other for other in self._ids.get(self.of(meter_id), ()) if other not in in_use]

    def save(self) -> None:
        self._state_file.write(self._ids)

    def _held_by(self, meter_id: str) -> str | None:
        return next((place for place, ids in self._ids.items() if ids[-1] == meter_id), None)

    def _inherit(self, meter_id: str, former_id: str) -> None:
        """Make a meter the holder of its former id's place, unless another configured meter is."""
        known = (place for place, ids in self._ids.items() if former_id in ids)
        place = self._held_by(former_id) or next(known, former_id)
        ids = self._ids.get(place, [former_id])
        if ids[-1] in self._meters:
            return
        if own := self._held_by(meter_id):
            ids += [own, *self._ids.pop(own)]
        self._ids[place] = [*(other for other in dict.fromkeys(ids) if other != meter_id), meter_id]

    def _part_from_namesakes(self, meter_id: str) -> None:
        """Keep a meter apart from a renamed one that once had its id. It gets a numbered place if its own is taken."""
        self._ids = {place: [other for other in ids if other != meter_id] for place, ids in self._ids.items()}
        if meter_id in self._ids:
            taken = {*self._meters, *self._ids, *itertools.chain(*self._ids.values())}
            numbered = (f"{meter_id}_{number}" for number in itertools.count(2))
            self._ids[next(place for place in numbered if place not in taken)] = [meter_id]
