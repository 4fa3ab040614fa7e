"""Whether the meter that answers is the one that is configured."""

import threading
import time

from agent.bus.bus import Bus
from agent.bus.line import Line
from agent.bus.retry import RetryingLink
from agent.bus.turns import Priority
from agent.errors import BadReply, MixUp, NoReply
from agent.meters.driver import Driver
from agent.meters.values import Nameplate
from agent.polling.serials import Serials
from agent.protocols.exchange import Exchange, Link, T

REFRESH_EVERY = 607.0  # not whole minutes, so that the clock is seen at different seconds


class Identity:
    def __init__(self, meter_id: str, driver: Driver, line: Line, serials: Serials) -> None:
        self.nameplate = None if driver.must_identify else Nameplate(driver.label)
        self.mix_up: MixUp | None = None
        self._meter_id = meter_id
        self._driver = driver
        self._line = line
        self._serials = serials
        self._can_be_mixed_up = "serial" in driver.meter_values and bool(serials.look_alikes(meter_id))
        self._valid_until = 0.0
        self._connection = 0

    def doubt(self) -> None:
        self._valid_until = 0.0

    def refresh(self, link: Link) -> None:
        """Asks the meter, unless it has said who it is lately, and the port has stayed open since."""
        if time.monotonic() < self._valid_until and not (self._can_be_mixed_up and self._has_reconnected()):
            return
        self.doubt()
        found = self._driver.identify(link)
        if found.serial is not None:
            self._admit(found.serial)
        elif self._can_be_mixed_up and self._serials.of(self._meter_id):
            raise BadReply("it gives no serial number, so it may be another meter")
        elif self.nameplate and self.nameplate.model == found.model:
            found = self.nameplate  # a moment of zeros
        self.nameplate = found
        self._trust()

    def vouch(self, link: Link) -> None:
        """Raises unless what the meter has just sent may be used as this meter's."""
        if self._can_be_mixed_up:
            try:
                self.refresh(link)
            except (NoReply, BadReply):
                if self._serials.of(self._meter_id) or self.mix_up or self.nameplate is None:
                    raise
                self._trust()  # it may be unable to tell

    def _admit(self, serial: str) -> None:
        try:
            self._serials.admit(self._meter_id, serial)
        except MixUp as mix_up:
            self.mix_up = mix_up
            raise
        self.mix_up = None

    def _has_reconnected(self) -> bool:
        return self._connection != self._line.connections

    def _trust(self) -> None:
        self._valid_until, self._connection = time.monotonic() + REFRESH_EVERY, self._line.connections


class VouchedLink(RetryingLink):
    """Hands over nothing from another configured meter, even if adapters trade places in the midst of a download."""

    def __init__(
        self, identity: Identity, bus: Bus, meter_id: str, priority: Priority, attempts: int, cancelled: threading.Event
    ) -> None:
        super().__init__(bus, meter_id, priority, attempts, cancelled)
        self._identity = identity
        self._unvouched = RetryingLink(bus, meter_id, priority, attempts, cancelled)

    def ask(self, exchange: Exchange[T]) -> T:
        value = super().ask(exchange)
        self._identity.vouch(self._unvouched)
        return value
