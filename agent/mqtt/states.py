"""Puts what is known about the meters and the agent on their retained topics.

Puts incidents on their topics.
"""

import time
from collections.abc import Mapping, Sequence

from agent import __version__
from agent.errors import BadReply, NoReply, PortUnavailable, Undelivered, Unheard, retry_pause
from agent.history.store.logbook import Incident, as_payload
from agent.meters.values import Reading
from agent.mqtt.client.connection import Connection
from agent.mqtt.topics import AGENT, OFFLINE, ONLINE, Topics
from agent.periods import to_iso
from agent.polling.meter import Meter
from agent.polling.plant import Plant
from agent.util.strict_json import encode

_ERROR_CODES = (NoReply.code, BadReply.code, PortUnavailable.code)


class StatePublisher:
    def __init__(self, plant: Plant, connection: Connection) -> None:
        self._plant = plant
        self._connection = connection
        self._topics = Topics(plant.settings.mqtt.base_topic)
        self._started = self._load_since = time.monotonic()
        self._started_at = plant.clock.now()
        self._busy_seconds = dict.fromkeys(plant.buses, 0.0)
        for meter in plant.meters.values():
            meter.on_reading.append(self._publish_reading)
            meter.on_state.append(self._publish_state)
            meter.on_availability.append(self._publish_availability)
            self._publish_availability(meter)  # a crash may have left it "online"

    def publish_agent_state(self) -> None:
        now, host_now = time.monotonic(), self._plant.clock.now()
        if abs(host_now - (now - self._started) - self._started_at) > 60:  # NTP has arrived since
            self._started_at = host_now - (now - self._started)
        buses = {}
        for bus, before in self._busy_seconds.items():
            line = bus.line
            self._busy_seconds[bus] = line.busy_seconds
            buses[bus.name] = {
                "load": min(100.0, round(100 * (line.busy_seconds - before) / max(now - self._load_since, 1.0), 1)),
                "exchanges": line.exchanges,
                "errors": {code: line.errors[code] for code in _ERROR_CODES},
            }
        self._load_since = now
        zone = self._plant.settings.timezone
        state = {
            "time": to_iso(host_now, zone),
            "version": __version__,
            "start_time": to_iso(self._started_at, zone),
            "buses": buses,
        }
        self._connection.retain(self._topics.state(AGENT), encode(state))

    def publish_last_command(self, meter: Meter, name: str, response: Mapping[str, object]) -> None:
        summary = {
            "time": to_iso(meter.clock.now(), meter.zone),
            "command": name,
            "status": response["status"],
            "error": response.get("error"),
        }
        self._connection.retain(self._topics.last_command(meter.id), encode(summary))

    def _publish_reading(self, meter: Meter, channel: int, reading: Reading, now: float) -> None:
        self._connection.retain(self._topics.channel(meter.id, channel), encode(meter.readings[channel]))

    def _publish_state(self, meter: Meter) -> None:
        self._connection.retain(self._topics.state(meter.id), encode(meter.state()))

    def _publish_availability(self, meter: Meter) -> None:
        payload = ONLINE if meter.is_online else OFFLINE
        self._connection.retain(self._topics.availability(meter.id), payload, must_verify=True)


class IncidentTopics:
    def __init__(self, connection: Connection, topics: Topics) -> None:
        self._connection = connection
        self._topics = topics
        self._refused: dict[str, tuple[float, float]] = {}  # by meter: since when, and when to try again

    def show_open(self, meter: Meter, incidents: Sequence[Incident]) -> None:
        payload = encode({"open": [_payload(meter, incident) for incident in incidents]})
        self._connection.retain(self._topics.incidents(meter.id), payload, must_verify=True)

    def deliver(self, meter: Meter, incident: Incident) -> bool:
        now = time.monotonic()
        since, retry_at = self._refused.get(meter.id, (now, now))
        if now < retry_at:
            return False
        try:
            is_delivered = self._connection.offer(self._topics.incident(meter.id), encode(_payload(meter, incident)))
        except Unheard:  # it may well have arrived, and a repeat would raise the alarm again
            is_delivered = True
        except Undelivered:
            self._refused[meter.id] = (since, now + retry_pause(now - since))
            return False
        self._refused.pop(meter.id, None)
        return is_delivered


def _payload(meter: Meter, incident: Incident) -> dict[str, object]:
    return as_payload(incident, meter.title(incident.channel), meter.zone, meter.language)
