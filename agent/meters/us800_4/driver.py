"""The US800-4 with DCON off: live values over Modbus RTU, everything else in its binary frames."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import datetime, tzinfo
from decimal import Decimal
from typing import TYPE_CHECKING, Any, cast

from agent.errors import BadReply, Unsupported
from agent.meters.driver import Ability, Driver
from agent.meters.entries import Entries
from agent.meters.us800.driver import FRAME_SILENCE
from agent.meters.us800_4.archive import Us8004Entries
from agent.meters.us800_4.firmware import Firmware
from agent.meters.us800_4.records import Records
from agent.meters.values import COUNTER_FIELDS, TICK, Nameplate, Parameter, Reading
from agent.protocols import modbus
from agent.protocols import us800_frames as frames
from agent.protocols import us800_registers as registers
from agent.protocols.exchange import Exchange, Link
from agent.settings import MeterSettings

if TYPE_CHECKING:
    from agent.meters.checks import Check, CheckLink
    from agent.meters.probe import Prober

_CHANNEL_STRIDE = 0x10
_SIGNAL_WINDOW = 20  # The status register counts the good ones among this many measurements.
_SERIAL_NUMBER = 0

# By each parameter's number in the manual: its index in the meter's memory, and its name if one is published.
_PARAMETERS: dict[int, tuple[int, str | None]] = {
    **{number: (number, None) for number in (*range(59), *range(72, 78))},
    0: (0, "serial number"),
    8: (8, "DCON"),
    **{60 + i: (112 + i, f"signal window, channel {i + 1}") for i in range(4)},
    **{64 + i: (116 + i, f"signal width, channel {i + 1}") for i in range(4)},
    **{68 + i: (135 + i, f"driver voltage, channel {i + 1}") for i in range(4)},
}


class Us8004(Driver):
    model = "us800-4"
    protocol = "modbus"
    label = "US800-4"
    model_pattern = "(us|ус)8004"
    channel_count = 4
    addresses = range(256)
    abilities = frozenset({Ability.CLOCK, Ability.ARCHIVE, Ability.PARAMETERS})
    parameter_numbers = tuple(sorted(_PARAMETERS))
    gateway_probe = registers.READ_FIRST_FLOW
    frame_start = frames.START
    clock_years = frames.YEARS
    channel_values = ("flow", "volume", "run_time", "signal", "problem")
    meter_values = ("serial", "powered_time", "clock", "clock_drift")
    row_fields = (*COUNTER_FIELDS, "run_time", "powered_time")

    def __init__(self, settings: MeterSettings, zone: tzinfo) -> None:
        super().__init__(settings, zone)
        self.firmware = Firmware(self.findings)
        self._live = {channel: _read_live(self.address, channel) for channel in self.channels}
        self._powered = modbus.read_registers(self.address, registers.POWERED_TIME, 2, registers.decode_powered_ticks)

    def read_channel(self, link: Link, channel: int) -> Reading:
        values = link.ask(self._live[channel])
        return Reading(
            counts=values.counts,
            weight=self.weights[channel],
            flow=values.flow if values.status else None,
            run_time=values.run_ticks * TICK,
            problem=not values.status,
            signal=100 * values.status // _SIGNAL_WINDOW,
            is_blank=values.is_blank,
        )

    def read_powered_time(self, link: Link) -> Decimal:
        return link.ask(self._powered) * TICK

    def identify(self, link: Link) -> Nameplate:
        serial = link.ask(frames.read_parameter(self.address, _SERIAL_NUMBER))
        return Nameplate(self.label, f"{serial:.0f}" if serial else None)

    def read_clock(self, link: Link) -> datetime | None:
        return link.ask(frames.read_clock(self.address))

    def write_clock(self, link: Link, stamp: datetime, deadline: float) -> None:
        link.ask(replace(frames.set_clock(self.address, stamp), deadline=deadline))

    def read_parameters(self, link: Link, numbers: Sequence[int]) -> Iterator[Parameter]:
        for number in numbers:
            index, name = _PARAMETERS[number]
            yield Parameter(number, name, link.ask(frames.read_parameter(self.address, index)))

    def open_entries(self, link: Link, host_now: datetime) -> Us8004Entries:
        serial = self.identify(link).serial or self.identify(link).serial  # The first may be a moment of zeros.
        now = self.read_clock(link)
        if now is None:
            raise BadReply("the meter's clock holds no date, so its archive cannot be read. Set the clock")
        powered_now = link.ask(self._powered)
        if not powered_now:
            raise BadReply("the meter's powered time reads zero, as while it restarts. Try again")
        self.findings.belong_to(serial)
        return Us8004Entries(Records(link, self.address, now, powered_now), self.firmware, self, serial)

    def lacks(self, ability: Ability) -> Unsupported:
        return Unsupported(f"the US800-4 keeps no {ability}. Its archive's powered_time shows the outages")

    def answers_probe(self, prober: "Prober") -> bool:
        from agent.meters.us800.probe import has_channel_registers, is_us800_4

        address, silence = self.address, FRAME_SILENCE  # It may yet prove to be a US800, which needs the silence.
        return has_channel_registers(prober, address, silence) and is_us800_4(prober, address, silence)

    def split_read(self, whole: Exchange[Any]) -> Sequence[Exchange[bytes]]:
        from agent.meters.us800.probe import value_by_value

        return value_by_value(whole)

    def list_checks(
        self, link: "CheckLink", readings: Mapping[int, Reading], open_entries: Callable[[], Entries]
    ) -> Iterable["Check"]:
        from agent.meters.us800_4.checks import archive_checks

        return archive_checks(self.firmware, cast(Callable[[], Us8004Entries], open_entries), readings)


def _read_live(address: int, channel: int) -> Exchange[registers.ChannelRegisters]:
    first = registers.FIRST_CHANNEL + _CHANNEL_STRIDE * (channel - 1)
    exchange = modbus.read_registers(address, first, registers.CHANNEL_SIZE, _decode_channel)
    return replace(exchange, rank=registers.ChannelRegisters.rank)


def _decode_channel(data: bytes) -> registers.ChannelRegisters:
    values = registers.decode_channel(data)
    if values.status > _SIGNAL_WINDOW:
        raise BadReply(f'its signal quality is {values.status} of 20. Is it a US800? Then set model = "us800"')
    return values
