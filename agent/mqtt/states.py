"""Puts what is known about the meters and the agent on their topics: readings, states, incidents and reports."""

from collections.abc import Mapping, Sequence

from agent import __version__
from agent.errors import BadReply, NoReply, PortUnavailable, Undelivered
from agent.history.status import HistoryStatus
from agent.history.store.logbook import Incident
from agent.language import Language
from agent.meters.info import MeterInfo
from agent.meters.values import Reading
from agent.mqtt.client.connection import Connection
from agent.mqtt.client.session import ConnectionLost
from agent.mqtt.publisher import Publisher
from agent.mqtt.topics import AGENT, OFFLINE, ONLINE, Topics
from agent.periods import to_iso, to_stamp
from agent.polling.meter import Meter
from agent.polling.plant import Plant
from agent.settings import Settings
from agent.util.strict_json import encode
from agent.util.troubles import Troubles

_ERROR_CODES = (NoReply.code, BadReply.code, PortUnavailable.code)


def meter_warnings(meter: Meter, history: HistoryStatus) -> list[str]:
    return [*meter.warnings(), *history.troubles.messages()]


def meter_state(meter: Meter, history: HistoryStatus) -> dict[str, object]:
    """Make the payload of a meter's state topic."""
    known, zone = {**meter.device.values(), "powered_time": meter.powered_time}, meter.info.zone
    return {
        "time": None if meter.polled_at is None else to_iso(meter.polled_at, zone),
        "model": known["model"],
        **{key: known.get(key) for key in meter.driver.meter_values},
        "history_until": None if history.until is None else to_iso(history.until, zone),
        "failed_polls": meter.failed_polls,
        "errors": {code: meter.errors[code] for code in (NoReply.code, BadReply.code, "implausible")},
        "warning": "; ".join(map(meter.info.language.show, meter_warnings(meter, history))) or "none",
    }


def incident_payload(meter: MeterInfo, incident: Incident) -> dict[str, object]:
    """Make an incident's payload, with its text in the operator's language."""
    kind, channel, start, end, message = incident
    zone, language = meter.zone, meter.language
    values = {"subject": meter.title(channel), "start": to_stamp(start, zone), "end": end and to_stamp(end, zone)}
    return {
        "kind": kind.value,
        "channel": channel,
        "start": to_iso(start, zone),
        "end": end and to_iso(end, zone),
        "message": language.show(message),
        "text": language("incident.ended" if end else "incident.opened", message=message, **values),
    }


def former_topics(settings: Settings, meter: MeterInfo) -> list[str]:
    """List the retained topics of a meter's former id."""
    topics, former_id = Topics(settings.mqtt.base_topic), meter.settings.former_id
    if former_id is None:
        return []
    of_the_meter = (topics.availability, topics.state, topics.last_command, topics.incidents, topics.report)
    channels = range(1, meter.model.channel_count + 1)
    return [*(topic(former_id) for topic in of_the_meter), *(topics.channel(former_id, number) for number in channels)]


class StatePublisher:
    """Keeps each retained topic at its latest value."""

    def __init__(
        self, plant: Plant, histories: Mapping[str, HistoryStatus], troubles: Troubles, connection: Connection
    ) -> None:
        """Take each meter's history status, and the agent's own `troubles`."""
        self._plant = plant
        self._histories = histories
        self._troubles = troubles
        self._connection = connection
        self._topics = Topics(plant.settings.mqtt.base_topic)
        self._started = self._load_since = plant.clock.monotonic()
        self._started_at = plant.clock.now()
        self._busy_seconds = dict.fromkeys(plant.buses, 0.0)
        self._renamed = [meter.info for meter in plant.meters.values() if meter.info.settings.former_id]
        self._has_state: set[str] = set()  # the meters whose state has been published

    def publish_agent_state(self) -> float:
        """Publish the agent's own state, and return the seconds until it is due again."""
        now, host_now = self._plant.clock.monotonic(), self._plant.clock.now()
        if abs(host_now - (now - self._started) - self._started_at) > 60:  # The host's clock has been stepped.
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
        if troubles := self._troubles.messages():
            state["warning"] = "; ".join(map(Language(self._plant.settings.language).show, troubles))
        self._connection.retain(self._topics.state(AGENT), encode(state))
        return min(max(self._plant.settings.interval, 1.0), 60.0)

    def clear_former_topics(self) -> None:
        """Clear what the broker retains under the meters' former ids, on the first connection."""
        while self._renamed:
            for topic in former_topics(self._plant.settings, self._renamed.pop()):
                self._connection.clear(topic)

    def publish_last_command(self, meter: Meter, name: str, response: Mapping[str, object]) -> None:
        summary = {
            "time": to_iso(meter.clock.now(), meter.info.zone),
            "command": name,
            "status": response["status"],
            "error": response.get("error"),
        }
        self._connection.retain(self._topics.last_command(meter.id), encode(summary))

    def publish_reading(self, meter: Meter, channel: int, reading: Reading, now: float) -> None:
        self._connection.retain(self._topics.channel(meter.id, channel), encode(meter.readings[channel]))

    def publish_state(self, meter: Meter) -> None:
        """Publish a meter's state, from when there is first anything to say."""
        history = self._histories[meter.id]
        with meter.lock:
            if meter.id in self._has_state or meter.polled_at is not None or meter_warnings(meter, history):
                self._has_state.add(meter.id)
                self._connection.retain(self._topics.state(meter.id), encode(meter_state(meter, history)))

    def publish_report(self, meter_id: str, payload: dict[str, object]) -> None:
        self._connection.retain(self._topics.report(meter_id), encode(payload), must_verify=True)

    def publish_availability(self, meter: Meter) -> None:
        payload = ONLINE if meter.is_online else OFFLINE
        self._connection.retain(self._topics.availability(meter.id), payload, must_verify=True)


class IncidentTopics:
    """Publishes a meter's open incidents, which are retained, and each opening and closing as an event."""

    def __init__(self, connection: Connection, publisher: Publisher, topics: Topics) -> None:
        self._connection = connection
        self._publisher = publisher
        self._topics = topics

    def show_open(self, meter: MeterInfo, incidents: Sequence[Incident]) -> None:
        payload = encode({"open": [incident_payload(meter, incident) for incident in incidents]})
        self._connection.retain(self._topics.incidents(meter.id), payload, must_verify=True)

    def deliver(self, meter: MeterInfo, incident: Incident) -> bool:
        """Send an incident's event. Return False if it is to be tried again.

        An unconfirmed message counts as sent: it may well have arrived, and a repeat would raise the alarm again.
        """
        topic = self._topics.incident(meter.id)
        if self._publisher.retries.is_paused(topic):
            return False
        try:
            self._publisher.offer(topic, incident_payload(meter, incident))
        except (Undelivered, ConnectionLost):
            return False
        return True
