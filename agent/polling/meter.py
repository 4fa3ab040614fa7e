"""One configured meter while the agent runs: how it is read, and what it has last been seen to do."""

import logging
import threading
from collections import Counter
from decimal import Decimal

from agent.bus.bus import Bus, Priority
from agent.bus.ports.diagnosis import host_suspects
from agent.errors import BadReply, ExchangeFailure, Garbled, NoReply, PortUnavailable
from agent.language import Text, cause_of
from agent.meters.info import MeterInfo
from agent.meters.registry import GATEWAY_PROBES
from agent.meters.values import Reading
from agent.periods import to_iso
from agent.polling.device_info import DeviceInfo
from agent.polling.identity import IdentityCheck, SerialNumbers
from agent.polling.link import MeterLink
from agent.polling.plausibility import PlausibilityFilter, Sample
from agent.polling.weighing import WeightCheck
from agent.protocols.exchange import CrucialLink, Link
from agent.util.signal import Signal
from agent.util.troubles import Troubles

log = logging.getLogger(__name__)

_POWERED_TIME = 0  # The powered time is read and filtered like a channel that has only a run time.


class Meter:
    """The live side of a meter. What the configuration says about it is in `info`."""

    def __init__(self, info: MeterInfo, bus: Bus, serial_numbers: SerialNumbers) -> None:
        self.id = info.id
        self.info = info
        self.bus = bus
        self.clock = bus.clock
        self.driver = driver = info.model(info.settings, info.zone)
        self.identity = IdentityCheck(info.id, driver, bus.line, serial_numbers)
        self.device = DeviceInfo(self.identity, driver, self.clock)

        self.is_online = False
        self.polled_at: float | None = None
        self.silent_since: float | None = None  # monotonic
        self.readings: dict[int, dict[str, object]] = {}  # by channel, as they are published
        self.failed_polls = 0
        self.errors: Counter[str] = Counter()
        self.troubles = Troubles(info.id)

        # The signals are emitted under the lock, so that receivers get changes in the order in which they were made.
        self.lock = threading.RLock()
        self.reading_taken: Signal[[Meter, int, Reading, float]] = Signal()
        self.availability_changed: Signal[[Meter]] = Signal()
        self.state_changed: Signal[[Meter]] = Signal()

        self._weight_checks = {channel: WeightCheck() for channel in self.driver.channels}
        powered_time = [_POWERED_TIME] if "powered_time" in self.driver.meter_values else []
        self._filters = {
            channel: PlausibilityFilter(
                can_run_backwards=driver.can_run_backwards, confirm_first=driver.has_weak_checksum
            )
            for channel in (*self.driver.channels, *powered_time)
        }

    def link(self, priority: Priority, attempts: int, cancelled: threading.Event) -> MeterLink:
        """Make a link for one command or download."""
        return MeterLink(self.bus, self.identity, priority, attempts, cancelled)

    @property
    def powered_time(self) -> Decimal | None:
        sample = self._filters[_POWERED_TIME].last if _POWERED_TIME in self._filters else None
        return sample.reading.run_time if sample else None

    @property
    def has_doubts(self) -> bool:
        """Whether some value is held back until a later poll confirms it."""
        return any(own.last and not own.is_sure for own in self._filters.values())

    def powered_time_with(self, channel: int) -> Decimal | None:
        """The powered time, if it was read in the same poll as the channel's last reading."""
        own, powered = self._filters[channel].last, self._filters.get(_POWERED_TIME)
        return self.powered_time if own and powered and powered.last and powered.last.at >= own.at else None

    def age_of(self, channel: int) -> float | None:
        """The seconds since the channel's last reading."""
        sample = self._filters[channel].last
        return self.clock.monotonic() - sample.at if sample else None

    def last_reading(self, channel: int) -> Reading | None:
        sample = self._filters[channel].last
        return sample.reading if sample else None

    def poll(self, link: MeterLink) -> dict[int, ExchangeFailure]:
        """Read every channel. Return why each that got no new reading has none, or raise if the meter gave nothing."""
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
                self.availability_changed.emit(self)
        if not is_online:
            self.device.suspect_replacement()

    def announce_state(self) -> None:
        """Tell the receivers that a poll or a command has ended, and may have changed the meter's state."""
        with self.lock:
            self.state_changed.emit(self)

    def warnings(self) -> list[str]:
        mix_up = [cause_of(self.identity.mix_up)] if self.identity.mix_up else []
        return [*mix_up, *self.bus.line.warnings(self.id), *self.troubles.messages()]

    def explain_silence(self, failure: ExchangeFailure) -> str:
        """Say why the meter gives nothing, and what to do. The caller holds the bus, as the link may be probed."""
        line = self.bus.line
        if warnings := line.warnings(self.id):
            return f"{failure}: {'; '.join(warnings)}."
        address = self.driver.address if self.driver.protocol == "modbus" else 1
        if not line.has_answered and (cause := line.diagnose(address, reads=GATEWAY_PROBES)):
            return f"{failure}. {cause}"
        if isinstance(failure, PortUnavailable):
            return str(failure)
        if isinstance(failure, NoReply):
            cure = "Check its power, the wires (try swapping A and B), and its address, protocol and baud rate."
        else:
            cure = "Check the model and the baud rate, termination and bias, and that no other meter has its address."
        return " ".join([f"{failure}. {cure}", *host_suspects(self.bus.port)])

    def _read_until_believed(self, link: MeterLink, channel: int) -> bool:
        """Read a channel, and once more if the value is a surprise. Return whether it was believed."""
        last = self._filters[channel].last
        if last and last.reading.counts is None and channel != _POWERED_TIME:
            link.verify_identity(after=last.at)  # It has no counter whose jump would show another meter.
        for is_reread in (False, True):
            if self.driver.must_identify:  # It is asked again after a surprise, which may be another meter.
                link.identify()
            started = self.clock.monotonic()
            reading = self._read(link if self._has_a_witness(channel) else CrucialLink(link), channel)
            if self._consider(channel, Sample(started, reading), is_reread):
                return True
        return False

    def _read(self, link: Link, channel: int) -> Reading:
        if channel != _POWERED_TIME:
            return self.driver.read_channel(link, channel)
        hours = self.driver.read_powered_time(link)
        return Reading(run_time=hours, is_blank=not hours)

    def _has_a_witness(self, channel: int) -> bool:
        """Whether the last reading would expose a reply that is another channel's."""
        own = self._filters[channel]
        if not (own.is_sure and self.bus.line.may_be_shared):
            return own.is_sure
        now = self.clock.monotonic()
        return not any(own.could_mistake(other, now) for other in self._filters.values() if other is not own)

    def _consider(self, channel: int, sample: Sample, is_reread: bool) -> bool:
        """Put a sample to the channel's filter, and pass it on if it is believed."""
        plausibility = self._filters[channel]
        with self.lock:
            previous, has_fallen = plausibility.last, plausibility.has_fallen(sample)
            if previous and sample.at < previous.at:
                return True  # A command's read was overtaken by a poll, whose reading stands.
            if not plausibility.believes(sample, is_reread=is_reread):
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
            self._pass_on(channel, sample.reading)
        return True

    def _pass_on(self, channel: int, reading: Reading) -> None:
        now = self.clock.now()
        values = {key: getattr(reading, key) for key in self.driver.channel_values}
        if reading.fault:
            values["fault"] = self.info.language.show(reading.fault)
        self.readings[channel] = {"time": to_iso(now, self.info.zone), **values}
        self.reading_taken.emit(self, channel, reading, now)

    def _check_weight(self, channel: int, previous: Sample, sample: Sample) -> None:
        """Warn if the counter's growth against the flow shows another volume weight than the configured one."""
        check = self._weight_checks[channel]
        known = check.weight
        check.add(previous, sample)
        if check.weight != known:
            self.troubles.set(f"weight {channel}", None)
            if check.weight != sample.reading.weight:
                weights = {"fitting": f"{check.weight:f}", "configured": f"{sample.reading.weight:f}"}
                self.troubles.set(f"weight {channel}", Text("warning.weight", channel=channel, **weights))
