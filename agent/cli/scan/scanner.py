"""Asks one port, at one baud rate, which meters are there. It only reads.

Each model brings its own probe. The scanner decides their order, and what is safe to send: a point-to-point ЭХО needs
no checksum, so it could take some bytes of another meter's request for a command that erases it.
"""

import contextlib
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from decimal import Decimal
from functools import partial
from typing import Any, NamedTuple

from agent.bus import attribution
from agent.bus.connector import OpenPort, open_port
from agent.bus.line import Line
from agent.clock import Clock
from agent.errors import BadReply, NoReply
from agent.language import Text
from agent.meters.driver import Ability, Drift, Driver, measure_drift
from agent.meters.registry import DRIVERS
from agent.meters.values import Nameplate, Reading
from agent.periods import to_stamp
from agent.polling.weighing import is_running, weigh_from_archives, weigh_live
from agent.protocols.echo import is_harmless
from agent.protocols.exchange import Exchange, T
from agent.settings import BusSettings, ChannelSettings, MeterSettings

_POINT_TO_POINT = [kind for kind in DRIVERS if not kind.addresses]
POINT_TO_POINT_BAUD = _POINT_TO_POINT[0].bauds[0]
_ATTEMPTS = 3
_WEIGHING_SECONDS = 120
_LAG_MARGIN, _SLOW_LAG = 0.5, 0.8  # seconds


class Found(NamedTuple):
    """A meter that has answered. Each of its driver's weights is one, so its volumes are the raw counters."""

    driver: Driver
    nameplate: Nameplate
    readings: dict[int, Reading]
    weights: dict[int, Decimal]  # those that have been measured
    drift: Drift | None  # against UTC

    @property
    def channels_in_use(self) -> list[int]:
        """The channels that have values, or all if none has."""
        return [channel for channel, reading in self.readings.items() if not reading.is_blank] or list(self.readings)

    @property
    def unweighed(self) -> dict[int, Reading]:
        """The readings of the channels that still need a volume weight."""
        readings = self.readings if self.driver.needs_volume_weight else {}
        return {channel: reading for channel, reading in readings.items() if channel not in self.weights}


class Scanner:
    """Finds and weighs the meters on one line. It is the `Prober` of each model's probe."""

    def __init__(
        self,
        settings: BusSettings,
        clock: Clock | None = None,
        open_port: OpenPort = open_port,
        *,
        model_options: Collection[str] = (),
        wants_clocks: bool = False,
    ) -> None:
        self._clock = clock or Clock()
        self.line = Line(settings, self._clock, open_port)
        self.remarks: list[str] = []
        self._model_options = model_options  # to switch on, for the models that have them
        self._wants_clocks = wants_clocks
        self._answered: dict[bytes, bool] = {}  # by request, at the address that is being probed

    def close(self) -> None:
        self.remarks += self.line.warnings()
        self.line.close()

    def find_point_to_point(self) -> Found | None:
        """Look for a meter with no address. This goes first: at another rate it would hear bytes that nobody sent."""
        return self._find(_POINT_TO_POINT, None)

    def find_addressed(self, addresses: Sequence[int], on_progress: Callable[[float], None]) -> Iterator[Found]:
        baud = self.line.settings.baud
        for done, address in enumerate(addresses, start=1):
            if found := self._find([own for own in DRIVERS if address in own.addresses and baud in own.bauds], address):
                yield found
            on_progress(done / len(addresses))

    def fit_timeout_to_lag(self) -> None:
        """Shorten the wait at empty addresses, once a meter has shown how slow the link is."""
        if (lag := self.line.slowest_lag) is not None:
            self.line.shorten_timeout(_LAG_MARGIN + 2 * lag)

    def weigh(self, meters: Sequence[Found], on_slow_step: Callable[[str], None]) -> None:
        """Fill in the meters' weights one by one, so that an interruption keeps those that are known."""
        lag = self.line.slowest_lag
        if lag is None or lag < _SLOW_LAG:
            self._weigh_from_archives(meters, lambda _: None)
            self._weigh_live(meters, on_slow_step)
        else:  # The archives take more exchanges.
            self._weigh_live(meters, on_slow_step)
            self._weigh_from_archives(meters, on_slow_step)

    def answers(self, exchange: Exchange[Any], *, is_occupied: bool = False) -> bool:
        if exchange.request not in self._answered:
            self._answered[exchange.request] = self._gets_reply(replace(exchange, rest_key=None), is_occupied)
        return self._answered[exchange.request]

    def is_safe(self, exchange: Exchange[Any]) -> bool:
        return _is_safe(exchange)

    def remark(self, text: str) -> None:
        self.remarks.append(text)

    def _gets_reply(self, probe: Exchange[Any], is_occupied: bool) -> bool:
        try:
            _Link(self.line, attempts=_ATTEMPTS if is_occupied else 1).ask(probe)
        except NoReply:
            return False
        except BadReply:
            if not is_occupied:  # Something is there, so it is worth more attempts.
                return self._gets_reply(probe, is_occupied=True)
            self.remark("something answered unreadably: another device, another baud rate or a bad line")
            return False
        return True

    def _find(self, kinds: Sequence[type[Driver]], address: int | None) -> Found | None:
        """Try each model at one address. Several may answer one probe, and differ in what they say that they are."""
        self._answered.clear()
        doubts = []
        for kind in kinds:
            driver = self._make_driver(kind, address)
            if not driver.answers_probe(self):
                continue
            try:
                nameplate = driver.identify(_Link(self.line, driver))
            except (NoReply, BadReply) as failure:
                if driver.must_identify:
                    doubts.append(f"a device answers like an {driver.label}, but: {failure}")
                    continue
                nameplate = Nameplate(driver.label)
            readings = self._read_channels(driver)
            if readings or not driver.has_weak_checksum:  # Noise can pass a weak checksum once.
                return Found(driver, nameplate, readings, {}, self._measure_drift(driver))
        self.remarks += doubts
        return None

    def _make_driver(self, kind: type[Driver], address: int | None) -> Driver:
        channels = {n: ChannelSettings(volume_weight=Decimal(1)) for n in range(1, kind.channel_count + 1)}
        options: dict[str, Any] = {option: True for option in kind.options if option in self._model_options}
        return kind(MeterSettings(model=kind.model, address=address, channels=channels, **options), UTC)

    def _read_channels(self, driver: Driver) -> dict[int, Reading]:
        readings = {}
        for channel in driver.channels:
            with contextlib.suppress(NoReply, BadReply):
                readings[channel] = driver.read_channel(_Link(self.line, driver), channel)
        return readings

    def _measure_drift(self, driver: Driver) -> Drift | None:
        if self._wants_clocks:
            # A point-to-point meter has said what it is by now, so it may be asked for a page of its archive.
            link = _Link(self.line, driver, is_filtered=bool(driver.addresses))
            with contextlib.suppress(NoReply, BadReply):
                return measure_drift(driver, link, to_stamp(self._clock.now(), UTC))
        return None

    def _weigh_from_archives(self, meters: Sequence[Found], on_start: Callable[[str], None]) -> None:
        for meter in meters:
            if meter.unweighed and Ability.ARCHIVE in meter.driver.abilities:
                on_start(Text("scan.from_archives"))
                counters = {channel: reading.counts for channel, reading in meter.unweighed.items()}
                host_now = datetime.fromtimestamp(self._clock.now())
                with contextlib.suppress(NoReply, BadReply):
                    entries = meter.driver.open_entries(_Link(self.line, meter.driver), host_now)
                    meter.weights.update(weigh_from_archives(entries, counters))

    def _weigh_live(self, meters: Sequence[Found], on_start: Callable[[str], None]) -> None:
        running = {
            (index, channel): partial(meter.driver.read_channel, _Link(self.line, meter.driver), channel)
            for index, meter in enumerate(meters)
            for channel, reading in meter.unweighed.items()
            if is_running(reading)
        }
        if running:
            on_start(Text("scan.from_the_flow"))
        until = self._clock.monotonic() + _WEIGHING_SECONDS
        for (index, channel), weight in weigh_live(running, until, self._clock, self._clock.sleep):
            meters[index].weights[channel] = weight


@dataclass(frozen=True)
class _Link:
    """The scanner's way to a meter. An unsafe request is sent in safe parts, or else counts as unanswered."""

    line: Line
    driver: Driver | None = None  # which may know such parts
    attempts: int = _ATTEMPTS
    is_filtered: bool = True

    def ask(self, exchange: Exchange[T]) -> T:
        if self.is_filtered and not _is_safe(exchange):
            parts = self.driver.split_read(exchange) if self.driver else ()
            if not parts:
                raise NoReply("the request is not safe, so it was not sent")
            return exchange.decode(b"".join(map(self.ask, parts)))
        for _ in range(0 if exchange.may_go_unanswered else self.attempts - 1):
            with contextlib.suppress(NoReply, BadReply):
                return attribution.ask(self.line, exchange)
        return attribution.ask(self.line, exchange)


def _is_safe(exchange: Exchange[Any]) -> bool:
    """Whether a point-to-point ЭХО could find only a plain read in the request and in its echo probe."""
    return is_harmless(exchange.request) and (exchange.echo_probe is None or is_harmless(exchange.echo_probe.request))
