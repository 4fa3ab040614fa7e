"""The US800-4 with DCON on: live values only, one number at a time."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from datetime import tzinfo
from decimal import Decimal
from typing import TYPE_CHECKING

from agent.errors import BadReply, Unsupported
from agent.meters.driver import Ability, Driver
from agent.meters.entries import Entries
from agent.meters.us800_4.driver import Us8004
from agent.meters.values import TICK, Reading
from agent.protocols import dcon
from agent.protocols.exchange import Link
from agent.settings import MeterSettings

if TYPE_CHECKING:
    from agent.meters.checks import Check, CheckLink
    from agent.meters.probe import Prober

# The items that hold each counter's high and low five digits.
_VOLUMES = {1: (0xB2, 0xD6), 2: (0xB3, 0xD7), 3: (0xB4, 0xE0), 4: (0xB5, 0xE1)}
_RUN_TIMES = {1: (0xC3, 0xE7), 2: (0xC4, 0xF0), 3: (0xC5, 0xF1), 4: (0xC6, 0xF2)}
_POWERED_TIME = (0xC2, 0xE6)
_MOST_REREADS = 4


class Us8004Dcon(Driver):
    model = "us800-4"
    protocol = "dcon"
    label = "US800-4"
    model_pattern = Us8004.model_pattern
    channel_count = 4
    addresses = range(16)
    has_weak_checksum = True
    gateway_probe = Us8004.gateway_probe
    channel_values = ("flow", "volume", "run_time")
    meter_values = ("powered_time",)
    row_fields = Us8004.row_fields

    def __init__(self, settings: MeterSettings, zone: tzinfo) -> None:
        super().__init__(settings, zone)
        self._flows: dict[int, Decimal] = {}

    def read_channel(self, link: Link, channel: int) -> Reading:
        flow = link.ask(dcon.read(self.address, channel - 1))
        counts = self._read_counter(link, *_VOLUMES[channel])
        run_ticks = self._read_counter(link, *_RUN_TIMES[channel])
        is_blank = not (counts or run_ticks)
        if not is_blank:
            flow = self._confirm_flow(link, channel, flow)
        return Reading(
            counts=counts,
            weight=self.weights[channel],
            flow=float(flow) + 0.0,  # The addition turns -0.0 into 0.0.
            run_time=run_ticks * TICK,
            is_blank=is_blank,
        )

    def read_powered_time(self, link: Link) -> Decimal:
        return self._read_counter(link, *_POWERED_TIME) * TICK

    def lacks(self, ability: Ability) -> Unsupported:
        if ability not in Us8004.abilities:
            return Unsupported(f"the US800-4 keeps no {ability}")
        return Unsupported(
            f"in DCON mode the US800-4 gives no access to its {ability}. To switch DCON off, set its "
            'parameter 008 to 0 on the keypad, then set protocol = "modbus"'
        )

    def answers_probe(self, prober: "Prober") -> bool:
        # Its own shape spares the wait for other addresses' late replies. What seems to answer is then read with care.
        return prober.answers(replace(dcon.read(self.address, 0), shape=self.address))

    def list_checks(
        self, link: "CheckLink", readings: Mapping[int, Reading], open_entries: Callable[[], Entries]
    ) -> Iterable["Check"]:
        from agent.meters.us800_4.checks import dcon_checks

        return dcon_checks(self, link, readings)

    def _confirm_flow(self, link: Link, channel: int, flow: Decimal) -> Decimal:
        """Read a flow again if it has leapt. A moment of zeros, or two flipped bits, can pass the checksum."""
        known = self._flows.get(channel)
        for _ in range(_MOST_REREADS):
            if known is not None and 10 * abs(flow - known) <= abs(known):
                break
            known, flow = flow, link.ask(dcon.read(self.address, channel - 1))
        self._flows[channel] = flow
        return flow

    def _read_counter(self, link: Link, high_item: int, low_item: int) -> int:
        """Read a counter, with its high half on both sides of the low one, so that a carry between them shows."""
        high = link.ask(dcon.read(self.address, high_item))
        for _ in range(_MOST_REREADS):
            low = link.ask(dcon.read(self.address, low_item))
            before, high = high, link.ask(dcon.read(self.address, high_item))
            if high == before:
                return dcon.join_halves(high, low)
        raise BadReply("a counter's high half changes at every reading")
