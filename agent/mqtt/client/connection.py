"""Stays connected to the broker, and keeps its retained topics at their latest values.

Says why the connection was lost, and names no suspect without evidence.
"""

import contextlib
import logging
import threading
import time
from collections.abc import Sequence

from agent.clock import Clock
from agent.mqtt.client.connect import Handler, broker_name, client_id, connect_as_agent, connect_as_visitor
from agent.mqtt.client.outbox import Message, Outbox
from agent.mqtt.client.refusals import Refusals
from agent.mqtt.client.sender import Limits, Sender
from agent.mqtt.client.session import BrokerUnavailable, ConnectionLost, Session
from agent.mqtt.client.subscriptions import Subscription, Subscriptions
from agent.mqtt.topics import AGENT, CLEARED, OFFLINE, ONLINE, Topics
from agent.settings import MqttSettings
from agent.util.log_once import LogOnce
from agent.util.signal import Signal

log = logging.getLogger(__name__)

_FIRST_BACKOFF, _FLAPPING_BACKOFF, _LONGEST_BACKOFF = 0.5, 4.0, 8.0
_QUICK_RETRIES = 5  # enough to learn a limit from hang-ups
_UPKEEP = 0.5
_OFFLINE_TIMEOUT = 1.5


_BRIEF_SESSION = 20.0
_FLAPS_TO_WARN = 3
_SAME_MOMENT = 0.5


class Connection:
    def __init__(self, settings: MqttSettings, clock: Clock) -> None:
        self.clock = clock
        topics = Topics(settings.base_topic)
        self._settings = settings
        self._availability = topics.availability(AGENT)
        self._limits = Limits()
        self._losses = DisconnectLog(settings)
        self._refusals = Refusals(topics, clock)
        self._subscriptions = Subscriptions(topics, self._refusals)
        self._retained: dict[str, bytes] = {}
        # Orders a resend against newer values.
        self._lock = threading.Lock()
        self._outbox: Outbox | None = None
        self._session: Session | None = None  # the latest, which may have ended
        self._closing = threading.Event()
        self.connected: Signal[[]] = Signal()

    @property
    def is_connected(self) -> bool:
        return self._outbox is not None

    def gets_through(self) -> bool:
        """Whether any message of the agent's is known to have."""
        return self._refusals.gets_through

    def subscribe(
        self,
        topic: str,
        qos: int,
        handler: Handler,
        stored_under: Sequence[str] = (),
        never_replayed: Sequence[str] = (),
    ) -> None:
        """Before `run`. Handlers run on the network thread, and must be quick."""
        self._subscriptions.wanted.append(Subscription(topic, qos, handler, stored_under, never_replayed))

    def prevent_replay(self, topic: str) -> None:
        """Replaces the topic's last message at once, ahead of all that waits to be sent. A handler may call it."""
        if self._session and self._subscriptions.may_clear:
            self._session.publish(topic, CLEARED)

    def await_round_trip(self) -> None:
        """Returns when the broker has read all that was written to it, or the session has ended."""
        if self._session:
            self._session.is_responsive()

    def retain(self, topic: str, payload: bytes, *, must_verify: bool = False) -> None:
        """`must_verify` is for a value that no later one would make up for."""
        with self._lock:
            self._retained[topic] = payload
            if self._outbox:
                self._outbox.retain(topic, payload, must_verify=must_verify)

    def clear(self, topic: str) -> None:
        """Removes a retained message, if there is a connection. It is not repeated."""
        with self._lock:
            self._retained.pop(topic, None)
            if self._outbox:
                self._outbox.retain(topic, b"")

    def resend(self) -> None:
        with self._lock:
            if self._outbox:
                for topic, payload in self._retained.items():
                    self._outbox.retain(topic, payload)
                # The agent comes online last, when no topic holds an earlier run's value any more.
                self._outbox.retain(self._availability, ONLINE, must_verify=True)

    def send(self, topic: str, payload: bytes) -> None:
        """Once, if there is a connection."""
        if outbox := self._outbox:
            outbox.post_unless_full(topic, payload)

    def deliver(self, topic: str, payload: bytes, abandon: threading.Event) -> bool:
        """Sends until the broker has answered, across reconnects. Raises Undelivered. False if it was abandoned."""
        while not self.offer(topic, payload, abandon):
            if abandon.wait(0.2):
                return False
        return True

    def offer(self, topic: str, payload: bytes, abandon: threading.Event | None = None) -> bool:
        """One attempt. Raises Undelivered. False if there is no connection, or it ends before the broker answers."""
        if (outbox := self._outbox) is None:
            return False
        outbox.post(message := Message(topic, payload))
        while not (message.is_answered.wait(0.2) or outbox.session.ended.is_set() or (abandon and abandon.is_set())):
            pass
        if message.failure:
            raise message.failure
        return message.is_answered.is_set()

    def run(self) -> None:
        backoff = _FIRST_BACKOFF
        while not self._closing.is_set():
            try:
                session = connect_as_agent(self._settings, self._subscriptions.route)
            except BrokerUnavailable as failure:
                self._losses.note_outage(failure)
                self._limits.forget()
                backoff = min(2 * backoff, _LONGEST_BACKOFF)
            else:
                self._losses.note_connection()
                was_idle = self._serve(session)
                if self._closing.is_set():
                    return
                if was_idle:  # most likely the broker has restarted, perhaps with other limits
                    self._limits.forget()
                self._losses.note_loss(session, was_idle=was_idle)
                backoff = _FLAPPING_BACKOFF if self._losses.flaps > _QUICK_RETRIES else _FIRST_BACKOFF
            self._closing.wait(backoff)

    def close(self) -> None:
        self._closing.set()
        with self._lock:
            outbox, self._outbox = self._outbox, None
        if outbox:
            outbox.post(offline := Message(self._availability, OFFLINE, is_retained=True))
            if offline.is_answered.wait(_OFFLINE_TIMEOUT):
                outbox.session.close()
            else:
                outbox.session.drop()

    def _serve(self, session: Session) -> bool:
        """Returns when the session has ended, and whether no request was awaiting its answer then."""
        self._session = session
        sender = Sender(session, self._limits)
        for shortcoming in session.capabilities.shortcomings():
            self._refusals.notices.report(shortcoming)
        try:
            if session.is_responsive():  # or a link that drops at any request would be blamed on the first
                self._subscriptions.begin(sender)
                self._send_until_ended(sender, Outbox(sender, self._refusals, self.clock))
        except ConnectionLost:
            return False
        finally:
            with self._lock:
                self._outbox = None
            session.close()
        return True

    def _send_until_ended(self, sender: Sender, outbox: Outbox) -> None:
        with self._lock:
            if self._closing.is_set():
                return
            self._outbox = outbox
        self.resend()
        self.connected.emit()
        began = upkeep_at = time.monotonic()
        while not outbox.session.ended.is_set():
            outbox.send_next(_UPKEEP)
            if (now := time.monotonic()) > upkeep_at:
                upkeep_at = now + _UPKEEP
                self._losses.note_age(now - began)
                self._subscriptions.retry_if_due(sender)
                self._retry_refused()

    def _retry_refused(self) -> None:
        with self._lock:
            for topic in self._refusals.due():
                payload = ONLINE if topic == self._availability else self._retained.get(topic, b"")
                if self._outbox:
                    self._outbox.retain(topic, payload, must_verify=True)


class DisconnectLog:
    def __init__(self, settings: MqttSettings) -> None:
        self._settings = settings
        self._broker = broker_name(settings)
        self._outage = LogOnce(log)
        self._cause = LogOnce(log)
        self.flaps = 0  # brief sessions in a row
        self._bystander: Session | None = None

    @property
    def _is_flapping(self) -> bool:
        return self.flaps >= _FLAPS_TO_WARN

    def note_outage(self, failure: BrokerUnavailable) -> None:
        self._outage.report(str(failure))
        self.flaps = 0

    def note_connection(self) -> None:
        if not self._is_flapping:
            self._outage.clear("the broker is back")
            log.info("connected to %s", self._broker)

    def note_age(self, seconds: float) -> None:
        if seconds > _BRIEF_SESSION:
            self.flaps = 0
            self._cause.clear("the connection to the broker holds again")
            self._dismiss_bystander()

    def note_loss(self, session: Session, *, was_idle: bool) -> None:
        """One in mid-request is the sender's to explain."""
        self.flaps += 1
        bystander = self._bystander
        is_alone_hit = bystander and not bystander.ended.wait(_SAME_MOMENT) and bystander.is_responsive()
        self._dismiss_bystander()
        if session.disconnect_reason == "Session taken over" or (
            was_idle and is_alone_hit and session.disconnect_reason is None
        ):
            self._cause.report(
                f'another agent uses the client id "{client_id(self._settings)}", so the broker drops the connection. '
                "Give each agent its own mqtt.base_topic and mqtt.client_id"
            )
        elif session.disconnect_reason is not None:
            self._cause.report(f"{self._broker} ended the connection: {session.disconnect_reason}. Its log says more")
        elif not self._is_flapping:
            log.warning("lost the connection to %s", self._broker)
        elif was_idle and self.flaps > _FLAPS_TO_WARN and self._cause.message is None:
            self._cause.report(
                f"the connection to {self._broker} keeps dropping, with no reason given. "
                "See the broker's log, and check the network and any proxy on the way"
            )
        if was_idle and self.flaps >= _FLAPS_TO_WARN - 1 and self._cause.message is None:
            # Not every broker names a takeover. It is one if a connection under another id outlives the agent's.
            with contextlib.suppress(BrokerUnavailable):
                self._bystander = connect_as_visitor(self._settings)

    def _dismiss_bystander(self) -> None:
        if self._bystander:
            self._bystander.close()
            self._bystander = None
