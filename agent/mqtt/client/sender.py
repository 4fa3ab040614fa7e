"""Makes one request of the broker at a time, and finds out what became of it.

With MQTT 5 the acknowledgement tells. Otherwise the sender listens for its own message. As nothing else is on its way
that has not got through before, a hang-up points to its cause, and no broker's receive maximum is exceeded.
"""

import contextlib
import time
from collections.abc import Iterator

from paho.mqtt.reasoncodes import ReasonCode

from agent.clock import Clock
from agent.errors import Refused, TooLarge, Unheard
from agent.mqtt.client.session import TOO_LARGE, ConnectionLost, Session
from agent.mqtt.topics import is_publishable

_SMALL = 400  # bytes of a packet; no limit on size is thought to be lower
_UNLIMITED = 2**28
_HEADER = 10  # bytes of a packet besides its topic and payload, at most
_FIRST_MEMORY, _LONGEST_MEMORY = 60.0, 3600.0
_ECHO_GRACE, _ECHO_GRACE_WHEN_DEAF = 1.0, 0.02
_MOST_REMEMBERED = 2000
_LISTENING = "listen for its own messages"
_ALLOW = "Allow that in the broker's access list"


class Limits:
    """The limits that the broker does not state, but has shown by refusing a message or by hanging up on it.

    They are forgotten after a while, in case they were lifted. Each while is longer, as a new try may cost a reconnect.
    """

    def __init__(self, clock: Clock) -> None:
        self.largest_taken = _SMALL
        self.smallest_refused = _UNLIMITED
        self.barred: set[str] = set()  # requests that the broker hangs up on
        self._clock = clock
        self._suspect: str | None = None
        self._memory = _FIRST_MEMORY
        self._forget_at: float | None = None

    @property
    def safe_size(self) -> int:
        """The largest size for a message that can be split, and so need not try its luck."""
        return max(self.largest_taken, self.smallest_refused // 2)

    def note_answer(self, request: str) -> None:
        if request == self._suspect:
            self._suspect = None

    def note_too_large(self, size: int) -> None:
        self.smallest_refused = min(self.smallest_refused, size)
        self._remember()

    def note_hang_up(self, request: str, size: int = 0) -> None:
        """Blame a request if the broker hangs up on it twice in a row. Once may be chance."""
        if request != self._suspect:
            self._suspect = request
        elif size > self.largest_taken:
            self.note_too_large(size)
        else:
            self.barred.add(request)
            self._remember()

    def forget_if_due(self) -> None:
        if self._forget_at is not None and self._clock.monotonic() > self._forget_at:
            self.forget()
            self._memory = min(4 * self._memory, _LONGEST_MEMORY)

    def forget(self) -> None:
        self.smallest_refused, self._forget_at = _UNLIMITED, None
        self.barred.clear()

    def _remember(self) -> None:
        self._forget_at = self._clock.monotonic() + self._memory


class Sender:
    """Makes the requests of one session, and keeps them within the broker's limits."""

    def __init__(self, session: Session, limits: Limits) -> None:
        self.session = session
        self.harmless_size = _SMALL - _HEADER  # of topic and payload
        self._limits = limits
        self._heard_on: set[str] = set()
        self._echo_grace = _ECHO_GRACE
        limits.largest_taken = _SMALL  # The broker may have been set up anew.

    def subscribe(self, topic: str, qos: int, *, only_new: bool = False) -> None:
        with self._watching(request := f"subscribe to {topic}"):
            answer = self.session.subscribe_to_new(topic) if only_new else self.session.subscribe(topic, qos)
        judge(answer, request)

    def send(self, topic: str, payload: bytes, *, retain: bool = False, must_hear: bool = False) -> None:
        """Publish a message, and make sure that the broker passes it on. Raise Undelivered or ConnectionLost."""
        if not is_publishable(topic):
            raise Refused(f"MQTT does not allow the topic {topic[:100]!r}, which is too long or has a wildcard")
        limits, size = self._limits, len(topic.encode()) + len(payload) + _HEADER
        limits.forget_if_due()
        largest = limits.smallest_refused - 1 if retain else limits.safe_size  # A retained message cannot be split.
        if size > min(largest, self.session.capabilities.largest_packet):
            raise self._too_large(topic, size)
        if self.session.capabilities.names_refusals and not must_hear:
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
        """Publish a small message without listening for it. Raise Undelivered or ConnectionLost."""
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
        """Publish a message, and return whether it was heard."""
        if not self._listen_on(topic):
            self._publish(topic, payload, retain, size)
            return False
        began = time.monotonic()
        try:
            with self.session.expecting(topic, payload) as echo:
                self._publish(topic, payload, retain, size)
                is_heard = self.session.await_message(echo, self._echo_grace + time.monotonic() - began)
        finally:
            self.session.unsubscribe(topic)
        self._echo_grace = _ECHO_GRACE if is_heard else _ECHO_GRACE_WHEN_DEAF
        if is_heard and len(self._heard_on) < _MOST_REMEMBERED:
            self._heard_on.add(topic)
        return is_heard

    def _listen_on(self, topic: str) -> bool:
        with contextlib.suppress(Refused), self._watching(_LISTENING):
            return not self.session.subscribe(topic, 0).is_failure
        return False

    @contextlib.contextmanager
    def _watching(self, request: str, size: int = 0) -> Iterator[None]:
        """Guard a request: refuse it if it is barred, and note whether the broker hangs up on it."""
        if self.session.ended.is_set():
            raise ConnectionLost
        if request in self._limits.barred:
            raise Refused(f"the broker hangs up when this user tries to {request}. {_ALLOW}")
        try:
            yield
        except ConnectionLost:
            if self.session.disconnect_reason not in ("Session taken over", "Server shutting down"):
                self._limits.note_hang_up(request, size)
            raise
        self._limits.note_answer(request)

    def _too_large(self, topic: str, size: int) -> TooLarge:
        stated = self.session.capabilities.largest_packet
        limit = f"over its limit of {stated}" if size > stated else "too many for it"
        return TooLarge(
            f"a message on {topic} is too large for the broker: {size} bytes are {limit}. "
            "Raise its max_packet_size or message_size_limit"
        )


def judge(answer: ReasonCode, request: str) -> None:
    """Raise Refused if the broker's answer is a failure."""
    if answer.is_failure:
        cure = _ALLOW if answer in ("Not authorized", "Unspecified error") else "Its log says more"
        raise Refused(f"the broker refuses to let this user {request} ({str(answer).lower()}). {cure}")
