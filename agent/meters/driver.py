"""`Driver`: all that the rest of the agent knows about a model. Nothing outside a model's folder tests its name.

A model's probe for `scan` and its checks for `verify` are imported only when they are called, as `run` needs neither.
"""

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from datetime import datetime, timedelta, tzinfo
from decimal import Decimal
from enum import StrEnum
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from agent.errors import Unsupported
from agent.meters.entries import Entries
from agent.meters.values import COUNTER_FIELDS, Interruption, Nameplate, Parameter, Reading
from agent.periods import HOUR, Period
from agent.protocols.exchange import Exchange, Link
from agent.settings import MeterSettings
from agent.util.signal import Signal

if TYPE_CHECKING:
    from agent.meters.archive import Archive
    from agent.meters.checks import Check, CheckLink
    from agent.meters.probe import Prober


class Ability(StrEnum):
    """What a model may offer beside its live values."""

    CLOCK = "clock"
    ARCHIVE = "archive"
    PARAMETERS = "parameters"
    INTERRUPTIONS = "log of interruptions"


class Driver(ABC):
    """Reads one meter of one model over one protocol, by asking a `Link` for exchanges."""

    # Its names.
    model: ClassVar[str]  # in the configuration
    protocol: ClassVar[str]
    label: ClassVar[str]  # in messages
    # A regular expression for what people may type for `model`, in lower case and with no spaces or punctuation.
    model_pattern: ClassVar[str] = ""

    # What its configuration may say.
    channel_count: ClassVar[int]
    addresses: ClassVar[range]  # empty on a point-to-point line
    options: ClassVar[tuple[str, ...]] = ()  # the model's own configuration keys
    needs_volume_weight: ClassVar[bool] = True

    # How it behaves on a line.
    bauds: ClassVar[range] = range(sys.maxsize)
    stop_bits: ClassVar[int] = 1
    has_weak_checksum: ClassVar[bool] = False
    write_functions: ClassVar[Container[int | None]] = ()  # the Modbus functions that may change or erase it
    # The first byte of its frames that are not Modbus. A Modbus meter at that address takes the second for a function.
    frame_start: ClassVar[int | None] = None
    # The function and arguments of one harmless Modbus read, which shows whether a gateway is in Modbus TCP mode.
    gateway_probe: ClassVar[bytes] = b""
    longest_channel_read = 1.0  # seconds at 9600 baud, with a margin

    # What it can tell.
    abilities: ClassVar[frozenset[Ability]] = frozenset()
    can_run_backwards: ClassVar[bool] = True
    must_identify: ClassVar[bool] = False  # Its values mean nothing until it has said what it is.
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
        self.channels = settings.channel_numbers
        self.findings = Findings()
        self.weights = {n: channel.volume_weight for n, channel in settings.channels.items() if channel.volume_weight}

    @property
    def chosen_options(self) -> dict[str, object]:
        """Those of the model's own configuration keys that are switched on."""
        return {option: value for option in self.options if (value := getattr(self.settings, option))}

    @abstractmethod
    def read_channel(self, link: Link, channel: int) -> Reading: ...

    def identify(self, link: Link) -> Nameplate:
        """Ask the meter what it is, if it can tell."""
        return Nameplate(self.label)

    def check_model(self, link: Link) -> None:
        """Raise BadReply if the meter is another model, whose values would pass for this one's."""
        self.identify(link)

    def read_limits(self, link: Link) -> dict[str, float | None]:
        """Read the maxima that the meter was set up with, by their keys in its state."""
        return {}

    def read_powered_time(self, link: Link) -> Decimal | None:
        """Read the hours for which the meter has had power. Return None if the model does not count them."""
        return None

    def lacks(self, ability: Ability) -> Unsupported:
        """Make the error that says why this model cannot do that."""
        return Unsupported(f"the {self.label} gives no access to its {ability}: its maker documents none")

    def read_clock(self, link: Link) -> datetime | None:
        """Read the meter's clock. Return None if it holds no date."""
        raise self.lacks(Ability.CLOCK)

    def write_clock(self, link: Link, stamp: datetime, deadline: float) -> None:
        """Set the meter's clock, unless the request cannot go out by the monotonic `deadline`."""
        raise self.lacks(Ability.CLOCK)

    def open_entries(self, link: Link, host_now: datetime) -> Entries:
        """Open the meter's archives for one download. A model with an archive overrides this."""
        archive, serial = self.open_archive(link, host_now), self.identify(link).serial
        from agent.meters.archive import RowEntries

        return RowEntries(archive, self.zone, serial, tells_its_weight=not self.needs_volume_weight)

    def open_archive(self, link: Link, host_now: datetime) -> "Archive":
        """Open the meter's archives as finished rows. This is deprecated: override `open_entries` instead."""
        raise self.lacks(Ability.ARCHIVE)

    def read_parameters(self, link: Link, numbers: Sequence[int]) -> Iterator[Parameter]:
        raise self.lacks(Ability.PARAMETERS)

    def read_interruptions(self, link: Link) -> list[Interruption]:
        """Read the meter's log of the times when it was not metering, oldest first."""
        raise self.lacks(Ability.INTERRUPTIONS)

    def answers_probe(self, prober: "Prober") -> bool:
        """Tell `scan` whether something at this driver's address answers as this model does."""
        return False

    def split_read(self, whole: Exchange[Any]) -> Sequence[Exchange[bytes]]:
        """Give smaller reads that bring the same bytes, if there are any. `scan` needs them for an unsafe request."""
        return ()

    def list_checks(
        self, link: "CheckLink", readings: Mapping[int, Reading], open_entries: Callable[[], Entries]
    ) -> Iterable["Check"]:
        """List what is assumed of this model, for `verify`. All checks share the one download of `open_entries`."""
        return ()


class Findings:
    """What a driver has measured about its meter's firmware, as numbers that a JSON file can keep."""

    def __init__(self) -> None:
        self.known: dict[str, object] = {}
        self.changed: Signal[[str]] = Signal()  # with the news, in words

    def belong_to(self, serial: str | None) -> None:
        """Forget what was measured on a meter with another serial number, which may have another firmware."""
        if serial is not None and serial != self.known.get("serial"):
            self.known = {"serial": serial}

    def number(self, subject: str) -> int | None:
        value = self.known.get(subject)
        return value if isinstance(value, int) else None

    def note(self, values: dict[str, int], news: str) -> None:
        """Keep the measured values, and tell the news if they differ from those that were known."""
        before = {subject: self.number(subject) for subject in values}
        if before != values:
            self.known = self.known | values
            is_first = None in before.values()
            self.changed.emit(news if is_first else f"what was measured before fits no longer. Now {news}")


class Drift(NamedTuple):
    """How far a meter's clock is ahead of the time that it was compared with."""

    seconds: float
    is_exact: bool  # Otherwise it is in whole hours, and too low if the meter has not been metering.


def measure_drift(driver: Driver, link: Link, now: datetime) -> Drift | None:
    """Compare a meter's time with `now`. Where its clock cannot be read, its newest archived hour stands in."""
    if Ability.CLOCK in driver.abilities:
        shown = driver.read_clock(link)
        return None if shown is None else Drift((shown - now).total_seconds(), is_exact=True)
    if Ability.ARCHIVE not in driver.abilities:
        return None
    # An archive with no entry takes the time that it is given for its newest.
    newest = driver.open_entries(link, datetime.min).latest(Period.HOUR)
    hours = (newest - Period.HOUR.floor(now)) / timedelta(hours=1)
    return None if newest == datetime.min else Drift(hours * HOUR, is_exact=False)
