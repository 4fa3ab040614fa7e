"""Every configuration key, with its type and default. `agent.config.conflicts` checks them against each other."""

import json
import os
from dataclasses import dataclass, field
from datetime import date, tzinfo
from decimal import Decimal
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator, SecretStr

from agent import NAME
from agent.clock import host_zone
from agent.language import LanguageCode
from agent.naming import site_id
from agent.periods import Instant
from agent.settings import addresses, spelling, times

ENV_PREFIX = "FLOWMETER2MQTT_"

Whole = Annotated[int, BeforeValidator(spelling.not_a_flag)]
Seconds = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(spelling.seconds)]
Interval = Annotated[Seconds, Field(gt=0, le=86400)]
Zone = Annotated[tzinfo, PlainValidator(spelling.zone)]
Topic = Annotated[str, AfterValidator(addresses.topic)]
Password = Annotated[SecretStr, BeforeValidator(spelling.password)]
Token = Annotated[SecretStr, AfterValidator(lambda token: SecretStr(spelling.token(token.get_secret_value())))]
Moment = Annotated[date, PlainValidator(times.moment)]
Weight = Annotated[Decimal, PlainValidator(spelling.volume_weight)]
Keyword = BeforeValidator(spelling.keyword)


class Section(BaseModel):
    """One table of the file. An unknown key in it is a mistake."""

    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True, defer_build=True)


class MqttSettings(Section):
    host: Annotated[str, AfterValidator(addresses.host)] = "localhost"
    port: Annotated[Whole, Field(ge=1, le=65535)] = 1883
    base_topic: Topic = NAME
    username: str | None = None
    password: Password | None = None
    password_file: Path | None = None
    tls: bool = False
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    client_id: str | None = None


class HomeAssistantSettings(Section):
    discovery: bool = True
    discovery_prefix: Topic = "homeassistant"
    url: Annotated[str, AfterValidator(addresses.web_address)] | None = None
    token: Token | None = None
    token_file: Path | None = None
    ca_file: Path | None = None


class ClockSettings(Section):
    allow_set: bool = True
    auto_sync: bool = False
    trust_host: bool = False


class CommandSettings(Section):
    attempts: Annotated[Whole, Field(ge=1, le=100)] = 5


class HistorySettings(Section):
    # None is "all".
    backfill_days: Annotated[Annotated[Whole, Field(ge=0, le=3660)] | None, BeforeValidator(spelling.days)] = 31


class IncidentSettings(Section):
    after: Annotated[Seconds, Field(ge=0, le=86400)] = 300.0


class ReportSettings(Section):
    monthly: bool = False
    organisation: str | None = None


class WebSettings(Section):
    listen: Annotated[tuple[str, int], PlainValidator(addresses.listening_address)] = ("127.0.0.1", 8080)
    password: Password | None = None
    password_file: Path | None = None

    @property
    def url(self) -> str:
        host, port = self.listen
        return f"http://[{host}]:{port}/" if ":" in host else f"http://{host}:{port}/"


class BusSettings(Section):
    port: Annotated[str, AfterValidator(addresses.port)]
    baud: Annotated[Whole, Field(ge=300, le=4_000_000)] = 9600
    parity: Annotated[Literal["none", "even", "odd"], BeforeValidator(spelling.parity)] = "none"
    stop_bits: Annotated[Whole, Field(ge=1, le=2)] = 1
    timeout: Annotated[Seconds, Field(gt=0, le=60)] | None = None
    frame_gap: Annotated[Seconds, Field(ge=0, le=60)] | None = None
    local_echo: bool | None = None
    direction: Annotated[Literal["auto", "kernel", "rts", "gpio"], Keyword] = "auto"
    transmit_level: Annotated[Literal["high", "low"], Keyword] = "high"
    gpio_pin: Annotated[Whole, Field(ge=0, le=1023)] | None = None
    gpio_chip: str = "/dev/gpiochip0"
    greeting: Annotated[str, PlainValidator(spelling.greeting)] | None = None
    heartbeat: Annotated[bytes, PlainValidator(spelling.hex_bytes)] | None = None

    @property
    def label(self) -> str:
        """The port for messages. Where buses share one, the greeting tells them apart."""
        if self.greeting is None:
            return self.port
        return f"{self.port} {json.dumps(spelling.before_password(self.greeting), ensure_ascii=False)}"

    @property
    def is_remote(self) -> bool:
        return "://" in self.port

    @property
    def is_dial_in(self) -> bool:
        return self.port.startswith("listen://")

    @property
    def bits_per_character(self) -> int:
        parity_bits = 0 if self.parity == "none" else 1
        return 9 + parity_bits + self.stop_bits  # A start bit and eight of data come first.


class ChannelSettings(Section):
    name: str | None = None
    volume_weight: Weight | None = None


class NoteSettings(Section):
    start: Moment = Field(alias="from")
    end: Moment = Field(alias="to")
    channel: Whole | None = None
    text: Annotated[str, AfterValidator(spelling.one_line)] | None = None
    volume: Annotated[Decimal | Literal["average", "counted"], PlainValidator(spelling.volume)] | None = None
    volume_weight: Weight | None = None

    def instants(self, zone: tzinfo) -> tuple[Instant, Instant]:
        """The note's start and end, for a meter in this zone."""
        return times.instant_of(self.start, zone), times.instant_of(self.end, zone)


class MeterSettings(Section):
    model: str  # Loading turns the name on a meter's label into its model's.
    former_id: str | None = None
    name: str | None = None
    place: str | None = None
    bus: str | None = None
    protocol: Annotated[str, Keyword] | None = None
    address: Whole | None = None
    serial: Annotated[str, AfterValidator(str.strip)] | None = None
    interval: Interval | None = None
    timezone: Zone | None = None
    # These are allowed only for a model whose driver lists them among its `options`.
    gsm: bool = False
    strict_rest: bool = False
    channels: dict[int, ChannelSettings] = {}
    notes: list[NoteSettings] = []

    @property
    def channel_numbers(self) -> tuple[int, ...]:
        """The channels to read. A meter with none configured has its first read."""
        return tuple(sorted(self.channels)) or (1,)


def default_state_dir() -> Path:
    if from_systemd := os.environ.get("STATE_DIRECTORY"):
        return Path(from_systemd.split(":")[0])
    return Path(os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state"), NAME)


@dataclass(frozen=True)
class SourceFile:
    """A configuration file, as it stood when it was looked at."""

    path: Path
    version: tuple[int, ...] | None = field(compare=False)  # None while there is no such file

    @classmethod
    def at(cls, path: Path) -> Self:
        try:
            status = path.stat()
        except OSError:
            return cls(path, None)
        return cls(path, (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns))

    def is_unchanged_since(self, earlier: "SourceFile | None") -> bool:
        return earlier is not None and self.version == earlier.version


class Settings(BaseModel):
    """The whole configuration."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    language: Annotated[LanguageCode, Keyword] = "en"
    interval: Interval = 10.0
    timezone: Zone = Field(default_factory=host_zone)
    state_dir: Path = Field(default_factory=default_state_dir)
    mqtt: MqttSettings = Field(default_factory=MqttSettings.model_construct)
    homeassistant: HomeAssistantSettings = Field(default_factory=HomeAssistantSettings.model_construct)
    clock: ClockSettings = Field(default_factory=ClockSettings.model_construct)
    commands: CommandSettings = Field(default_factory=CommandSettings.model_construct)
    history: HistorySettings = Field(default_factory=HistorySettings.model_construct)
    incidents: IncidentSettings = Field(default_factory=IncidentSettings.model_construct)
    reports: ReportSettings = Field(default_factory=ReportSettings.model_construct)
    web: WebSettings | None = None
    buses: dict[str, BusSettings] = {}
    meters: dict[str, MeterSettings] = {}
    _source: SourceFile | None = None

    @property
    def source(self) -> SourceFile | None:
        """The file that these settings were loaded from, if any. It is no key, so nothing can set it."""
        return self._source

    def loaded_from(self, source: SourceFile) -> Self:
        settings = self.model_copy()
        settings._source = source
        return settings

    def state_path(self, name: str) -> Path:
        """Where this agent keeps a file or folder. Several agents may share one `state_dir`."""
        return self.state_dir / f"{site_id(self.mqtt.base_topic)}.{name}"

    def zone_of(self, meter_id: str) -> tzinfo:
        """The time zone of a meter's clock."""
        own = self.meters.get(meter_id)
        return own.timezone if own and own.timezone else self.timezone

    def bus_of(self, meter: MeterSettings) -> str | None:
        """The name of a meter's bus. It need not be given while there is only one."""
        return meter.bus or (next(iter(self.buses)) if len(self.buses) == 1 else None)
