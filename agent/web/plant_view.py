"""What the running agent knows now, as the pages show it. This module needs no web library."""

from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal
from typing import NamedTuple

from agent.history.collect.bookkeeper import Bookkeeper
from agent.history.store.logbook import Incident, Kind
from agent.language import Text, duration, month_name
from agent.meters.values import Reading
from agent.mqtt.states import incident_payload, meter_state, meter_warnings
from agent.periods import last_month, offset_name, to_stamp
from agent.polling.meter import Meter
from agent.polling.plant import Plant
from agent.quantities import QUANTITIES
from agent.util.troubles import Troubles
from agent.web.volumes import Volume, Volumes

# The live values that a card shows, in their order, with their units.
_UNITS = {"flow": "unit.m3h", "volume": "unit.m3", "level": "unit.m", "stored_volume": "unit.m3"}
_LATE_POLL = 30  # seconds, on top of three intervals, after which a reading is stale


class Figure(NamedTuple):
    """One number on a card. A value of None is shown as a dash."""

    label: str
    value: Decimal | None
    unit: str
    marks: Sequence[str] = ()


class ChannelCard(NamedTuple):
    label: str
    figures: Sequence[Figure]
    fault: str | None
    age: str
    is_stale: bool


class Alert(NamedTuple):
    """An open incident or a warning, shown above the cards."""

    subject: str
    message: str
    cure: str = ""


class Card(NamedTuple):
    """A meter's box on the front page, which also heads the meter's own page."""

    meter: Meter
    model: str
    channels: Sequence[ChannelCard]
    alerts: Sequence[Alert]
    last_month: tuple[str, str] | None  # the month's value and name, for the link to its report


class Part(NamedTuple):
    """One line of the system's health, such as a bus or the broker."""

    name: str
    is_well: bool | None  # None if the part is switched off
    state: str


class PlantView:
    """Turns the state of the meters and the agent into the values that the templates and the API show."""

    def __init__(
        self,
        plant: Plant,
        bookkeeper: Bookkeeper,
        open_incidents: Callable[[str], Sequence[Incident]],
        health: dict[str, Callable[[], bool]],
        troubles: Troubles,
    ) -> None:
        """`health` tells whether the broker, the clock and Home Assistant are well. `troubles` are the agent's own."""
        self.plant, self.books = plant, bookkeeper.books
        self.histories = bookkeeper.statuses
        self._volumes = Volumes(bookkeeper, plant.meters.values())
        self.changes = self._volumes.changes
        self.troubles = troubles
        self._open_incidents = open_incidents
        self._health = health

    def card(self, meter: Meter) -> Card:
        """Make a meter's card. After an unexpected error it says only that, so the other meters are still shown."""
        with self.troubles.boundary(f"card of {meter.id}"):
            channels = [self._channel_card(meter, channel) for channel in meter.info.channels]
            month = last_month(to_stamp(meter.clock.now(), meter.info.zone))
            return Card(
                meter,
                meter.device.nameplate.model if meter.device.nameplate else meter.driver.label,
                channels,
                list(self._alerts(meter)),
                (f"{month:%Y-%m}", month_name(month)) if self._volumes.has_last_month(meter) else None,
            )
        return Card(meter, meter.driver.label, [], [Alert(meter.info.name, Text("web.bug"))], None)

    def parts(self) -> Iterator[Part]:
        """Yield the health of each bus and service, and then the agent's own troubles."""
        for bus, meters in self.plant.buses.items():
            online, is_open = sum(meter.is_online for meter in meters), bus.line.is_open
            key = "web.bus_answers" if is_open or online else "web.bus_closed"
            state = Text(key, port=bus.line.settings.port, online=online, all=len(meters))
            yield Part(Text("web.bus", name=bus.name), online == len(meters), state)
        for name in ("broker", "home_assistant", "clock"):
            is_well = self._health[name]() if name in self._health else None
            condition = {True: "well", False: "ill", None: "off"}[is_well]
            yield Part(Text(f"service.{name}"), is_well, Text(f"service.{name}_{condition}"))
        yield from (Part(Text("service.agent"), False, message) for message in self.troubles.messages())

    def nameplate(self, meter: Meter) -> list[tuple[str, object]]:
        """List the labels and values of what is known about a meter itself."""
        known, own, clock = meter.device.values(), meter.info.settings, meter.device.clock_reading
        now, zone, until = meter.clock.now(), meter.info.zone, self.histories[meter.id].until
        values = {
            "report.model": known["model"],
            "report.serial": known["serial"] or own.serial,
            "web.firmware": known["firmware"],
            "report.place": own.place,
            "web.connection": ", ".join(filter(None, (meter.bus.name, meter.driver.protocol))),
            "web.address": own.address,
            "web.zone": offset_name(now, zone),
            "quantity.clock": to_stamp(clock.shown + now - clock.host, zone) if clock and clock.shown else None,
            "quantity.history_until": None if until is None else to_stamp(until, zone),
        }
        return [(Text(key), value) for key, value in values.items() if value is not None]

    def state(self, meter: Meter) -> dict[str, object]:
        """Make a meter's entry in /api/meters, from the payloads of its MQTT topics."""
        with meter.lock:
            state = meter_state(meter, self.histories[meter.id])
            channels = [{"channel": channel, **values} for channel, values in sorted(meter.readings.items())]
        incidents = [incident_payload(meter.info, incident) for incident in self._open_incidents(meter.id)]
        return {
            "name": meter.info.name,
            "online": meter.is_online,
            **state,
            "channels": channels,
            "incidents": incidents,
        }

    def _channel_card(self, meter: Meter, channel: int) -> ChannelCard:
        label = meter.info.channel_label(channel)
        reading, age = meter.last_reading(channel), meter.age_of(channel)
        if reading is None or age is None:
            return ChannelCard(label, [], None, Text("web.no_reading_yet"), is_stale=True)
        is_stale = not meter.is_online or age > 3 * meter.info.interval + _LATE_POLL
        figures = list(_live_figures(meter, reading, is_stale=is_stale))
        if reading.counts is not None:
            today, this_month = self._volumes.of(meter, channel, is_live=not is_stale)
            figures += [_volume_figure("web.today", today), _volume_figure("web.this_month", this_month)]
            # A flow meter's level goes last.
            figures.sort(key=lambda figure: figure.label == QUANTITIES["level"].label)
        fault = (reading.fault or Text("incident.fault")) if reading.problem and not is_stale else None
        return ChannelCard(label, figures, fault, Text("web.age", age=duration(age)), is_stale)

    def _alerts(self, meter: Meter) -> Iterator[Alert]:
        for incident in self._open_incidents(meter.id):
            if incident.kind is Kind.CLOCK and self.histories[meter.id].clock_error:
                continue  # The meter's warning says the same, with the command that cures it.
            since = to_stamp(incident.start, meter.info.zone)
            message = Text("web.open_incident", message=incident.message, time=since)
            yield Alert(meter.info.title(incident.channel), message, Text(f"cure.{incident.kind}"))
        with meter.lock:
            warnings = meter_warnings(meter, self.histories[meter.id])
        yield from (Alert(meter.info.name, warning) for warning in warnings)


def _live_figures(meter: Meter, reading: Reading, *, is_stale: bool) -> Iterator[Figure]:
    """Yield the values of a reading. Of a stale one, only the counter still means anything."""
    for key, unit in _UNITS.items():
        if key not in meter.driver.channel_values:
            continue
        if key == "volume":
            yield Figure(Text("quantity.total"), reading.volume, Text(unit))
            continue
        quantity, value = QUANTITIES[key], None if is_stale else getattr(reading, key)
        if value is not None:
            yield Figure(quantity.label, Decimal(f"{value:z.{quantity.decimals}f}"), Text(unit))
        elif key != "stored_volume":  # Most level meters have no tank, and need no dash for one.
            yield Figure(quantity.label, None, Text(unit))


def _volume_figure(key: str, volume: Volume) -> Figure:
    return Figure(Text(key), volume.cubic_metres, Text("unit.m3"), volume.marks)
