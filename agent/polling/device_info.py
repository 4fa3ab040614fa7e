"""A meter's slow-moving values: its nameplate, its limits and its clock."""

import time
from typing import NamedTuple

from agent.clock import Clock
from agent.errors import ExchangeFailure, TooLate
from agent.meters.driver import Ability, Driver
from agent.meters.values import Nameplate
from agent.periods import nearest_instant, to_iso
from agent.polling.identity import REFRESH_EVERY, IdentityCheck
from agent.polling.vouched_links import VouchedPolls
from agent.protocols.exchange import Link

_FIRST_RETRY = 5.0


class ClockReading(NamedTuple):
    shown: int | None  # an instant; None when the clock holds no date
    host: float


class DeviceInfo:
    def __init__(self, identity: IdentityCheck, driver: Driver, clock: Clock) -> None:
        self.clock_reading: ClockReading | None = None
        self.misdating: int | None = None  # seconds that its clock is ahead: 0 if near enough, None if not known
        self._identity = identity
        self._driver = driver
        self._clock = clock
        self.limits: dict[str, float | None] = {}
        self._refresh_at = 0.0
        self._retry = _FIRST_RETRY

    @property
    def nameplate(self) -> Nameplate | None:
        return self._identity.nameplate

    def refresh_if_due(self, link: Link) -> None:
        """Live readings don't depend on it, so a failure only puts it off."""
        if time.monotonic() < self._refresh_at:
            return
        try:
            if not self._driver.must_identify:
                self._identity.refresh(link)
            vouched = VouchedPolls(self._identity, link)
            self.limits = self._driver.read_limits(vouched)
            if Ability.CLOCK in self._driver.abilities:
                self.read_clock(vouched)
        except (ExchangeFailure, TooLate):
            self._refresh_at = time.monotonic() + self._retry
            self._retry = min(2 * self._retry, REFRESH_EVERY)
        else:
            self._refresh_at, self._retry = time.monotonic() + REFRESH_EVERY, _FIRST_RETRY

    def suspect_replacement(self) -> None:
        self._identity.doubt()
        if self._retry == _FIRST_RETRY:  # unless it gives no details anyway
            self._refresh_at = 0.0

    def read_clock(self, link: Link) -> ClockReading:
        stamp, host = self._driver.read_clock(link), self._clock.now()
        self.clock_reading = ClockReading(nearest_instant(stamp, self._driver.zone, host) if stamp else None, host)
        return self.clock_reading

    def describe_clock(self, reading: ClockReading | None) -> dict[str, object]:
        if reading is None or reading.shown is None:
            return {"clock": None, "clock_drift": None}
        drift = reading.shown - int(reading.host) // 60 * 60  # in whole minutes, since the meter shows no seconds
        return {"clock": to_iso(reading.shown, self._driver.zone), "clock_drift": drift}

    def values(self) -> dict[str, object]:
        nameplate = self.nameplate or Nameplate(self._driver.label)
        return {**nameplate._asdict(), **self.limits, **self.describe_clock(self.clock_reading)}
