"""Keeps Home Assistant's devices in step with the configuration.

Home Assistant forgets an entity only when it sees it removed, and misses a removal made while it is down.
So all that was ever announced is remembered, and the removals are repeated until its next start.
"""

import json
import logging
import re
import threading
from collections.abc import Iterable
from typing import Any

from paho.mqtt.client import MQTTMessage

from agent import NAME
from agent.homeassistant.discovery import Config, config_topic, describe_agent, describe_meter, device_ids
from agent.homeassistant.places import Places
from agent.mqtt.client.connection import Connection
from agent.mqtt.states import former_topics
from agent.mqtt.topics import AGENT, ONLINE, Topics
from agent.polling.meter import Meter
from agent.polling.plant import Plant
from agent.util.files import StateFile
from agent.util.signal import Signal
from agent.util.strict_json import encode

log = logging.getLogger(__name__)

SETTLE = 1.0  # seconds for the broker or Home Assistant to work through what it was sent
_AFTER_BIRTH = 3.0


class DiscoveryPublisher:
    """Announces devices at once. Its job, `run`, makes the removals, which need pauses."""

    def __init__(self, plant: Plant, connection: Connection, state_file: StateFile, stopping: threading.Event) -> None:
        settings = plant.settings
        self._plant = plant
        self._connection = connection
        self._state_file = state_file
        self._stopping = stopping
        self._agent_topic = Topics(settings.mqtt.base_topic).availability(AGENT)
        self._devices = device_ids(settings)
        # By device, the topics of a meter's former id that are yet to be cleared.
        self._former_topics = {self._devices[m.id]: former_topics(settings, m.info) for m in plant.meters.values()}
        self._lock = threading.Lock()
        self.has_work: Signal[[]] = Signal()
        self._has_restarted = False
        self._described: dict[str, object] = {}  # by meter, the facts that its last announcement was made from
        # These are discovery messages as JSON text, which takes a fraction of the memory.
        self._current: dict[str, str] = {}  # by device
        self._ever: dict[str, str] = {}  # by device, with every entity that it has had
        self._removed: set[str] = set()  # those whose leftovers were removed since Home Assistant's start

        Places(settings).save()
        for device, text in state_file.read().items():
            self._remember(device, str(text))

    def announce_all(self) -> None:
        self._announce(self._devices[AGENT], describe_agent(self._plant))
        for meter in self._plant.meters.values():
            self.announce_meter(meter)

    def run(self) -> None:
        """Remove what has left the configuration, and remember all that was ever announced."""
        has_restarted, self._has_restarted = self._has_restarted, False
        if has_restarted:
            self._removed.clear()
            self._plant.clock.wait(self._stopping, _AFTER_BIRTH)
        if self._connection.is_connected:
            self._remove_leftovers(forget=has_restarted)
            self._clear_former_topics()
        with self._lock:
            ever = dict(self._ever)
        self._state_file.write(ever)

    def announce_meter(self, meter: Meter) -> None:
        """Announce a meter once it is known what it is, and again when that changes."""
        facts = (meter.device.nameplate, meter.driver.weights)
        if meter.device.nameplate is not None and facts != self._described.get(meter.id):
            with meter.troubles.boundary("discovery"):
                self._announce(self._devices[meter.id], describe_meter(self._plant, meter))
                self._described[meter.id] = facts

    def note_config(self, message: MQTTMessage) -> None:
        """Remember a discovery message that the broker has kept from before this connection."""
        if message.retain:
            self._remember(message.topic.split("/")[-2], message.payload.decode(errors="replace"))

    def note_birth(self, message: MQTTMessage) -> None:
        """Send everything again when Home Assistant has started."""
        if message.payload == ONLINE and not message.retain:
            self._connection.resend()
            self._has_restarted = True
            self.has_work.emit()

    def _announce(self, device: str, config: Config) -> None:
        payload = encode(config)
        with self._lock:
            self._current[device] = text = payload.decode()
            self._connection.retain(self._topic(device), payload)
        self._remember(device, text)
        self.has_work.emit()

    def _remember(self, device: str, text: str) -> None:
        if (config := self._own_config(text)) is None:
            return
        with self._lock:
            known = _components(ever := self._ever.get(device))
            is_renamed = ever and text == self._current.get(device) and self._owners(text) != self._owners(ever)
            if is_renamed or config["components"].keys() - known.keys():
                config["components"] = {**known, **config["components"]}
                self._ever[device] = encode(config).decode()
                self.has_work.emit()

    def _own_config(self, text: str) -> Config | None:
        """Parse a discovery message of this agent's. Return None for anything else."""
        try:
            config = json.loads(text)
            if config["origin"]["name"] == NAME and config["availability"][0]["topic"] == self._agent_topic:
                entities = {key: c for key, c in config["components"].items() if "unique_id" in c and c["platform"]}
                return {**config, "components": entities}
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            pass
        return None

    def _remove_leftovers(self, *, forget: bool) -> None:
        """Announce the entities that have left once more, then remove them, and then clear their topics."""
        with self._lock:
            leftovers = {
                device: text
                for device, text in self._ever.items()
                if text not in self._removed and self._has_leftovers(device, text)
            }
        if not leftovers:
            return
        for device, text in leftovers.items():  # Home Assistant only removes what it has loaded since its start.
            self._connection.send(self._topic(device), text.encode())
        self._settle(leftovers)
        for device, text in leftovers.items():
            self._remove(device, json.loads(text))
        self._settle(leftovers)
        with self._lock:
            self._removed.update(leftovers.values())
            for device, text in leftovers.items():
                if current := self._current.get(device):
                    self._connection.retain(self._topic(device), current.encode())
                # Only now, as an entity that still exists would fail on the empty payload.
                for topic in self._unused_topics(text, current):
                    self._connection.clear(topic)
                if forget and current:
                    self._ever[device] = current
                elif forget:
                    del self._ever[device]

    def _unused_topics(self, old: str, current: str | None) -> set[str]:
        """The topics that only a device's old message names. A meter that has moved to another device keeps its own."""
        topics = self._own_topics(old) - self._own_topics(current)
        return {topic for topic in topics if current or self._owner(topic) not in self._devices}

    def _clear_former_topics(self) -> None:
        """Clear the topics of renamed meters' former ids, once their entities listen to the new ones."""
        if moved := [device for device, topics in self._former_topics.items() if topics and device in self._current]:
            self._settle(moved)
        for device in moved:
            for topic in self._former_topics.pop(device):
                self._connection.clear(topic)

    def _settle(self, devices: Iterable[str]) -> None:
        """Give Home Assistant time for the devices' last messages, from the moment when those have left the queue."""
        for device in devices:
            self._connection.await_sent(self._topic(device))
        self._plant.clock.wait(self._stopping, SETTLE)

    def _has_leftovers(self, device: str, text: str) -> bool:
        if device not in self._current:
            return device not in self._devices.values()  # A configured meter has yet to say what it is.
        return bool(_components(text).keys() - _components(self._current[device]).keys())

    def _remove(self, device: str, old: Config) -> None:
        current: Config = json.loads(self._current.get(device, "{}"))
        gone = {key: c for key, c in old["components"].items() if key not in current.get("components", ())}
        if current:
            current["components"].update({key: {"platform": c["platform"]} for key, c in gone.items()})
            self._connection.retain(self._topic(device), encode(current))
        else:
            self._connection.clear(self._topic(device))
        log.info("removed %d entities of %s from Home Assistant, as they left the configuration", len(gone), device)

    def _own_topics(self, text: str | None) -> set[str]:
        """The retained topics that a discovery message names, whoever may have edited it."""
        base = self._plant.settings.mqtt.base_topic
        config: Config = json.loads(text or "{}")
        entries = [*config.get("availability", ()), *config.get("components", {}).values()]
        named = {str(entry.get("state_topic", entry.get("topic"))) for entry in entries if isinstance(entry, dict)}
        return {topic for topic in named if re.fullmatch(rf"{re.escape(base)}(/[\w-]+)+", topic)}

    def _owners(self, text: str) -> set[str]:
        return set(map(self._owner, self._own_topics(text)))

    def _owner(self, topic: str) -> str:
        return topic.removeprefix(f"{self._plant.settings.mqtt.base_topic}/").partition("/")[0]

    def _topic(self, device: str) -> str:
        return config_topic(self._plant.settings, device)


def _components(text: str | None) -> dict[str, Any]:
    return dict(json.loads(text)["components"]) if text else {}
