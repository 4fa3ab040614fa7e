"""Puts incidents on their topics."""

import time
from collections.abc import Sequence

from agent.delivery import Undelivered, Unheard, retry_pause
from agent.incidents.incident import Incident, as_payload
from agent.mqtt.connection import Connection
from agent.mqtt.topics import Topics
from agent.polling.meter import Meter
from agent.strict_json import encode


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
