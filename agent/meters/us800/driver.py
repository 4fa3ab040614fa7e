"""The US800's driver. The meter has live values only: no clock, no archive and no serial number."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import tzinfo
from decimal import Decimal
from typing import TYPE_CHECKING, Any

from agent.errors import BadReply, ExchangeFailure
from agent.meters.driver import Driver
from agent.meters.entries import Entries
from agent.meters.values import Reading
from agent.protocols import modbus, us800_frames
from agent.protocols.exchange import Exchange, Link
from agent.protocols.us800_registers import (
    CHANNEL_SIZE,
    FIRST_CHANNEL,
    READ_FIRST_FLOW,
    ChannelRegisters,
    decode_channel,
)
from agent.settings import MeterSettings

if TYPE_CHECKING:
    from agent.meters.checks import Check, CheckLink
    from agent.meters.probe import Prober

# The seconds of quiet by which it tells where a frame ends, usually and in its GSM mode.
FRAME_SILENCE = 0.1
GSM_FRAME_SILENCE = 5.0
_GSM_CHANNEL_READ = 12.0  # seconds
_CHANNEL_STRIDE = 0x20
_RUN_TICK = Decimal("0.01")  # hours


class Us800(Driver):
    model = "us800"
    protocol = "modbus"
    label = "US800"
    model_pattern = "(us|ус)800"
    channel_count = 2
    addresses = range(256)
    options = ("gsm",)
    gateway_probe = READ_FIRST_FLOW
    channel_values = ("flow", "volume", "run_time", "problem")

    def __init__(self, settings: MeterSettings, zone: tzinfo) -> None:
        super().__init__(settings, zone)
        if settings.gsm:
            self.longest_channel_read = _GSM_CHANNEL_READ

    def check_model(self, link: Link) -> None:
        try:
            link.ask(us800_frames.read_clock(self.address))
        except ExchangeFailure:
            return
        raise BadReply('it has a clock, so it is a US800-4, whose registers differ. Set model = "us800-4"')

    def read_channel(self, link: Link, channel: int) -> Reading:
        first = FIRST_CHANNEL + _CHANNEL_STRIDE * (channel - 1)
        # The maker's example has its CRC bytes swapped, and nobody knows whether the firmware does too.
        exchange = modbus.read_registers(self.address, first, CHANNEL_SIZE, decode_channel, either_crc_order=True)
        registers = link.ask(replace(exchange, silence=self._silence, rank=ChannelRegisters.rank))
        return Reading(
            counts=registers.counts,
            weight=self.weights[channel],
            flow=registers.flow if registers.status else None,
            run_time=registers.run_ticks * _RUN_TICK,
            problem=not registers.status,
            is_blank=registers.is_blank,
        )

    def answers_probe(self, prober: "Prober") -> bool:
        from agent.meters.us800.probe import has_channel_registers, is_us800_4

        address, silence = self.address, self._silence
        return has_channel_registers(prober, address, silence) and not is_us800_4(prober, address, silence)

    def split_read(self, whole: Exchange[Any]) -> Sequence[Exchange[bytes]]:
        from agent.meters.us800.probe import value_by_value

        return value_by_value(whole)

    def list_checks(
        self, link: "CheckLink", readings: Mapping[int, Reading], open_entries: Callable[[], Entries]
    ) -> Iterable["Check"]:
        from agent.meters.us800.checks import us800_checks

        return us800_checks(self.address, link, readings)

    @property
    def _silence(self) -> float:
        return GSM_FRAME_SILENCE if self.settings.gsm else FRAME_SILENCE
