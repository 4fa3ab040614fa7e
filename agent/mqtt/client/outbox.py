"""The queue of what waits to be sent in one session.

A retained topic goes through the queue until the broker has taken it, and again now and then, to notice a change of
mind. In between the topic is trusted, and its values go straight to the socket at QoS 0.
"""

import threading
from dataclasses import dataclass, field

from agent.clock import Clock
from agent.errors import Undelivered, Unheard
from agent.mqtt.client.refusals import Refusals
from agent.mqtt.client.sender import Sender

_TRUST_WHEN_TAKEN, _TRUST_WHEN_UNHEARD = 30.0, 5.0  # seconds
_MOST_WAITING = 5000


@dataclass(eq=False)
class Message:
    """A queued message. Its `is_answered` stays unset if the session ends first."""

    topic: str
    payload: bytes
    is_retained: bool = False
    failure: Undelivered | None = None
    is_answered: threading.Event = field(default_factory=threading.Event)


class Outbox:
    """Takes messages from any thread. One thread sends them in order, and a retained topic only at its latest value."""

    def __init__(self, sender: Sender, refusals: Refusals, clock: Clock) -> None:
        self.session = sender.session
        self._sender = sender
        self._refusals = refusals
        self._clock = clock
        self._lock = threading.Lock()
        self._wake_up = threading.Event()
        self._queue: dict[Message, None] = {}
        self._latest: dict[str, bytes] = {}  # of the retained topics that are in the queue
        self._trusted_until: dict[str, float] = {}
        self.session.on_end.connect(self._wake_up.set)

    def retain(self, topic: str, payload: bytes, *, must_verify: bool = False) -> None:
        with self._lock:
            self._retain(topic, payload, must_verify)

    def post(self, message: Message) -> None:
        with self._lock:
            self._enqueue(message)

    def post_unless_full(self, topic: str, payload: bytes) -> None:
        """Queue a message that nobody waits for. A flood of them is cut short."""
        if len(self._queue) < _MOST_WAITING:
            self.post(Message(topic, payload))

    def waiting_on(self, topic: str) -> Message | None:
        """The first message of a topic that is still in the queue."""
        with self._lock:
            return next((message for message in self._queue if message.topic == topic), None)

    def send_next(self, timeout: float) -> None:
        """Send the first message, or else wait for one or for the session's end. Raise ConnectionLost."""
        if not self._queue:
            self._clock.wait(self._wake_up, timeout)
            self._wake_up.clear()
            return
        with self._lock:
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

    def _enqueue(self, message: Message) -> None:
        self._queue[message] = None
        self._wake_up.set()

    def _retain(self, topic: str, payload: bytes, must_verify: bool) -> None:
        if not must_verify and self._is_trusted(topic) and len(topic) + len(payload) <= self._sender.harmless_size:
            self.session.publish(topic, payload, retain=True)
            return
        if topic not in self._latest:
            self._enqueue(Message(topic, payload, is_retained=True))
        self._latest[topic] = payload
        self._trusted_until.pop(topic, None)

    def _is_trusted(self, topic: str) -> bool:
        """Whether the topic may skip the queue. Trust lasts while others wait, so that no reading stands in line."""
        until = self._trusted_until.get(topic)
        return until is not None and (bool(self._queue) or self._clock.monotonic() < until)

    def _settle(self, topic: str, sent: bytes, failure: Undelivered | None) -> None:
        """Trust a retained topic unless it was refused, and send any value that has come meanwhile."""
        if failure is None:
            self._trusted_until[topic] = self._clock.monotonic() + _TRUST_WHEN_TAKEN
        elif isinstance(failure, Unheard):
            self._trusted_until[topic] = self._clock.monotonic() + _TRUST_WHEN_UNHEARD
        if (latest := self._latest.pop(topic)) != sent:
            self._retain(topic, latest, must_verify=False)
