"""One configured meter while the agent runs: how it is polled, and what is known about it."""

import logging
import threading
import time
from collections import Counter
from collections.abc import Callable
from decimal import Decimal

from agent.bus.bus import Bus, Priority
from agent.clock import Clock
from agent.errors import BadReply, ExchangeFailure, Garbled, NoReply
from agent.history.rules.points import ChannelSpec
from agent.language import Language, Text, cause_of
from agent.meters.driver import Ability
from agent.meters.registry import find_driver
from agent.meters.values import Reading
from agent.observation import to_millilitres
from agent.periods import to_iso
from agent.polling.device_info import DeviceInfo
from agent.polling.identity import IdentityCheck, SerialNumbers
from agent.polling.plausibility import PlausibilityFilter, Sample
from agent.polling.vouched_links import VouchedLink, VouchedPolls
from agent.polling.weighing import WeightCheck
from agent.protocols.exchange import CrucialLink, Link
from agent.settings import Settings
from agent.util.log_once import LogOnce

log = logging.getLogger(__name__)

_POWERED_TIME = 0  # guarded like a channel that has only a run time


class Meter:
    def __init__(self, meter_id: str, settings: Settings, bus: Bus, clock: Clock, serials: SerialNumbers) -> None:
        own = settings.meters[meter_id]
        driver = find_driver(own)
        assert driver is not None, "the configuration was validated"
        self.id = meter_id
        self.name = own.name or meter_id
        self.interval = own.interval or settings.interval
        self.zone = settings.zone_of(meter_id)
        self.driver = driver(own, self.zone)
        self.bus = bus
        self.clock = clock
        self.language = Language(settings.language)

        self.is_online = False
        self.polled_at: float | None = None
        self.silent_since: float | None = None  # monotonic
        self.identity = IdentityCheck(meter_id, self.driver, bus.line, serials)
        self.device = DeviceInfo(self.identity, self.driver, clock)
        self.readings: dict[int, dict[str, object]] = {}
        self.history_until: int | None = None
        self.has_all_the_past = False  # that the configuration asks for
        self.failed_polls = 0
        self.errors: Counter[str] = Counter()

        # Called from whichever thread made the change. They must not block.
        self.on_reading: list[Callable[[Meter, int, Reading, float], None]] = []
        self.on_availability: list[Callable[[Meter], None]] = []
        self.on_state: list[Callable[[Meter], None]] = []

        self.lock = threading.RLock()
        self._warnings: dict[str, str] = {}
        self._logged: dict[str, LogOnce] = {}
        self._weight_checks = {channel: WeightCheck() for channel in self.driver.channels}
        powered_time = [_POWERED_TIME] if "powered_time" in self.driver.meter_values else []
        self._filters = {
            channel: PlausibilityFilter(
                can_run_backwards=driver.can_run_backwards, confirm_first=driver.has_weak_checksum
            )
            for channel in (*self.driver.channels, *powered_time)
        }

    def channel_name(self, channel: int) -> str | None:
        settings = self.driver.settings.channels.get(channel)
        return settings.name if settings else None

    def channel_label(self, channel: int) -> str:
        """Empty for a meter's only channel, unless it has a name."""
        unnamed = "" if self.driver.channel_count == 1 else Text("entity.channel", number=channel)
        return self.channel_name(channel) or unnamed

    def title(self, channel: int | None) -> str:
        """The meter's name and the channel's, in the operator's language."""
        label = "" if channel is None else self.channel_label(channel)
        return self.language("entity.of_meter", meter=self.name, channel=label) if label else self.name

    def link(self, priority: Priority, attempts: int, cancelled: threading.Event) -> VouchedLink:
        """For commands and history."""
        return VouchedLink(self.identity, self.bus, self.id, priority, attempts, cancelled)

    def terms(self, channel: int) -> ChannelSpec:
        driver = self.driver
        weight = to_millilitres(driver.weights[channel] if driver.needs_volume_weight else Decimal(1))
        return ChannelSpec(self.zone, weight, driver.can_run_backwards, Ability.ARCHIVE in driver.abilities)

    @property
    def powered_time(self) -> Decimal | None:
        sample = self._filters[_POWERED_TIME].last if _POWERED_TIME in self._filters else None
        return sample.reading.run_time if sample else None

    def powered_time_with(self, channel: int) -> Decimal | None:
        """None unless it was read after the channel was, and so in the same poll."""
        own, powered = self._filters[channel].last, self._filters.get(_POWERED_TIME)
        return self.powered_time if own and powered and powered.last and powered.last.at >= own.at else None

    def age_of(self, channel: int) -> float | None:
        """Seconds since its last reading."""
        sample = self._filters[channel].last
        return time.monotonic() - sample.at if sample else None

    def last_reading(self, channel: int) -> Reading | None:
        sample = self._filters[channel].last
        return sample.reading if sample else None

    def poll(self, link: Link) -> dict[int, ExchangeFailure]:
        """Returns why each channel without a new reading has none. Raises when the meter gave nothing."""
        missed: dict[int, ExchangeFailure] = {}
        has_answered = False
        for channel in self._filters:
            try:
                if not self._read_until_believed(link, channel):
                    missed[channel] = BadReply(f"channel {channel} of {self.id} reads implausibly")
                has_answered = True
            except (NoReply, BadReply) as failure:
                missed[channel] = failure
                if isinstance(failure, NoReply | Garbled) and not has_answered:
                    break
        if not has_answered:
            raise next(iter(missed.values()))
        missed.pop(_POWERED_TIME, None)
        self.polled_at, self.silent_since = self.clock.now(), None
        self.set_online(True)
        return missed

    def set_online(self, is_online: bool) -> None:
        with self.lock:
            if is_online != self.is_online:
                self.is_online = is_online
                for listener in self.on_availability:
                    listener(self)
        if not is_online:
            self.device.suspect_replacement()

    def warn(self, subject: str, message: str | None) -> None:
        """Shows a lasting trouble in the state, in its latest words, and logs the first few. None ends it."""
        with self.lock:
            if message is None:
                self._warnings.pop(subject, None)
                self._logged.pop(subject, None)
            else:
                self._warnings[subject] = message
                self._logged.setdefault(subject, LogOnce(log)).report(f"{self.id}: {message}")

    def warnings(self) -> list[str]:
        mix_up = [cause_of(self.identity.mix_up)] if self.identity.mix_up else []
        return [*mix_up, *self.bus.line.warnings(self.id), *self._warnings.values()]

    def state_changed(self) -> None:
        with self.lock:
            if self.polled_at is not None or self.warnings():
                for listener in self.on_state:
                    listener(self)

    def state(self) -> dict[str, object]:
        known = {**self.device.values(), "powered_time": self.powered_time}
        return {
            "time": self._iso(self.polled_at),
            "model": known["model"],
            **{key: known.get(key) for key in self.driver.meter_values},
            "history_until": self._iso(self.history_until),
            "failed_polls": self.failed_polls,
            "errors": {code: self.errors[code] for code in (NoReply.code, BadReply.code, "implausible")},
            "warning": "; ".join(map(self.language.show, self.warnings())) or "none",
        }

    def _read_until_believed(self, link: Link, channel: int) -> bool:
        vouched, last = VouchedPolls(self.identity, link), self._filters[channel].last
        if last and last.reading.counts is None and channel != _POWERED_TIME:
            self.identity.verify(link, since=last.at)  # it has no counter whose jump would show another meter
        for is_reread in (False, True):
            if self.driver.must_identify:  # again after a surprise, which may be another meter
                self.identity.refresh(link)
            started, asker = time.monotonic(), vouched if self._has_a_witness(channel) else CrucialLink(vouched)
            if channel == _POWERED_TIME:
                hours = self.driver.read_powered_time(asker)
                reading = Reading(run_time=hours, is_blank=not hours)
            else:
                reading = self.driver.read_channel(asker, channel)
            if self._consider(channel, Sample(started, reading), is_reread):
                return True
        return False

    def _has_a_witness(self, channel: int) -> bool:
        """Whether the last reading would expose a reply that is another channel's."""
        own_filter = self._filters[channel]
        others = self._filters.values() if self.bus.line.may_be_shared else ()
        return own_filter.is_sure and not any(
            own_filter.could_mistake(other) for other in others if other is not own_filter
        )

    def _consider(self, channel: int, sample: Sample, is_reread: bool) -> bool:
        own_filter = self._filters[channel]
        with self.lock:
            previous, has_fallen = own_filter.last, own_filter.has_fallen(sample)
            if previous and sample.at < previous.at:
                return True  # a command's read was overtaken by a poll, whose reading stands
            if not own_filter.believes(sample, is_reread=is_reread):
                if previous:
                    self.errors["implausible"] += 1
                    self.device.suspect_replacement()
                return False
            if channel == _POWERED_TIME:
                return True
            if previous and has_fallen:
                log.warning(
                    "%s: channel %d's counter went from %s to %s m³ and stayed: a reset, a rollover or another meter",
                    self.id,
                    channel,
                    previous.reading.volume,
                    sample.reading.volume,
                )
            elif previous and self.driver.needs_volume_weight:
                self._check_weight(channel, previous, sample)
            now = self.clock.now()
            values = {key: getattr(sample.reading, key) for key in self.driver.channel_values}
            if sample.reading.fault:
                values["fault"] = self.language.show(sample.reading.fault)
            self.readings[channel] = {"time": self._iso(now), **values}
            for listener in self.on_reading:
                listener(self, channel, sample.reading, now)
        return True

    def _check_weight(self, channel: int, previous: Sample, sample: Sample) -> None:
        check = self._weight_checks[channel]
        known = check.weight
        check.add(previous, sample)
        if check.weight != known:
            self.warn(f"weight {channel}", None)
            if check.weight != sample.reading.weight:
                weights = {"fitting": f"{check.weight:f}", "configured": f"{sample.reading.weight:f}"}
                self.warn(f"weight {channel}", Text("warning.weight", channel=channel, **weights))

    def _iso(self, instant: float | None) -> str | None:
        return None if instant is None else to_iso(instant, self.zone)
