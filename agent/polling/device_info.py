"""A meter's slow-moving values: its nameplate, its limits and its clock."""

import math
from typing import NamedTuple

from agent.clock import Clock
from agent.errors import ExchangeFailure, TooLate
from agent.meters.driver import Ability, Driver
from agent.meters.values import Nameplate
from agent.periods import nearest_instant, to_iso
from agent.polling.identity import REFRESH_EVERY, IdentityCheck
from agent.polling.link import MeterLink
from agent.protocols.exchange import Link
from agent.util.backoff import Backoff

_FIRST_RETRY = 5.0


class ClockReading(NamedTuple):
    """What a meter's clock showed, and the host's at the same moment."""

    shown: int | None  # an instant, or None when the clock holds no date
    host: float


class DeviceInfo:
    """Reads those values every few minutes, and remembers them."""

    def __init__(self, identity: IdentityCheck, driver: Driver, clock: Clock) -> None:
        self.clock_reading: ClockReading | None = None
        self.limits: dict[str, float | None] = {}
        self._identity = identity
        self._driver = driver
        self._clock = clock
        self._refreshed_at = -math.inf
        self._backoff = Backoff(clock, _FIRST_RETRY, REFRESH_EVERY)

    @property
    def nameplate(self) -> Nameplate | None:
        return self._identity.nameplate

    @property
    def is_due(self) -> bool:
        return self._clock.monotonic() >= self._refreshed_at + REFRESH_EVERY and self._backoff.is_due

    def refresh(self, link: MeterLink) -> None:
        """Read the values anew. Live readings don't depend on them, so a failure only puts this off."""
        try:
            if not self._driver.must_identify:
                link.identify()
            self.limits = self._driver.read_limits(link)
            if Ability.CLOCK in self._driver.abilities:
                self.read_clock(link)
        except (ExchangeFailure, TooLate):
            self._backoff.fail()
        else:
            self._refreshed_at = self._clock.monotonic()
            self._backoff.reset()

    def suspect_replacement(self) -> None:
        """Have the meter asked again who it is, as another may stand in its place."""
        self._identity.doubt()
        self._refreshed_at = -math.inf

    def read_clock(self, link: Link) -> ClockReading:
        stamp, host = self._driver.read_clock(link), self._clock.now()
        self.clock_reading = ClockReading(nearest_instant(stamp, self._driver.zone, host) if stamp else None, host)
        return self.clock_reading

    def describe_clock(self, reading: ClockReading | None) -> dict[str, object]:
        """Give a reading of the clock as the keys of a payload."""
        if reading is None or reading.shown is None:
            return {"clock": None, "clock_drift": None}
        drift = reading.shown - int(reading.host) // 60 * 60  # The meter shows no seconds.
        return {"clock": to_iso(reading.shown, self._driver.zone), "clock_drift": drift}

    def values(self) -> dict[str, object]:
        nameplate = self.nameplate or Nameplate(self._driver.label)
        return {**nameplate._asdict(), **self.limits, **self.describe_clock(self.clock_reading)}
