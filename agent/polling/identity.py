"""Whether the meter that answers is the one that is configured.

An unknown serial number is a replacement. Another configured meter's number is a mix-up, as when two adapters trade
names. A value counts only if its meter has named itself on the connection that brought it.
"""

import logging
import math
import threading
from typing import Any

from agent.bus.line import Line
from agent.errors import BadReply, MixUp
from agent.language import Text
from agent.meters.driver import Driver
from agent.meters.values import Nameplate
from agent.settings import Settings
from agent.util.files import StateFile
from agent.util.signal import Signal

log = logging.getLogger(__name__)

REFRESH_EVERY = 607.0  # It is no whole number of minutes, so that the meter's clock is seen at different seconds.
MOST_RECONNECTS = 3  # in a row between a value and the serial number


def under_present_ids(facts: dict[str, Any], settings: Settings) -> dict[str, Any]:
    """Move what is stored under meters' former ids to their present ones. What those have already is newer."""
    present_ids = {meter.former_id: meter_id for meter_id, meter in settings.meters.items()}
    moved = {present_ids[meter_id]: fact for meter_id, fact in facts.items() if meter_id in present_ids}
    return moved | {meter_id: fact for meter_id, fact in facts.items() if meter_id not in present_ids}


class SerialNumbers:
    """Knows which serial number belongs to which configured meter, across restarts."""

    def __init__(self, settings: Settings) -> None:
        self.changed: Signal[[]] = Signal()
        self._meters = settings.meters
        self._state_file = StateFile(settings.state_path("serials.json"))
        self._lock = threading.Lock()
        stored = under_present_ids(self._state_file.read(), settings)
        self._known = {meter_id: known for meter_id, known in stored.items() if isinstance(known, str)}
        self._known_at_start = set(self._known)
        self._confirmed: set[str] = set()

    def look_alikes(self, meter_id: str) -> list[str]:
        """List the other meters of the same model, whose values would pass for this one's."""
        model = self._meters[meter_id].model
        return [other for other, meter in self._meters.items() if other != meter_id and meter.model == model]

    def of(self, meter_id: str) -> str | None:
        """The number that the meter last gave, or else the configured one."""
        return self._known.get(meter_id) or self._meters[meter_id].serial

    def admit(self, meter_id: str, serial: str) -> None:
        """Take a serial number for this meter's from now on, or raise MixUp."""
        with self._lock:
            before = self._known.get(meter_id)
            if owners := self._other_owners(meter_id, serial):
                self._judge_namesakes(meter_id, serial, owners)
            self._confirmed.add(meter_id)
            self._known[meter_id] = serial
            if serial != before:
                self.changed.emit()
        if before not in (None, serial):
            log.warning(
                "%s: another meter answers now: serial number %s, not %s. History goes on from its counter",
                meter_id,
                serial,
                before,
            )

    def save(self) -> None:
        self._state_file.write(dict(self._known))

    def _other_owners(self, meter_id: str, serial: str) -> list[str]:
        """List the other meters that this number belongs to. The configuration goes before what is remembered."""
        meters = [meter_id, *self.look_alikes(meter_id)]
        owners = [other for other in meters if self._meters[other].serial == serial]
        owners = owners or [other for other in meters if self._known.get(other) == serial]
        return [] if meter_id in owners else owners

    def _judge_namesakes(self, meter_id: str, serial: str, owners: list[str]) -> None:
        """Raise MixUp, unless two meters may really have this number.

        Short numbers repeat, so a meter that is new here may share one with a meter that is seen in its own place.
        """
        if self.of(meter_id) is None and all(self._may_be_a_namesake(meter_id, owner) for owner in owners):
            log.warning("%s and %s both have serial number %s. Check that they are two", meter_id, owners[0], serial)
            return
        raise MixUp(Text("warning.mix_up", meter=meter_id, serial=serial, owner=owners[0]))

    def _may_be_a_namesake(self, meter_id: str, owner: str) -> bool:
        is_a_second_way_to_it = (
            owner in self._known_at_start and self._meters[owner].address == self._meters[meter_id].address
        )
        return owner in self._confirmed and not is_a_second_way_to_it


class IdentityCheck:
    """Remembers when one meter last named itself, and on which connection. `MeterLink` does the asking."""

    def __init__(self, meter_id: str, driver: Driver, line: Line, serial_numbers: SerialNumbers) -> None:
        self.meter_id = meter_id
        self.driver = driver
        self.nameplate = None if driver.must_identify else Nameplate(driver.label)
        self.mix_up: MixUp | None = None
        self.can_be_mixed_up = "serial" in driver.meter_values and bool(serial_numbers.look_alikes(meter_id))
        self._line = line
        self._serial_numbers = serial_numbers
        self._named_at = -math.inf
        self._named_on: int | None = None
        self._reconnects = 0  # values in a row whose connection was gone before the meter could be asked who it is

    @property
    def has_known_serial(self) -> bool:
        return bool(self._serial_numbers.of(self.meter_id))

    @property
    def connection(self) -> int | None:
        """The only connection on which the meter may be written to. None where any has to do."""
        if not self.can_be_mixed_up or self._is_quick_to_hang_up():
            return None
        return self._named_on or 0  # A line counts them from 1, so 0 fits none.

    def is_fresh(self, after: float) -> bool:
        """Whether the meter has named itself lately, after that monotonic time, and on the present connection."""
        if self.can_be_mixed_up and (self.mix_up or self._named_on != self._line.connections):
            return False
        return self._named_at > max(after, self._line.clock.monotonic() - REFRESH_EVERY)

    def doubt(self) -> None:
        """Have the meter asked again before its next value counts."""
        self._named_at = -math.inf

    def admit(self, nameplate: Nameplate, asked_at: float, connection: int | None) -> None:
        """Take the meter's answer to who it is. Raise if it is another configured meter, or may be."""
        if nameplate.serial is not None:
            self._admit_serial(nameplate.serial)
        elif self.can_be_mixed_up and self.has_known_serial:
            raise BadReply("it gives no serial number, so it may be another meter")
        elif self.nameplate and self.nameplate.model == nameplate.model:
            nameplate = self.nameplate  # The answer was a moment of zeros.
        self.nameplate = nameplate
        self._named_at, self._named_on = asked_at, connection

    def admit_unnamed(self) -> None:
        """Go on with a meter that has never told its number, as it may be unable to."""
        self._named_at, self._named_on = self._line.clock.monotonic(), self._line.connections

    def accepts_value_from(self, connection: int | None) -> bool:
        """Return whether a value that came over this connection is the meter's, and count those that are in doubt."""
        is_same = connection is not None and connection == self._named_on
        self._reconnects = 0 if is_same else self._reconnects + 1
        return is_same or self._is_quick_to_hang_up()

    def _is_quick_to_hang_up(self) -> bool:
        """Whether a gateway keeps hanging up, as in a meter's rest. Then the right number around a value will do."""
        return self._line.may_be_shared and self._reconnects >= MOST_RECONNECTS

    def _admit_serial(self, serial: str) -> None:
        try:
            self._serial_numbers.admit(self.meter_id, serial)
        except MixUp as mix_up:
            self.mix_up, self._reconnects = mix_up, 0
            raise
        self.mix_up = None
