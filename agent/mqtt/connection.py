"""Stays connected to the broker, and keeps its retained topics at their latest values."""

import logging
import threading
import time
from collections.abc import Callable

from paho.mqtt.client import MQTTMessage, topic_matches_sub

from agent.config.schema import MqttSettings
from agent.mqtt.session import BrokerUnavailable, Session, client_id
from agent.mqtt.topics import AGENT, OFFLINE, ONLINE, Topics
from agent.notices import Trouble

log = logging.getLogger(__name__)

_FIRST_BACKOFF, _LONGEST_BACKOFF = 0.5, 8.0
_BRIEF_SESSION = 20.0
_FLAPS_TO_WARN = 3


class Connection:
    def __init__(self, settings: MqttSettings) -> None:
        self._settings = settings
        self._availability = Topics(settings.base_topic).availability(AGENT)
        self._subscriptions: dict[str, tuple[int, Callable[[MQTTMessage], None]]] = {}
        self._retained: dict[str, bytes] = {}
        # Orders a resend against newer values.
        self._lock = threading.Lock()
        self._session: Session | None = None
        self._closing = threading.Event()
        self._trouble = Trouble(log)
        self.on_connect: list[Callable[[], None]] = []

    @property
    def is_connected(self) -> bool:
        return self._session is not None

    def subscribe(self, topic: str, qos: int, handler: Callable[[MQTTMessage], None]) -> None:
        """Before `run`. Handlers run on the network thread, and must be quick."""
        self._subscriptions[topic] = (qos, handler)

    def retain(self, topic: str, payload: bytes) -> None:
        with self._lock:
            self._retained[topic] = payload
            if self._session:
                self._session.publish(topic, payload, retain=True)

    def clear(self, topic: str) -> None:
        """Removes a retained message, if there is a connection. It is not repeated."""
        with self._lock:
            self._retained.pop(topic, None)
            if self._session:
                self._session.publish(topic, b"", retain=True)

    def resend(self) -> None:
        with self._lock:
            if self._session:
                # The agent comes online last, when no topic holds an earlier run's value any more.
                for topic, payload in [*self._retained.items(), (self._availability, ONLINE)]:
                    self._session.publish(topic, payload, retain=True)

    def send(self, topic: str, payload: bytes) -> None:
        """Once, if there is a connection."""
        if session := self._session:
            session.publish(topic, payload, qos=1)

    def deliver(self, topic: str, payload: bytes, abandon: threading.Event) -> bool:
        """Sends until the broker has acknowledged it, across reconnects."""
        while True:
            if session := self._session:
                receipt = session.publish(topic, payload, qos=1)
                try:
                    while not (receipt.is_published() or session.ended.is_set() or abandon.is_set()):
                        receipt.wait_for_publish(0.2)
                    if receipt.is_published():
                        return True
                except (RuntimeError, ValueError):
                    pass  # paho's way of saying that the connection is gone or its queue is full
            if abandon.wait(0.2):
                return False

    def run(self) -> None:
        backoff, flaps, has_named_flapping = _FIRST_BACKOFF, 0, False
        name, broker = client_id(self._settings), f"{self._settings.host}:{self._settings.port}"
        while not self._closing.is_set():
            try:
                session = Session(self._settings, name, self._route, will=(self._availability, OFFLINE))
            except BrokerUnavailable as failure:
                self._trouble.report(str(failure))
                backoff, flaps = min(2 * backoff, _LONGEST_BACKOFF), 0
            else:
                if flaps < _FLAPS_TO_WARN:
                    self._trouble.clear("the broker is back")
                    log.info("connected to the broker at %s", broker)
                is_brief = self._serve(session) < _BRIEF_SESSION
                flaps = flaps + 1 if is_brief else 0
                backoff = _FIRST_BACKOFF if flaps <= _FLAPS_TO_WARN else _LONGEST_BACKOFF / 2
                if self._closing.is_set():
                    return
                if flaps < _FLAPS_TO_WARN:
                    log.warning("lost the connection to the broker at %s", broker)
                elif not has_named_flapping:
                    has_named_flapping = True
                    log.error(
                        'the broker keeps dropping the connection. Most likely another agent uses the client id "%s": '
                        "give each agent its own mqtt.base_topic and mqtt.client_id",
                        name,
                    )
            self._closing.wait(backoff)

    def close(self) -> None:
        self._closing.set()
        with self._lock:
            session, self._session = self._session, None
        if session:
            try:  # a clean disconnect sends no will
                session.publish(self._availability, OFFLINE, qos=1, retain=True).wait_for_publish(1.0)
            except (RuntimeError, ValueError):
                log.debug("the connection was gone already, so the will stands in")
            session.close()

    def _serve(self, session: Session) -> float:
        """Returns how long the session lasted."""
        began = time.monotonic()
        session.subscribe({topic: qos for topic, (qos, _) in self._subscriptions.items()})
        with self._lock:
            self._session = None if self._closing.is_set() else session
        self.resend()
        for listener in self.on_connect:
            listener()
        session.ended.wait()
        with self._lock:
            self._session = None
        session.close()
        return time.monotonic() - began

    def _route(self, message: MQTTMessage) -> None:
        for topic, (_, handler) in self._subscriptions.items():
            if topic_matches_sub(topic, message.topic):
                handler(message)
