"""Asks an open port who is there, by reading only."""

import contextlib
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from decimal import Decimal
from functools import partial
from typing import NamedTuple

from agent.bus import attribution
from agent.bus.line import Line
from agent.clock import Clock
from agent.errors import BadReply, NoReply
from agent.language import Text
from agent.meters.driver import Ability, Drift, Driver, measure_drift
from agent.meters.echo.driver import EchoDirect, EchoModbus
from agent.meters.us800.driver import FRAME_SILENCE, GSM_FRAME_SILENCE, Us800
from agent.meters.us800_4.dcon import Us8004Dcon
from agent.meters.us800_4.driver import Us8004
from agent.meters.values import Nameplate, Reading
from agent.periods import to_stamp
from agent.polling.weighing import is_running, weigh_from_archives, weigh_live
from agent.protocols import dcon, echo, modbus, us800_frames
from agent.protocols import us800_registers as registers
from agent.protocols.exchange import Exchange, T
from agent.settings import BusSettings, ChannelSettings, MeterSettings

ECHO_BAUD = EchoDirect.bauds[0]
_WEIGHING_SECONDS = 120
_LAG_MARGIN, _SLOW_LAG = 0.5, 0.8  # seconds
_CHANNEL_VALUES = ((0, 2), (2, 2), (4, 1), (5, 2))  # offset and size of those that may be read alone


class Found(NamedTuple):
    driver: Driver
    nameplate: Nameplate
    readings: dict[int, Reading]
    weights: dict[int, Decimal]  # those that have been measured
    drift: Drift | None  # against UTC

    @property
    def channels_in_use(self) -> list[int]:
        return [channel for channel, reading in self.readings.items() if not reading.is_blank] or list(self.readings)

    @property
    def unweighed(self) -> dict[int, Reading]:
        readings = self.readings if self.driver.needs_volume_weight else {}
        return {channel: reading for channel, reading in readings.items() if channel not in self.weights}


class _Unsafe(NoReply):
    """The request was not sent."""


class _Link:
    def __init__(self, line: Line, attempts: int) -> None:
        self._line = line
        self._attempts = attempts

    def ask(self, exchange: Exchange[T]) -> T:
        for _ in range(0 if exchange.may_go_unanswered else self._attempts - 1):
            with contextlib.suppress(NoReply, BadReply):
                return attribution.ask(self._line, exchange)
        return attribution.ask(self._line, exchange)


class _HarmlessLink(_Link):
    """Sends nothing that an ЭХО, which needs no checksum, could take for more than a plain read."""

    def ask(self, exchange: Exchange[T]) -> T:
        request = exchange.request
        if not echo.is_harmless(request) or (exchange.echo_probe and not echo.is_harmless(exchange.echo_probe.request)):
            if request[1] == 3 and request[4:6] == bytes([0, registers.CHANNEL_SIZE]):
                return self._ask_value_by_value(exchange)
            raise _Unsafe
        return super().ask(exchange)

    def _ask_value_by_value(self, whole: Exchange[T]) -> T:
        address, first = whole.request[0], int.from_bytes(whole.request[2:4])
        parts = (_registers(address, first + offset, count, whole.silence) for offset, count in _CHANNEL_VALUES)
        return whole.decode(b"".join(self.ask(part) for part in parts))


class Scanner:
    def __init__(self, settings: BusSettings, *, gsm: bool = False, wants_clocks: bool = False) -> None:
        self._wants_clocks = wants_clocks
        self._line = Line(settings, Clock())
        self._gsm = gsm
        self._once = _HarmlessLink(self._line, 1)
        self._link = _HarmlessLink(self._line, 3)
        self.line = self._line
        self.remarks: list[str] = []

    def close(self) -> None:
        self.remarks += self._line.warnings()
        self.line.close()

    def fit_timeout_to_lag(self) -> None:
        """Once a meter has shown how slow the link is, empty addresses need not be given longer."""
        timeouts = self._line.timeouts
        timeouts.usual = min(timeouts.usual, _LAG_MARGIN + 2 * max(timeouts.lags.values(), default=timeouts.usual))

    def find_point_to_point(self) -> Found | None:
        """Goes first, at the ЭХО's own rate: at any other, it would hear bytes that nobody sent."""
        if self._answers(echo.read_record(None, echo.Read.IDENTITY, bytes), self._link):
            return self._read(EchoDirect, None)
        return None

    def find_addressed(self, addresses: Sequence[int], on_progress: Callable[[float], None]) -> Iterator[Found]:
        for done, address in enumerate(addresses, start=1):
            if (driver := self._driver_at(address)) and (found := self._read(driver, address)):
                yield found
            on_progress(done / len(addresses))

    def weigh(self, meters: Sequence[Found], on_slow_step: Callable[[str], None]) -> None:
        """Fills in their weights one by one, so that an interruption keeps those that it has."""
        if max(self._line.timeouts.lags.values(), default=0.0) < _SLOW_LAG:
            self._weigh_from_archives(meters, lambda _: None)
            self._weigh_live(meters, on_slow_step)
        else:  # the archives take more exchanges
            self._weigh_live(meters, on_slow_step)
            self._weigh_from_archives(meters, on_slow_step)

    def _weigh_from_archives(self, meters: Sequence[Found], on_start: Callable[[str], None]) -> None:
        for meter in meters:
            if meter.unweighed and Ability.ARCHIVE in meter.driver.abilities:
                on_start(Text("scan.from_archives"))
                counters = {channel: reading.counts or 0 for channel, reading in meter.unweighed.items()}
                with contextlib.suppress(NoReply, BadReply):
                    entries = meter.driver.open_entries(self._link, datetime.now())
                    meter.weights.update(weigh_from_archives(entries, counters))

    def _weigh_live(self, meters: Sequence[Found], on_start: Callable[[str], None]) -> None:
        running = {
            (index, channel): partial(meter.driver.read_channel, self._link, channel)
            for index, meter in enumerate(meters)
            for channel, reading in meter.unweighed.items()
            if is_running(reading)
        }
        if running:
            on_start(Text("scan.from_the_flow"))
        for (index, channel), weight in weigh_live(
            running, self._line.clock.monotonic() + _WEIGHING_SECONDS, self._line.clock, self._line.clock.sleep
        ):
            meters[index].weights[channel] = weight

    def _driver_at(self, address: int) -> type[Driver] | None:
        silence = GSM_FRAME_SILENCE if self._gsm else FRAME_SILENCE
        probes = [
            _registers(address, registers.FIRST_CHANNEL + at, n, silence)
            for at, n in sorted(_CHANNEL_VALUES, key=lambda v: v[1])
        ]
        if self._answers(next(p for p in probes if echo.is_harmless(p.request))):
            return Us8004 if self._is_us800_4(address, silence) else Us800
        # No wait for late DCON replies here: a meter that seems to answer is then read with all care.
        if address in Us8004Dcon.addresses and self._answers(replace(dcon.read(address, 0), shape=address)):
            return Us8004Dcon
        if address in EchoModbus.addresses and self._line.settings.baud in EchoModbus.bauds:
            identity = echo.read_record(address, echo.Read.IDENTITY, bytes)
            if not echo.is_harmless(identity.request):
                self.remarks.append(f"address {address} was not searched for an ЭХО, as that request is not safe")
            elif self._answers(identity):
                return EchoModbus
        return None

    def _is_us800_4(self, address: int, silence: float) -> bool:
        clock = us800_frames.read_clock(address)
        if echo.is_harmless(clock.request):
            return self._answers(clock, self._link)
        return self._answers(_registers(address, registers.POWERED_TIME, 2, silence), self._link)

    def _answers(self, probe: Exchange[T], link: _HarmlessLink | None = None) -> bool:
        try:
            (link or self._once).ask(replace(probe, rest_key=None))
        except NoReply:
            return False
        except BadReply:
            if link is None:  # something is there, so it is worth more attempts
                return self._answers(probe, self._link)
            self.remarks.append("something answered unreadably: another device, another baud rate or a bad line")
            return False
        return True

    def _read(self, kind: type[Driver], address: int | None) -> Found | None:
        # With a weight of one, the volume is the raw counter.
        channels = {n: ChannelSettings(volume_weight=Decimal(1)) for n in range(1, kind.channel_count + 1)}
        gsm = self._gsm and "gsm" in kind.options
        driver = kind(MeterSettings(model=kind.model, address=address, gsm=gsm, channels=channels), UTC)
        nameplate, readings = Nameplate(kind.label), {}
        try:
            nameplate = driver.identify(self._link)
        except (NoReply, BadReply) as failure:
            if kind.must_identify:
                self.remarks.append(f"a device answers like an {kind.label}, but: {failure}")
                return None
        for channel in driver.channels:
            with contextlib.suppress(NoReply, BadReply):
                readings[channel] = driver.read_channel(self._link, channel)
        # A point-to-point ЭХО has said what it is by now, so it may be asked for a page of its archive.
        drift, link = None, self._link if driver.addresses else _Link(self._line, 3)
        with contextlib.suppress(NoReply, BadReply):
            drift = measure_drift(driver, link, to_stamp(time.time(), UTC)) if self._wants_clocks else None
        return Found(driver, nameplate, readings, {}, drift) if readings or not kind.has_weak_checksum else None


def _registers(address: int, first: int, count: int, silence: float) -> Exchange[bytes]:
    return replace(modbus.read_registers(address, first, count, bytes, either_crc_order=True), silence=silence)
