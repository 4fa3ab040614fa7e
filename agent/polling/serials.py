"""Which serial number belongs to which configured meter, across restarts.

An unknown number is a replacement. Another configured meter's number is a mix-up, as when two adapters trade names.
"""

import logging
import threading

from agent.config.schema import Settings
from agent.errors import MixUp
from agent.language.text import Text
from agent.notebook import Notebook

log = logging.getLogger(__name__)


class Serials:
    def __init__(self, settings: Settings) -> None:
        self.is_keeping = False  # the command line only reads what the agent has stored
        self._meters = settings.meters
        self._notebook = Notebook.of(settings, "serials")
        self._lock = threading.Lock()
        self._known = {meter_id: known for meter_id, known in self._notebook.read().items() if isinstance(known, str)}
        self._known_at_start = set(self._known)
        self._confirmed: set[str] = set()

    def look_alikes(self, meter_id: str) -> list[str]:
        """The other meters of its model, whose values would pass for its own."""
        model = self._meters[meter_id].model
        return [other for other, meter in self._meters.items() if other != meter_id and meter.model == model]

    def of(self, meter_id: str) -> str | None:
        return self._known.get(meter_id) or self._meters[meter_id].serial

    def admit(self, meter_id: str, serial: str) -> None:
        """Takes it for this meter's number from now on, or raises MixUp."""
        with self._lock:
            before = self._known.get(meter_id)
            if owners := self._other_owners(meter_id, serial):
                self._judge_namesakes(meter_id, serial, owners)
            self._confirmed.add(meter_id)
            self._known[meter_id] = serial
            if serial != before and self.is_keeping:
                self._notebook.write(self._known)
        if before not in (None, serial):
            log.warning(
                "%s: another meter answers now: serial number %s, not %s. History goes on from its counter",
                meter_id,
                serial,
                before,
            )

    def _other_owners(self, meter_id: str, serial: str) -> list[str]:
        """The configuration's word goes before what is remembered."""
        meters = [meter_id, *self.look_alikes(meter_id)]
        owners = [other for other in meters if self._meters[other].serial == serial]
        owners = owners or [other for other in meters if self._known.get(other) == serial]
        return [] if meter_id in owners else owners

    def _judge_namesakes(self, meter_id: str, serial: str, owners: list[str]) -> None:
        # Short numbers repeat, so a meter that is new here may share one with a meter that is seen in its own place.
        if self.of(meter_id) is None and all(self._may_be_a_namesake(meter_id, owner) for owner in owners):
            log.warning("%s and %s both have serial number %s. Check that they are two", meter_id, owners[0], serial)
            return
        raise MixUp(Text("warning.mix_up", meter=meter_id, serial=serial, owner=owners[0]))

    def _may_be_a_namesake(self, meter_id: str, owner: str) -> bool:
        is_a_second_way_to_it = (
            owner in self._known_at_start and self._meters[owner].address == self._meters[meter_id].address
        )
        return owner in self._confirmed and not is_a_second_way_to_it
