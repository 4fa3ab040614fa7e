"""What follows when the broker refuses a message: one line in the log, and a pause before the next try."""

import logging
from typing import NamedTuple

from agent.clock import Clock
from agent.errors import TooLarge, Undelivered, Unheard
from agent.mqtt.topics import Topics
from agent.util.log_once import LogOnce

log = logging.getLogger(__name__)

_SHORTEST_PAUSE, _LONGEST_PAUSE = 3.0, 300.0
_MOST_NOTICES = 1000  # Each meter's discovery message may need one.
_CONSEQUENCES = {
    "history": "Hours are kept, and are sent once they get through",
    "incidents": "Incidents are kept, and are sent once they get through",
    "responses": "Until then commands may seem to get no answer",
    "discovery": "Until then Home Assistant may lack the device",
    "live": "Until then readings and availability may be missing",
}


class _Pause(NamedTuple):
    refused_since: float
    retry_at: float


class RetrySchedule:
    """The topics that the broker refuses, and when each is worth another try.

    The longer a refusal has lasted, the less likely it is to end now. So a pause is a quarter of that time, however
    many messages were refused in it.
    """

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._pauses: dict[str, _Pause] = {}

    def __contains__(self, topic: str) -> bool:
        return topic in self._pauses

    def __len__(self) -> int:
        return len(self._pauses)

    def pause(self, topic: str) -> None:
        now = self._clock.monotonic()
        since = self._pauses[topic].refused_since if topic in self._pauses else now
        seconds = min(max((now - since) / 4, _SHORTEST_PAUSE), _LONGEST_PAUSE)
        self._pauses[topic] = _Pause(since, now + seconds)

    def forget(self, topic: str) -> None:
        self._pauses.pop(topic, None)

    def is_paused(self, topic: str) -> bool:
        return topic in self._pauses and self._clock.monotonic() < self._pauses[topic].retry_at

    def due(self) -> list[str]:
        """The refused topics whose pause is over."""
        return [topic for topic in self._pauses if not self.is_paused(topic)]


class Refusals:
    """Logs each kind of refusal once, and knows which retained topics to send again. It outlives the sessions."""

    def __init__(self, topics: Topics, clock: Clock) -> None:
        self.gets_through = False  # whether any message under the base topic is known to
        self.notices = LogOnce(log, _MOST_NOTICES)  # for the broker's shortcomings, whose end goes unnoticed
        self._topics = topics
        self._logged: dict[str, str] = {}  # by kind, the topic that was logged for all of its kind
        self._retained = RetrySchedule(clock)
        self._is_only_unheard: dict[str, bool] = {}  # by retained topic, about its last failure

    @property
    def has_retries(self) -> bool:
        """Whether any retained topic is refused."""
        return len(self._retained) > 0

    def note_success(self, topic: str) -> None:
        kind = self._kind(topic)
        if kind != "discovery":
            self.gets_through = True
        self._retained.forget(topic)
        if self._logged.get(kind) == topic:
            del self._logged[kind]
            log.info("the broker takes messages on %s again", topic)

    def note_failure(self, topic: str, failure: Undelivered, *, is_retained: bool) -> None:
        kind = self._kind(topic)
        if is_retained:
            self._retained.pause(topic)
            self._is_only_unheard[topic] = isinstance(failure, Unheard)
        if isinstance(failure, TooLarge) and is_retained:
            self.notices.report(f"{failure}. {_CONSEQUENCES[kind]}", key=topic)
        elif isinstance(failure, TooLarge):
            self.notices.report(f"{failure}. Until then rows are sent in smaller messages", key=kind)
        elif kind not in self._logged:
            self._logged[kind] = topic
            log.warning("%s. %s", failure, _CONSEQUENCES[kind])

    def due(self) -> list[str]:
        """The retained topics to send again now.

        An agent that hears nothing at all may only be forbidden to read, and would repeat itself for ever.
        """
        return [topic for topic in self._retained.due() if self.gets_through or not self._is_only_unheard[topic]]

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
