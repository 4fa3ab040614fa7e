"""Whether the meter that answers is the one that is configured.

Which serial number belongs to which configured meter, across restarts.

An unknown number is a replacement. Another configured meter's number is a mix-up, as when two adapters trade names.
"""

import logging
import math
import threading
import time
from dataclasses import replace

from agent.bus.line import Line
from agent.errors import BadReply, MixUp, NoReply, Unproved
from agent.language import Text
from agent.meters.driver import Driver
from agent.meters.values import Nameplate
from agent.protocols.exchange import Exchange, Link, T
from agent.settings import Settings
from agent.util.files import StateFile

log = logging.getLogger(__name__)


REFRESH_EVERY = 607.0  # not whole minutes, so that the clock is seen at different seconds
_NEVER = -math.inf
_NO_CONNECTION = 0  # a line counts them from 1
_MOST_PARTINGS = 3


class SerialNumbers:
    def __init__(self, settings: Settings) -> None:
        self.is_keeping = False  # the command line only reads what the agent has stored
        self._meters = settings.meters
        self._state_file = StateFile.of(settings, "serials")
        self._lock = threading.Lock()
        self._known = {meter_id: known for meter_id, known in self._state_file.read().items() if isinstance(known, str)}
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
                self._state_file.write(self._known)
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


class IdentityCheck:
    def __init__(self, meter_id: str, driver: Driver, line: Line, serials: SerialNumbers) -> None:
        self.nameplate = None if driver.must_identify else Nameplate(driver.label)
        self.mix_up: MixUp | None = None
        self._meter_id = meter_id
        self._driver = driver
        self._line = line
        self._serials = serials
        self._can_be_mixed_up = "serial" in driver.meter_values and bool(serials.look_alikes(meter_id))
        self._named_at, self._named_on = _NEVER, _NO_CONNECTION
        self._partings = 0  # values in a row whose connection was gone before the meter could be asked who it is

    @property
    def connection(self) -> int | None:
        """The only one that is known to lead to this meter. None where any has to do."""
        return self._named_on if self._can_be_mixed_up and not self._is_quick_to_hang_up() else None

    def doubt(self) -> None:
        self._named_at = _NEVER

    def refresh(self, link: Link, since: float = _NEVER) -> None:
        """Asks the meter, unless it has said who it is lately, and after the monotonic time `since`."""
        asked_at = time.monotonic()
        is_recent = self._named_at > max(since, asked_at - REFRESH_EVERY)
        if is_recent and not (self._can_be_mixed_up and (self.mix_up or self._named_on != self._line.connections)):
            return
        found = self._driver.identify(traced := _Traced(link, self._line))
        if found.serial is not None:
            self._admit(found.serial)
        elif self._can_be_mixed_up and self._serials.of(self._meter_id):
            raise BadReply("it gives no serial number, so it may be another meter")
        elif self.nameplate and self.nameplate.model == found.model:
            found = self.nameplate  # a moment of zeros
        self.nameplate = found
        self._named_at, self._named_on = asked_at, traced.connection

    def verify(self, link: Link, since: float = _NEVER) -> None:
        """Raises unless the meter that is there now may be taken for this one."""
        if not self._can_be_mixed_up:
            return
        is_known = bool(self._serials.of(self._meter_id))
        try:
            self.refresh(link, since if is_known else _NEVER)
        except (NoReply, BadReply):
            if is_known or self.mix_up or self.nameplate is None:
                raise
            self._named_at, self._named_on = time.monotonic(), self._line.connections  # it may be unable to tell

    def ask(self, link: Link, exchange: Exchange[T], since: float = _NEVER) -> T:
        """The value, provided that this meter has named itself on the very connection that brought it."""
        if not self._can_be_mixed_up:
            return link.ask(exchange)
        if self.mix_up:  # it may be put right at any moment, such as just after the value
            self.verify(link)
        for _ in range(_MOST_PARTINGS):
            value = (traced := _Traced(link, self._line)).ask(exchange)
            self.verify(link, since)
            is_parted = traced.connection == _NO_CONNECTION or traced.connection != self._named_on
            self._partings = self._partings + 1 if is_parted else 0
            if not is_parted or self._is_quick_to_hang_up():
                return value
        raise Unproved("the connection is lost after every reply, so the replies may be another meter's")

    def _is_quick_to_hang_up(self) -> bool:
        """A gateway may do so while an ЭХО rests. The right number before and after a value has to do then."""
        return self._line.may_be_shared and self._partings >= _MOST_PARTINGS

    def _admit(self, serial: str) -> None:
        try:
            self._serials.admit(self._meter_id, serial)
        except MixUp as mix_up:
            self.mix_up, self._partings = mix_up, 0
            raise
        self.mix_up = None


class _Traced:
    """Notes the connection as a reply is decoded. Once the bus's turn has passed on, it may be another."""

    def __init__(self, link: Link, line: Line) -> None:
        self._link = link
        self._line = line
        self._connections: set[int] = set()

    @property
    def connection(self) -> int:
        """The one that brought all the replies. A proof takes several."""
        return min(self._connections) if len(self._connections) == 1 else _NO_CONNECTION

    def ask(self, exchange: Exchange[T]) -> T:
        def decode(data: bytes) -> T:
            value = exchange.decode(data)
            self._connections.add(self._line.connections)
            return value

        return self._link.ask(replace(exchange, decode=decode))
