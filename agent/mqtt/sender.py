"""Makes one request of the broker at a time, and finds out what became of it.

With MQTT 5 the acknowledgement tells. Otherwise the sender listens for its own message. As nothing else is on its way
that has not got through before, a hang-up points to its cause, and no broker's receive maximum is exceeded.
"""

import contextlib
import time
from collections.abc import Iterator

from paho.mqtt.reasoncodes import ReasonCode

from agent.delivery import Refused, TooLarge, Unheard
from agent.mqtt.limits import SMALL, Limits
from agent.mqtt.paho_client import TOO_LARGE
from agent.mqtt.session import ConnectionLost, Session
from agent.mqtt.topics import is_publishable

_HEADER = 10  # bytes of a packet besides its topic and payload, at most
_ECHO_PATIENCE, _PATIENCE_WHEN_DEAF = 1.0, 0.05
_MOST_REMEMBERED = 2000
_LISTENING = "listen for its own messages"
_ALLOW = "Allow that in the broker's access list"


class Sender:
    def __init__(self, session: Session, limits: Limits) -> None:
        self.session = session
        self.harmless_size = SMALL - _HEADER  # of topic and payload
        self._limits = limits
        self._heard_on: set[str] = set()
        self._echo_patience = _ECHO_PATIENCE
        limits.largest_taken = SMALL  # the broker may have been set up anew

    def subscribe(self, topic: str, qos: int, *, only_new: bool = False) -> None:
        with self._watching(request := f"subscribe to {topic}"):
            answer = self.session.subscribe_to_new(topic) if only_new else self.session.subscribe(topic, qos)
        judge(answer, request)

    def send(self, topic: str, payload: bytes, *, retain: bool = False, must_hear: bool = False) -> None:
        """Returns if the broker has passed it on. Raises Undelivered or ConnectionLost."""
        if not is_publishable(topic):
            raise Refused(f"MQTT does not allow the topic {topic[:100]!r}, which is too long or has a wildcard")
        limits, size = self._limits, len(topic.encode()) + len(payload) + _HEADER
        limits.forget_if_due()
        if size > min(self.session.terms.largest_packet, limits.smallest_refused - 1 if retain else limits.safe_size):
            raise self._too_large(topic, size)
        if self.session.terms.names_refusals and not must_hear:
            self._publish(topic, payload, retain, size)
        elif not self._comes_back(topic, payload, retain, size):
            if topic in self._heard_on and size > limits.largest_taken:
                limits.note_too_large(size)
                raise self._too_large(topic, size)
            limit = f", or takes no message of {size} bytes" if size > limits.largest_taken else ""
            raise Unheard(
                f"the agent's own message on {topic} does not come back: the broker denies this user writing or "
                f"reading there{limit}. Allow both (readwrite) in its access list"
            )
        limits.largest_taken = max(limits.largest_taken, size)

    def send_unchecked(self, topic: str, payload: bytes) -> None:
        """Sends a small message without listening for it. Raises Undelivered or ConnectionLost."""
        self._publish(topic, payload, False, len(topic.encode()) + len(payload) + _HEADER)

    def _publish(self, topic: str, payload: bytes, retain: bool, size: int) -> None:
        with self._watching(request := f"publish to {topic}", size):
            answer = self.session.confirm(topic, payload, retain=retain)
        if answer == TOO_LARGE:
            self._limits.note_too_large(size)
            raise self._too_large(topic, size)
        judge(answer, request)
        self.harmless_size = max(self.harmless_size, size - _HEADER)

    def _comes_back(self, topic: str, payload: bytes, retain: bool, size: int) -> bool:
        if not self._listen_on(topic):
            self._publish(topic, payload, retain, size)
            return False
        began = time.monotonic()
        try:
            with self.session.expecting(topic, payload) as echo:
                self._publish(topic, payload, retain, size)
                is_heard = echo.wait(self._echo_patience + time.monotonic() - began)
        finally:
            self.session.unsubscribe(topic)
        self._echo_patience = _ECHO_PATIENCE if is_heard else _PATIENCE_WHEN_DEAF
        if is_heard and len(self._heard_on) < _MOST_REMEMBERED:
            self._heard_on.add(topic)
        return is_heard

    def _listen_on(self, topic: str) -> bool:
        with contextlib.suppress(Refused), self._watching(_LISTENING):
            return not self.session.subscribe(topic, 0).is_failure
        return False

    @contextlib.contextmanager
    def _watching(self, request: str, size: int = 0) -> Iterator[None]:
        if self.session.ended.is_set():
            raise ConnectionLost
        if request in self._limits.barred:
            raise Refused(f"the broker hangs up when this user tries to {request}. {_ALLOW}")
        try:
            yield
        except ConnectionLost:
            if self.session.farewell not in ("Session taken over", "Server shutting down"):
                self._limits.note_hang_up(request, size)
            raise
        self._limits.note_answer(request)

    def _too_large(self, topic: str, size: int) -> TooLarge:
        stated = self.session.terms.largest_packet
        limit = f"over its limit of {stated}" if size > stated else "too many for it"
        return TooLarge(
            f"a message on {topic} is too large for the broker: {size} bytes are {limit}. "
            "Raise its max_packet_size or message_size_limit"
        )


def judge(answer: ReasonCode, request: str) -> None:
    if answer.is_failure:
        cure = _ALLOW if answer in ("Not authorized", "Unspecified error") else "Its log says more"
        raise Refused(f"the broker refuses to let this user {request} ({str(answer).lower()}). {cure}")
