"""What waits to be sent in one session, in order.

A retained topic goes through the queue until the broker has taken it, and again now and then, to notice a change of
mind. In between, its values go straight to the socket at QoS 0.
"""

import threading
import time
from dataclasses import dataclass, field

from agent.delivery import Undelivered, Unheard
from agent.mqtt.refusals import Refusals
from agent.mqtt.sender import Sender

_TRUST_WHEN_TAKEN, _TRUST_WHEN_UNHEARD = 30.0, 5.0
_MOST_WAITING = 5000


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
