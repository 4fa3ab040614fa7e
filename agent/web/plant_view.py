"""What the running agent knows now, as the pages show it. It needs no web library.

Each channel's water today and this month: what is booked, and what the live counter has added since.
"""

from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal
from typing import NamedTuple

from agent.history.collect.bookkeeper import Bookkeeper, ChangeFeed
from agent.history.rules.booking import Booking
from agent.history.spec import channel_spec
from agent.history.statement import stand_in, water_since
from agent.history.store.database import LedgerUnavailable
from agent.history.store.ledger import Key
from agent.history.store.logbook import Incident, Kind, as_payload
from agent.language import Text, duration, month_name
from agent.mqtt.states import meter_state, meter_warnings
from agent.observation import Observation, to_cubic_metres, to_millilitres
from agent.periods import Period, last_month, offset_name, to_instant, to_stamp
from agent.polling.meter import Meter
from agent.polling.plant import Plant
from agent.quantities import QUANTITIES
from agent.reports.sheet import one_count
from agent.util.troubles import Troubles

_LIVE = ("flow", "volume", "level", "stored_volume")
_UNITS = {"flow": "m3h", "level": "m"}
_LATE_POLL = 30  # seconds, on top of three intervals


class Volume(NamedTuple):
    cubic_metres: Decimal
    since: int | None  # where that is not the period's start, for lack of a reading there


class _Booked(NamedTuple):
    starts: tuple[int, ...]
    openings: tuple[Booking | None, ...]
    first: Booking | None
    last: Booking | None


class Volumes:
    def __init__(self, bookkeeper: Bookkeeper) -> None:
        self._books = bookkeeper.books
        self._statuses = bookkeeper.statuses
        self.changes = ChangeFeed()
        self._booked: dict[Key, _Booked] = {}

    def of(self, meter: Meter, channel: int) -> list[Volume | None]:
        """Today's and this month's."""
        now, key = meter.clock.now(), (meter.id, channel)
        starts = tuple(
            to_instant(p.floor(to_stamp(now, meter.info.zone)), meter.info.zone) for p in (Period.DAY, Period.MONTH)
        )
        booked = self._look_up(key, starts) if self._statuses[meter.id].until is not None else None
        if booked is None or booked.last is None or booked.last.counts is None:
            return [None, None]
        last, live = booked.last, None
        age, reading, nameplate = meter.age_of(channel), meter.last_reading(channel), meter.device.nameplate
        if age is not None and reading and nameplate and (read_at := int(now - age)) > last.read_at:
            weight = to_millilitres(reading.weight)
            observation = Observation(read_at, nameplate.serial, reading.counts, flow=reading.flow, own_weight=weight)
            live = water_since(last, observation, channel_spec(meter.info, channel))
        until, water = last.read_at if live is None else read_at, last.running_total + (live or 0)
        return [
            Volume(
                to_cubic_metres(water - opening.running_total).quantize(one_count([last])),
                None if opening.read_at == start else opening.read_at,
            )
            if opening and until >= start
            else None
            for start, opening in zip(starts, booked.openings, strict=True)
        ]

    def reach_last_month(self, meter: Meter) -> bool:
        """After `of`."""
        booked = self._booked.get((meter.id, meter.driver.channels[0]))
        return booked is not None and booked.first is not None and booked.first.end < booked.starts[-1]

    def _look_up(self, key: Key, starts: tuple[int, ...]) -> _Booked | None:
        for changed in self.changes.take():
            self._booked.pop(changed, None)
        if key not in self._booked or self._booked[key].starts != starts:
            try:
                openings = tuple(stand_in(self._books, key, start) for start in starts)
                ends = (
                    next(bookings, None) for bookings in (self._books.bookings(key), self._books.bookings_back(key))
                )
                self._booked[key] = _Booked(starts, openings, *ends)
            except LedgerUnavailable:  # live values are shown all the same
                return None
        return self._booked[key]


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
        open_incidents: Callable[[str], Sequence[Incident]],
        services: dict[str, Callable[[], bool]],
        troubles: Troubles,
    ) -> None:
        """`services` tell whether the broker, the clock and, if it is set up, Home Assistant are well."""
        self.plant, self.books = plant, bookkeeper.books
        self.histories = bookkeeper.statuses
        self._volumes = Volumes(bookkeeper)
        self.changes = self._volumes.changes
        self._troubles = troubles
        self._open_incidents = open_incidents
        self._services = services

    def card(self, meter: Meter) -> Card:
        month = last_month(to_stamp(meter.clock.now(), meter.info.zone))
        return Card(
            meter,
            meter.device.nameplate.model if meter.device.nameplate else meter.driver.label,
            [self._channel(meter, channel) for channel in meter.driver.channels],
            list(self._alerts(meter)),
            (f"{month:%Y-%m}", month_name(month)) if self._volumes.reach_last_month(meter) else None,
        )

    def parts(self) -> Iterator[Part]:
        for bus, meters in self.plant.buses.items():
            online, is_open = sum(meter.is_online for meter in meters), bus.line.is_open
            key = "web.bus_answers" if is_open or online else "web.bus_closed"
            state = Text(key, port=bus.line.settings.port, online=online, all=len(meters))
            yield Part(Text("web.bus", name=bus.name), online == len(meters), state)
        for name in ("broker", "home_assistant", "clock"):
            is_well = self._services[name]() if name in self._services else None
            key = f"service.{name}_{'off' if is_well is None else 'well' if is_well else 'ill'}"
            yield Part(Text(f"service.{name}"), is_well, Text(key))
        yield from (Part(Text("service.agent"), False, message) for message in self._troubles.messages())

    def nameplate(self, meter: Meter) -> list[tuple[str, object]]:
        known, own, clock = meter.device.values(), meter.driver.settings, meter.device.clock_reading
        until = self.histories[meter.id].until
        values = {
            "report.model": known["model"],
            "report.serial": known["serial"] or own.serial,
            "web.firmware": known["firmware"],
            "report.place": own.place,
            "web.connection": ", ".join(filter(None, (meter.bus.name, meter.driver.protocol))),
            "web.address": own.address,
            "web.zone": offset_name(meter.clock.now(), meter.info.zone),
            "quantity.clock": clock
            and clock.shown
            and to_stamp(clock.shown + meter.clock.now() - clock.host, meter.info.zone),
            "quantity.history_until": until and to_stamp(until, meter.info.zone),
        }
        return [(Text(key), value) for key, value in values.items() if value is not None]

    def state(self, meter: Meter) -> dict[str, object]:
        with meter.lock:
            state, channels = (
                meter_state(meter, self.histories[meter.id]),
                [{"channel": n, **values} for n, values in sorted(meter.readings.items())],
            )
        incidents = [
            as_payload(incident, meter.info.title(incident.channel), meter.info.zone, meter.info.language)
            for incident in self._open_incidents(meter.id)
        ]
        return {
            "name": meter.info.name,
            "online": meter.is_online,
            **state,
            "channels": channels,
            "incidents": incidents,
        }

    def _channel(self, meter: Meter, channel: int) -> ChannelCard:
        reading, age, volumes = meter.last_reading(channel), meter.age_of(channel), self._volumes.of(meter, channel)
        if reading is None or age is None:
            return ChannelCard(meter.info.channel_label(channel), [], None, Text("web.no_reading_yet"), is_stale=True)
        is_stale = not meter.is_online or age > 3 * meter.info.interval + _LATE_POLL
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
                since = (
                    Text("web.since", time=to_stamp(volume.since, meter.info.zone)) if volume and volume.since else ""
                )
                figures.append(Figure(Text(key), volume and volume.cubic_metres, Text("unit.m3"), since))
            figures.sort(key=lambda figure: figure.label == QUANTITIES["level"].label)  # it matters least here
        fault = (reading.fault or Text("incident.fault")) if reading.problem and not is_stale else None
        return ChannelCard(
            meter.info.channel_label(channel), figures, fault, Text("web.age", age=duration(age)), is_stale
        )

    def _alerts(self, meter: Meter) -> Iterator[Alert]:
        for incident in self._open_incidents(meter.id):
            if incident.kind is Kind.CLOCK and self.histories[meter.id].clock_error:
                continue  # its warning says the same, with the command that cures it
            message = Text(
                "web.open_incident", message=incident.message, time=to_stamp(incident.start, meter.info.zone)
            )
            yield Alert(meter.info.title(incident.channel), message, Text(f"cure.{incident.kind}"))
        with meter.lock:
            warnings = meter_warnings(meter, self.histories[meter.id])
        yield from (Alert(meter.info.name, warning) for warning in warnings)
