"""The US800: one or two channels over Modbus RTU."""

from dataclasses import replace
from datetime import tzinfo
from decimal import Decimal

from agent.errors import BadReply, ExchangeFailure
from agent.meters.driver import Driver
from agent.meters.values import Reading
from agent.protocols import modbus, us800_frames
from agent.protocols.exchange import Link
from agent.protocols.us800_registers import CHANNEL_SIZE, FIRST_CHANNEL, ChannelRegisters, decode_channel
from agent.settings import MeterSettings

FRAME_SILENCE = 0.1
GSM_FRAME_SILENCE = 5.0
_GSM_CHANNEL_READ = 12.0  # seconds
_CHANNEL_STRIDE = 0x20
_RUN_TICK = Decimal("0.01")


class Us800(Driver):
    model = "us800"
    protocol = "modbus"
    label = "US800"
    channel_count = 2
    addresses = range(256)
    options = ("gsm",)
    gateway_probe = b"\x03\x02\x00\x00\x02"  # channel 1's flow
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
        silence = GSM_FRAME_SILENCE if self.settings.gsm else FRAME_SILENCE
        registers = link.ask(replace(exchange, silence=silence, rank=ChannelRegisters.rank))
        return Reading(
            counts=registers.counts,
            weight=self.weights[channel],
            flow=registers.flow if registers.status else None,
            run_time=registers.run_ticks * _RUN_TICK,
            problem=not registers.status,
            is_blank=registers.is_blank,
        )
