"""What the rest of the agent knows about a model. Nothing outside this package tests a model's name.

What time a meter thinks it is, even one whose clock cannot be read.

What a driver has measured about its meter, as numbers that a JSON file can keep.
"""

import sys
from abc import ABC, abstractmethod
from collections.abc import Container, Iterator, Sequence
from datetime import datetime, timedelta, tzinfo
from decimal import Decimal
from enum import StrEnum
from typing import ClassVar, NamedTuple

from agent.errors import Unsupported
from agent.meters.archive import Archive, RowEntries
from agent.meters.entries import Entries
from agent.meters.rows import COUNTER_FIELDS
from agent.meters.values import Interruption, Nameplate, Parameter, Reading
from agent.periods import HOUR, Period
from agent.protocols.exchange import Link
from agent.settings import MeterSettings
from agent.util.signal import Signal


class Findings:
    def __init__(self) -> None:
        self.known: dict[str, object] = {}
        self.changed: Signal[[str]] = Signal()  # with the news, in words

    def belong_to(self, serial: str | None) -> None:
        """Another meter may have another firmware."""
        if serial is not None and serial != self.known.get("serial"):
            self.known = {"serial": serial}

    def number(self, subject: str) -> int | None:
        value = self.known.get(subject)
        return value if isinstance(value, int) else None

    def note(self, values: dict[str, int], news: str) -> None:
        before = {subject: self.number(subject) for subject in values}
        if before != values:
            self.known = self.known | values
            self.changed.emit(
                news if None in before.values() else f"what was measured before fits no longer. Now {news}"
            )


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
    # The function and arguments of one harmless Modbus read, which shows whether a gateway is in Modbus TCP mode.
    gateway_probe: ClassVar[bytes] = b""

    # The keys that this meter has in its states and rows. `identify` may change them.
    channel_values: tuple[str, ...]
    meter_values: tuple[str, ...] = ()
    row_fields: tuple[str, ...] = COUNTER_FIELDS
    longest_channel_read = 1.0  # seconds at 9600 baud, with a margin

    def __init__(self, settings: MeterSettings, zone: tzinfo) -> None:
        self.settings = settings
        self.zone = zone
        self.address = settings.address or 0
        self.channels = settings.channel_numbers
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


class Drift(NamedTuple):
    seconds: float  # ahead of the time that it was compared with
    is_exact: bool  # or else it is in whole hours, and too low if the meter has not been metering


def measure_drift(driver: Driver, link: Link, now: datetime) -> Drift | None:
    if Ability.CLOCK in driver.abilities:
        shown = driver.read_clock(link)
        return None if shown is None else Drift((shown - now).total_seconds(), is_exact=True)
    if Ability.ARCHIVE not in driver.abilities:
        return None
    # An archive with no entry takes the time that it is given for its newest.
    newest = driver.open_entries(link, datetime.min).latest(Period.HOUR)
    hours = (newest - Period.HOUR.floor(now)) / timedelta(hours=1)
    return None if newest == datetime.min else Drift(hours * HOUR, is_exact=False)
