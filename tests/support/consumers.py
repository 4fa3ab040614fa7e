"""Stand-ins in memory for the broker and Home Assistant. They outlive an agent, and remember what it sent."""

import contextlib
import json
import queue
from collections import defaultdict
from decimal import Decimal

from paho.mqtt.client import MQTTMessage, topic_matches_sub

from agent.homeassistant.api import HomeAssistantUnavailable
from agent.periods import DAY, HOUR
from agent.util.signal import Signal
from tests.support.clocks import instant

BASE = "flowmeter2mqtt"


class Recorded:
    """As much of Home Assistant's recorder as the agent uses, and of its Energy preferences.

    `hours`, `imported` and the methods without an id are about the first statistic of a channel 1.
    """

    version = (2026, 2)

    def __init__(self):
        self.others = {}  # the rows of the other statistics, by their ids
        self.preferences = {"energy_sources": []}
        self.hours = {}  # each one's state and sum, by its start
        self.first_id = None
        self.imported = 0
        self.is_up = True

    def connect(self, settings):
        self.call("auth/current_user")
        return contextlib.nullcontext(self)

    def call(self, command, **arguments):
        if not self.is_up:
            raise HomeAssistantUnavailable("cannot reach Home Assistant")
        handlers = {
            "recorder/import_statistics": self._import,
            "recorder/statistics_during_period": self._during,
            "recorder/clear_statistics": self._clear,
            "energy/get_prefs": lambda: self.preferences,
            "energy/save_prefs": self.preferences.update,
        }
        return handlers.get(command, dict)(**arguments)

    def rows(self, name):
        """A statistic's rows, which a test may change."""
        if self.first_id is None and name.endswith("_1"):
            self.first_id = name
        return self.hours if name == self.first_id else self.others.setdefault(name, {})

    def ids(self):
        """The statistics that have rows."""
        return {name for name in (self.first_id, *self.others) if name and self.rows(name)}

    def bars(self, name=None):
        """By the hour's end."""
        bars, before = {}, 0
        for start, (_, total) in sorted((self.rows(name) if name else self.hours).items()):
            bars[start + HOUR], before = round(total - before, 6), total
        return bars

    def total(self):
        return round(sum(self.bars().values()), 6)

    def _import(self, metadata, stats):
        rows = self.rows(metadata["statistic_id"])
        self.imported += len(stats) if rows is self.hours else 0
        rows |= {instant(hour["start"]): (float(hour["state"]), float(hour["sum"])) for hour in stats}

    def _during(self, statistic_ids, start_time, period, end_time="9000-01-01T00:00Z", **options):
        """A month has its last hour's values. Here each one has 30 days."""
        (name,), start, end = statistic_ids, instant(start_time), instant(end_time)
        length = {"hour": HOUR, "month": 30 * DAY}[period]
        rows = {at - at % length: row for at, row in sorted(self.rows(name).items()) if start <= at < end}
        found = [{"start": at * 1000, "state": state, "sum": total} for at, (state, total) in rows.items()]
        return {name: found} if found else {}

    def _clear(self, statistic_ids):
        for name in statistic_ids:
            self.rows(name).clear()


class Consumers:
    """What the agent's subscribers and Home Assistant have got."""

    def __init__(self):
        self.home = Recorded()
        self.is_broker_up = True
        self.retained = {}
        self.published = defaultdict(list)  # the payloads, by topic
        self.messages = []  # the rows of the history topics
        self.incidents = []  # the payloads of the incident topics
        self.responses = queue.SimpleQueue()

    def take(self, topic, payload):
        self.published[topic].append(payload)
        if topic.endswith("/history"):
            self.messages += json.loads(payload, parse_float=Decimal)["rows"]
        elif topic.endswith("/incident"):
            self.incidents.append(json.loads(payload))
        elif "/response/" in topic:
            self.responses.put(json.loads(payload))

    def state(self, topic):
        """The JSON that is retained on a topic under the base."""
        return json.loads(self.retained[f"{BASE}/{topic}"])

    def open_incidents(self, meter="m"):
        return [incident["kind"] for incident in self.state(f"{meter}/incidents")["open"]]

    def latest_rows(self, channel=1):
        rows = {instant(row["end"]): row for row in self.messages if row["channel"] == channel}
        return {
            end: row for end, row in sorted(rows.items()) if any(row.get(k) is not None for k in ("total", "level"))
        }


class MemoryConnection:
    """Stands in for one agent's `Connection`, and hands its messages straight to the consumers."""

    def __init__(self, consumers, clock):
        self.connected = Signal()
        self._consumers = consumers
        self._subscriptions = []
        self._was_up = False

    @property
    def is_connected(self):
        return self._consumers.is_broker_up

    def run(self):
        """Notice the broker's coming and going. Unlike the real job, this does not last for a session."""
        if self.is_connected and not self._was_up:
            self.connected.emit()
        self._was_up = self.is_connected
        return 1.0

    def receive(self, topic, payload):
        message = MQTTMessage(topic=topic.encode())
        message.payload = payload
        for wanted, handler in self._subscriptions:
            if topic_matches_sub(wanted, topic):
                handler(message)

    def subscribe(self, topic, qos, handler, stored_under=(), never_replayed=()):
        self._subscriptions.append((topic, handler))

    def prevent_replay(self, topic):
        """This broker replays nothing."""

    def await_round_trip(self):
        """Nothing is ever on its way."""

    def await_sent(self, topic):
        """Nothing is ever queued."""

    def gets_through(self):
        return True

    def retain(self, topic, payload, *, must_verify=False):
        self._consumers.retained[topic] = payload
        self.send(topic, payload)

    def clear(self, topic):
        self._consumers.retained.pop(topic, None)

    def resend(self):
        for topic, payload in list(self._consumers.retained.items()):
            self.send(topic, payload)

    def send(self, topic, payload):
        self.offer(topic, payload)

    def offer(self, topic, payload, abandon=None):
        if self.is_connected:
            self._consumers.take(topic, payload)
        else:
            self._was_up = False
        return self.is_connected

    deliver = offer

    def close(self):
        self._subscriptions.clear()
