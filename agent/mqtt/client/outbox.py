"""What waits to be sent in one session, in order.

A retained topic goes through the queue until the broker has taken it, and again now and then, to notice a change of
mind. In between, its values go straight to the socket at QoS 0.

Logs each kind of refusal once, and knows which retained topics are worth another try.
"""

import logging
import threading
import time
from dataclasses import dataclass, field

from agent.errors import TooLarge, Undelivered, Unheard, retry_pause
from agent.mqtt.client.sender import Sender
from agent.mqtt.topics import Topics

log = logging.getLogger(__name__)


_CONSEQUENCES = {
    "history": "Hours are kept, and are sent once they get through",
    "incidents": "Incidents are kept, and are sent once they get through",
    "responses": "Until then commands may seem to get no answer",
    "discovery": "Until then Home Assistant may lack the device",
    "live": "Until then readings and availability may be missing",
}

_TRUST_WHEN_TAKEN, _TRUST_WHEN_UNHEARD = 30.0, 5.0
_MOST_WAITING = 5000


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


@dataclass(eq=False)
class Message:
    topic: str
    payload: bytes
    is_retained: bool = False
    failure: Undelivered | None = None
    is_answered: threading.Event = field(default_factory=threading.Event)


class Outbox:
    def __init__(self, sender: Sender, refusals: Refusals) -> None:
        self.session = sender.session
        self._sender = sender
        self._refusals = refusals
        self._lock = threading.Lock()
        self._has_work = threading.Condition(self._lock)
        self._queue: dict[Message, None] = {}
        self._latest: dict[str, bytes] = {}  # of the retained topics that are in the queue
        self._trusted_until: dict[str, float] = {}

    def retain(self, topic: str, payload: bytes, *, must_verify: bool = False) -> None:
        with self._lock:
            self._retain(topic, payload, must_verify)

    def post(self, message: Message) -> None:
        """Its `is_answered` stays unset if the session ends first."""
        with self._lock:
            self._queue[message] = None
            self._has_work.notify()

    def tell(self, topic: str, payload: bytes) -> None:
        """Nobody waits for these, so a flood of them is cut short."""
        if len(self._queue) < _MOST_WAITING:
            self.post(Message(topic, payload))

    def send_next(self, timeout: float) -> None:
        """Raises ConnectionLost."""
        with self._lock:
            if not self._has_work.wait_for(lambda: self._queue, timeout):
                return
            message = next(iter(self._queue))
            topic, is_retained = message.topic, message.is_retained
            is_state = is_retained and topic in self._latest
            payload = self._latest[topic] if is_state else message.payload
        try:
            self._sender.send(topic, payload, retain=is_retained)
        except Undelivered as failure:
            message.failure = failure.with_traceback(None)
            self._refusals.note_failure(topic, failure, is_retained=is_retained)
        else:
            self._refusals.note_success(topic)
        with self._lock:
            if is_state:
                self._settle(topic, payload, message.failure)
            del self._queue[message]
        message.is_answered.set()

    def _retain(self, topic: str, payload: bytes, must_verify: bool) -> None:
        until = None if must_verify else self._trusted_until.get(topic)
        is_trusted = until is not None and (time.monotonic() < until or self._queue)  # a reading does not stand in line
        if is_trusted and len(topic) + len(payload) <= self._sender.harmless_size:
            self.session.publish(topic, payload, retain=True)
            return
        if topic not in self._latest:
            self._queue[Message(topic, payload, is_retained=True)] = None
            self._has_work.notify()
        self._latest[topic] = payload
        self._trusted_until.pop(topic, None)

    def _settle(self, topic: str, sent: bytes, failure: Undelivered | None) -> None:
        if failure is None or isinstance(failure, Unheard):
            self._trusted_until[topic] = time.monotonic() + (_TRUST_WHEN_UNHEARD if failure else _TRUST_WHEN_TAKEN)
        if (latest := self._latest.pop(topic)) != sent:
            self._retain(topic, latest, must_verify=False)
