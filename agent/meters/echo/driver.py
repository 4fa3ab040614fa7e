"""The drivers of the ЭХО-Р (open-channel flow) and the ЭХО-АС (level). The meter says which of the two it is."""

from collections.abc import Callable, Iterable, Mapping
from datetime import datetime, tzinfo
from decimal import Decimal
from functools import partial
from typing import TYPE_CHECKING

from agent.errors import BadReply, Unsupported
from agent.meters.driver import Ability, Driver
from agent.meters.echo.archive import EchoEntries, read_interruptions
from agent.meters.entries import Entries
from agent.meters.values import COUNTER_FIELDS, TICK, Interruption, Nameplate, Reading
from agent.observation import Observation, to_millilitres
from agent.periods import HOUR
from agent.protocols import echo
from agent.protocols import echo_records as records
from agent.protocols.echo import Read
from agent.protocols.exchange import Link
from agent.protocols.numbers import ALL_ONES, measured
from agent.settings import MeterSettings

if TYPE_CHECKING:
    from agent.meters.checks import Check, CheckLink
    from agent.meters.probe import Prober

_STATUS_VALUES = ("problem", "fault_code", "fault")


class EchoDirect(Driver):
    """An ЭХО alone on its line, with the maker's own protocol."""

    model = "echo"
    protocol = "direct"
    label = "ЭХО"
    model_pattern = r"(эхо|echo|eho|ekho)(р|r|ас|as)?(0[1-3]\d?)?"
    channel_count = 1
    addresses = range(0)
    bauds = range(9600, 9601)
    abilities = frozenset({Ability.ARCHIVE, Ability.INTERRUPTIONS})
    interruptions_held = 99
    options = ("strict_rest",)
    needs_volume_weight = False
    can_run_backwards = False
    must_identify = True
    gateway_probe = b"\x65"  # the identity
    channel_values: tuple[str, ...] = ("level", *_STATUS_VALUES)
    meter_values: tuple[str, ...] = ("serial", "firmware", "max_level")
    row_fields = (*COUNTER_FIELDS, "level", "stored_volume")

    def __init__(self, settings: MeterSettings, zone: tzinfo) -> None:
        super().__init__(settings, zone)
        self._address = self.address if self.addresses else None
        self._measures_flow = True

    def identify(self, link: Link) -> Nameplate:
        identity = link.ask(echo.read_record(self._address, Read.IDENTITY, records.decode_identity))
        self._measures_flow = identity.measures_flow
        if identity.measures_flow:
            self.channel_values = ("flow", "volume", "level", "run_time", *_STATUS_VALUES)
            self.meter_values = ("serial", "firmware", "max_flow", "max_level")
        else:
            self.channel_values = ("level", "stored_volume", *_STATUS_VALUES)
            self.meter_values = ("serial", "firmware", "max_level")
        return Nameplate(identity.model, identity.serial or None, identity.firmware)

    def read_channel(self, link: Link, channel: int) -> Reading:
        decode = _decode_flow if self._measures_flow else _decode_level
        reading = link.ask(echo.read_record(self._address, Read.LIVE, decode))
        if self._measures_flow and not reading.is_blank:
            self.weights = {channel: reading.weight}
        return reading

    def read_limits(self, link: Link) -> dict[str, float | None]:
        maxima = self._read_maxima(link)
        # The maximum is in m³/s like the live flow, as the maker's software has it. The description says m³/h.
        return {"max_level": measured(maxima.level), "max_flow": measured(maxima.flow_or_stored, HOUR)}

    def open_entries(self, link: Link, host_now: datetime) -> Entries:
        common = Observation(serial=self.identify(link).serial)
        maxima = self._read_maxima(link)
        fields: tuple[str, ...]
        if self._measures_flow:
            fields, weight = COUNTER_FIELDS, to_millilitres(records.volume_weight(maxima.scale))
            common = common._replace(own_weight=weight, max_flow=measured(maxima.flow_or_stored, HOUR))
        else:
            has_tank_table = measured(maxima.flow_or_stored) is not None
            fields = ("stored_volume" if has_tank_table else "level",)
        return EchoEntries(partial(self._read_page, link), self._address, self.zone, host_now, common, fields)

    def read_interruptions(self, link: Link) -> list[Interruption]:
        return read_interruptions(partial(self._read_page, link))

    def lacks(self, ability: Ability) -> Unsupported:
        return Unsupported(
            f"the ЭХО has no documented command for its {ability}, and undocumented ones may erase its "
            "memory. Use its keypad"
        )

    def answers_probe(self, prober: "Prober") -> bool:
        identity = echo.read_record(self._address, Read.IDENTITY, bytes)
        if not prober.is_safe(identity):
            prober.remark(f"address {self.address} was not searched for an ЭХО, as that request is not safe")
        return prober.answers(identity, is_occupied=self._address is None)

    def list_checks(
        self, link: "CheckLink", readings: Mapping[int, Reading], open_entries: Callable[[], Entries]
    ) -> Iterable["Check"]:
        from agent.meters.echo.checks import echo_checks

        return echo_checks(self, link, readings[1])

    def _read_maxima(self, link: Link) -> records.Maxima:
        return link.ask(echo.read_record(self._address, Read.MAXIMA, records.decode_maxima))

    def _read_page(self, link: Link, table: Read, first: int, count: int) -> list[bytes]:
        exchange = echo.read_page(self._address, table, first, count, rest=self.settings.strict_rest)
        page = link.ask(exchange)
        # A moment of zeros or ones would pass for the archive's end, and cost all the older rows.
        return link.ask(exchange) if set(b"".join(page)) in ({0x00}, {0xFF}) else page


class EchoModbus(EchoDirect):
    """An ЭХО with the Modbus option. The same commands and records go in Modbus frames."""

    protocol = "modbus"
    addresses = range(1, 248)
    bauds = range(1200, 9601)
    stop_bits = 2
    write_functions = frozenset({100, *range(109, 256)})


def _decode_flow(data: bytes) -> Reading:
    live = records.decode_live(data)
    if ALL_ONES in (live.counts, live.run_minutes):
        raise BadReply("a counter is all ones")
    level, flow = measured(live.level), measured(live.flow_or_stored, HOUR)
    return Reading(
        counts=live.counts,
        weight=records.volume_weight(live.scale),
        flow=None if live.fault_code else flow,
        level=None if live.fault_code else level,
        run_time=(Decimal(live.run_minutes) / 60).quantize(TICK),
        problem=live.fault_code != 0,
        fault_code=live.fault_code,
        fault=records.fault_name(live.fault_code),
        is_blank=not (live.counts or live.run_minutes) or (None in (level, flow) and not live.fault_code),
    )


def _decode_level(data: bytes) -> Reading:
    live = records.decode_live(data)
    level = measured(live.level)
    return Reading(
        level=None if live.fault_code else level,
        stored_volume=None if live.fault_code else measured(live.flow_or_stored),
        problem=live.fault_code != 0,
        fault_code=live.fault_code,
        fault=records.fault_name(live.fault_code),
        is_blank=not any(live) or (level is None and not live.fault_code),
    )
