"""Logs each kind of refusal once, and knows which retained topics are worth another try."""

import logging
import time

from agent.delivery import TooLarge, Undelivered, Unheard, retry_pause
from agent.mqtt.topics import Topics

log = logging.getLogger(__name__)

_CONSEQUENCES = {
    "history": "Hours are kept, and are sent once they get through",
    "incidents": "Incidents are kept, and are sent once they get through",
    "responses": "Until then commands may seem to get no answer",
    "discovery": "Until then Home Assistant may lack the device",
    "live": "Until then readings and availability may be missing",
}


class Refusals:
    def __init__(self, topics: Topics) -> None:
        self.gets_through = False  # whether any message under the base topic is known to
        self._topics = topics
        self._said: set[str] = set()
        self._named: dict[str, str] = {}  # by kind, the topic that was logged for all of its kind
        self._retries: dict[str, tuple[float, float, bool]] = {}  # since when, when next, and whether only unheard

    def say_once(self, message: str, level: int = logging.WARNING, *, subject: str | None = None) -> None:
        if (subject or message) not in self._said:
            self._said.add(subject or message)
            log.log(level, "%s", message)

    def note_success(self, topic: str) -> None:
        kind = self._kind(topic)
        self.gets_through |= kind != "discovery"
        self._retries.pop(topic, None)
        if self._named.get(kind) == topic:
            del self._named[kind]
            log.info("the broker takes messages on %s again", topic)

    def note_failure(self, topic: str, failure: Undelivered, *, is_retained: bool) -> None:
        kind, now = self._kind(topic), time.monotonic()
        if is_retained:
            since = self._retries.get(topic, (now,))[0]
            self._retries[topic] = (since, now + retry_pause(now - since), isinstance(failure, Unheard))
        if isinstance(failure, TooLarge) and is_retained:
            self.say_once(f"{failure}. {_CONSEQUENCES[kind]}", subject=topic)
        elif isinstance(failure, TooLarge):
            self.say_once(f"{failure}. Until then rows are sent in smaller messages", subject=kind)
        elif kind not in self._named:
            self._named[kind] = topic
            log.warning("%s. %s", failure, _CONSEQUENCES[kind])

    def due(self) -> list[str]:
        """A user who hears nothing at all may just be unable to read, and would repeat itself for ever."""
        now = time.monotonic()
        return [
            topic
            for topic, (_, at, is_unheard) in self._retries.items()
            if at < now and (self.gets_through or not is_unheard)
        ]

    def _kind(self, topic: str) -> str:
        match topic.removeprefix(f"{self._topics.base}/").split("/"):
            case [_, "history"]:
                return "history"
            case [_, "incident" | "incidents"]:
                return "incidents"
            case [_, "response", _]:
                return "responses"
            case [*_, "device", _, "config"]:
                return "discovery"
        return "live"
