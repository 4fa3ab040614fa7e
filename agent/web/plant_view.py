"""What the running agent knows now, as the pages show it. It needs no web library."""

from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal
from typing import NamedTuple

from agent.history.bookkeeper import Bookkeeper
from agent.incidents.incident import Incident, Kind, as_payload
from agent.language.text import Text, duration, month_name
from agent.periods import last_month, offset_name, to_stamp
from agent.polling.meter import Meter
from agent.polling.plant import Plant
from agent.quantities import QUANTITIES
from agent.web.volumes import Volumes

_LIVE = ("flow", "volume", "level", "stored_volume")
_UNITS = {"flow": "m3h", "level": "m"}
_LATE_POLL = 30  # seconds, on top of three intervals


class Figure(NamedTuple):
    label: str
    value: Decimal | None
    unit: str
    remark: str = ""


class ChannelCard(NamedTuple):
    label: str
    figures: Sequence[Figure]
    fault: str | None
    age: str
    is_stale: bool


class Alert(NamedTuple):
    subject: str
    message: str
    cure: str = ""


class Card(NamedTuple):
    meter: Meter
    model: str
    channels: Sequence[ChannelCard]
    alerts: Sequence[Alert]
    last_month: tuple[str, str] | None  # its value and its name, for a report


class Part(NamedTuple):
    name: str
    is_well: bool | None  # None if it is off
    state: str


class PlantView:
    def __init__(
        self,
        plant: Plant,
        bookkeeper: Bookkeeper,
        open_incidents: Callable[[Meter], Sequence[Incident]],
        services: dict[str, Callable[[], bool]],
    ) -> None:
        """`services` tell whether the broker, the clock and, if it is set up, Home Assistant are well."""
        self.plant, self.books = plant, bookkeeper.books
        self._volumes = Volumes(bookkeeper)
        self._open_incidents = open_incidents
        self._services = services

    def card(self, meter: Meter) -> Card:
        month = last_month(to_stamp(meter.clock.now(), meter.zone))
        return Card(
            meter,
            meter.details.nameplate.model if meter.details.nameplate else meter.driver.label,
            [self._channel(meter, channel) for channel in meter.driver.channels],
            list(self._alerts(meter)),
            (f"{month:%Y-%m}", month_name(month)) if self._volumes.reach_last_month(meter) else None,
        )

    def parts(self) -> Iterator[Part]:
        for bus, meters in self.plant.buses.items():
            online, is_open = sum(meter.is_online for meter in meters), bus.line.connector.port is not None
            key = "web.bus_answers" if is_open or online else "web.bus_closed"
            state = Text(key, port=bus.line.settings.port, online=online, all=len(meters))
            yield Part(Text("web.bus", name=bus.name), online == len(meters), state)
        for name in ("broker", "home_assistant", "clock"):
            is_well = self._services[name]() if name in self._services else None
            key = f"service.{name}_{'off' if is_well is None else 'well' if is_well else 'ill'}"
            yield Part(Text(f"service.{name}"), is_well, Text(key))

    def nameplate(self, meter: Meter) -> list[tuple[str, object]]:
        known, own, clock = meter.details.values(), meter.driver.settings, meter.details.clock_reading
        values = {
            "report.model": known["model"],
            "report.serial": known["serial"] or own.serial,
            "web.firmware": known["firmware"],
            "report.place": own.place,
            "web.connection": ", ".join(filter(None, (meter.bus.name, meter.driver.protocol))),
            "web.address": own.address,
            "web.zone": offset_name(meter.clock.now(), meter.zone),
            "quantity.clock": clock
            and clock.shown
            and to_stamp(clock.shown + meter.clock.now() - clock.host, meter.zone),
            "quantity.history_until": meter.history_until and to_stamp(meter.history_until, meter.zone),
        }
        return [(Text(key), value) for key, value in values.items() if value is not None]

    def state(self, meter: Meter) -> dict[str, object]:
        with meter.lock:
            state, channels = meter.state(), [{"channel": n, **values} for n, values in sorted(meter.readings.items())]
        incidents = [
            as_payload(incident, meter.title(incident.channel), meter.zone, meter.language)
            for incident in self._open_incidents(meter)
        ]
        return {"name": meter.name, "online": meter.is_online, **state, "channels": channels, "incidents": incidents}

    def _channel(self, meter: Meter, channel: int) -> ChannelCard:
        reading, age, volumes = meter.last_reading(channel), meter.age_of(channel), self._volumes.of(meter, channel)
        if reading is None or age is None:
            return ChannelCard(meter.channel_label(channel), [], None, Text("web.no_reading_yet"), is_stale=True)
        is_stale = not meter.is_online or age > 3 * meter.interval + _LATE_POLL
        figures = []
        for key in (key for key in _LIVE if key in meter.driver.channel_values):
            value = None if is_stale and key != "volume" else getattr(reading, key)  # only a counter keeps
            if value is not None or key != "stored_volume":
                exact = (
                    value if key == "volume" or value is None else Decimal(f"{value:.{QUANTITIES[key].decimals}f}") + 0
                )
                label = Text("quantity.total") if key == "volume" else QUANTITIES[key].label
                figures.append(Figure(label, exact, Text(f"unit.{_UNITS.get(key, 'm3')}")))
        if reading.counts is not None:
            for key, volume in zip(("web.today", "web.this_month"), volumes, strict=True):
                since = Text("web.since", time=to_stamp(volume.since, meter.zone)) if volume and volume.since else ""
                figures.append(Figure(Text(key), volume and volume.cubic_metres, Text("unit.m3"), since))
            figures.sort(key=lambda figure: figure.label == QUANTITIES["level"].label)  # it matters least here
        fault = (reading.fault or Text("incident.fault")) if reading.problem and not is_stale else None
        return ChannelCard(meter.channel_label(channel), figures, fault, Text("web.age", age=duration(age)), is_stale)

    def _alerts(self, meter: Meter) -> Iterator[Alert]:
        for incident in self._open_incidents(meter):
            if incident.kind is Kind.CLOCK and meter.details.misdating:
                continue  # its warning says the same, with the command that cures it
            message = Text("web.open_incident", message=incident.message, time=to_stamp(incident.start, meter.zone))
            yield Alert(meter.title(incident.channel), message, Text(f"cure.{incident.kind}"))
        with meter.lock:
            warnings = meter.warnings()
        yield from (Alert(meter.name, warning) for warning in warnings)
