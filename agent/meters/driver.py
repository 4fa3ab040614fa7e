"""What the rest of the agent knows about a model. Nothing outside this package tests a model's name."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Container, Iterator, Sequence
from datetime import datetime, tzinfo
from decimal import Decimal
from enum import StrEnum
from typing import ClassVar

from agent.config.schema import MeterSettings
from agent.errors import Unsupported
from agent.meters.archive import Archive
from agent.meters.entries import Entries
from agent.meters.findings import Findings
from agent.meters.row_entries import RowEntries
from agent.meters.rows import COUNTER_FIELDS
from agent.meters.values import Interruption, Nameplate, Parameter, Reading
from agent.protocols.exchange import Link


class Ability(StrEnum):
    CLOCK = "clock"
    ARCHIVE = "archive"
    PARAMETERS = "parameters"
    INTERRUPTIONS = "log of interruptions"


class Driver(ABC):
    model: ClassVar[str]
    protocol: ClassVar[str]
    label: ClassVar[str]
    channel_count: ClassVar[int]
    addresses: ClassVar[range]  # empty on a point-to-point line
    abilities: ClassVar[frozenset[Ability]] = frozenset()
    options: ClassVar[tuple[str, ...]] = ()  # the model's own configuration keys
    needs_volume_weight: ClassVar[bool] = True
    bauds: ClassVar[range] = range(sys.maxsize)
    stop_bits: ClassVar[int] = 1
    write_functions: ClassVar[Container[int | None]] = ()
    can_run_backwards: ClassVar[bool] = True
    has_weak_checksum: ClassVar[bool] = False
    must_identify: ClassVar[bool] = False  # its values mean nothing until it has said what it is
    parameter_numbers: ClassVar[Sequence[int]] = ()
    interruptions_held: ClassVar[int] = 1000  # in its log, at most
    clock_years: ClassVar[range] = range(0)

    # The keys that this meter has in its states and rows. `identify` may change them.
    channel_values: tuple[str, ...]
    meter_values: tuple[str, ...] = ()
    row_fields: tuple[str, ...] = COUNTER_FIELDS

    def __init__(self, settings: MeterSettings, zone: tzinfo) -> None:
        self.settings = settings
        self.zone = zone
        self.address = settings.address or 0
        self.channels = tuple(sorted(settings.channels)) or (1,)
        self.findings = Findings()
        self.weights = {n: c.volume_weight for n, c in settings.channels.items() if c.volume_weight}

    @abstractmethod
    def read_channel(self, link: Link, channel: int) -> Reading: ...

    def identify(self, link: Link) -> Nameplate:
        return Nameplate(self.label)

    def check_model(self, link: Link) -> None:
        """Raises BadReply if the meter is another model, whose values would pass for this one's."""
        self.identify(link)

    def read_limits(self, link: Link) -> dict[str, float | None]:
        return {}

    def read_powered_time(self, link: Link) -> Decimal | None:
        return None

    def lacks(self, ability: Ability) -> Unsupported:
        return Unsupported(f"the {self.label} gives no access to its {ability}: its maker documents none")

    def read_clock(self, link: Link) -> datetime | None:
        """None when the clock holds no date."""
        raise self.lacks(Ability.CLOCK)

    def write_clock(self, link: Link, stamp: datetime, deadline: float) -> None:
        raise self.lacks(Ability.CLOCK)

    def open_entries(self, link: Link, host_now: datetime) -> Entries:
        """A model with an archive overrides this, or else `open_archive`."""
        archive, serial = self.open_archive(link, host_now), self.identify(link).serial
        return RowEntries(archive, self.zone, serial, tells_its_weight=not self.needs_volume_weight)

    def open_archive(self, link: Link, host_now: datetime) -> Archive:
        raise self.lacks(Ability.ARCHIVE)

    def read_parameters(self, link: Link, numbers: Sequence[int]) -> Iterator[Parameter]:
        raise self.lacks(Ability.PARAMETERS)

    def read_interruptions(self, link: Link) -> list[Interruption]:
        raise self.lacks(Ability.INTERRUPTIONS)
