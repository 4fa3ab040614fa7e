"""The agent's lasting connection to the broker, across sessions."""

import contextlib
import logging
import threading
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
from agent.util.backoff import Backoff
from agent.util.log_once import LogOnce
from agent.util.signal import Signal

log = logging.getLogger(__name__)

_FIRST_RETRY, _FLAPPING_RETRY, _LONGEST_RETRY = 0.5, 4.0, 8.0
_QUICK_RETRIES = 5  # enough to learn a limit from hang-ups
_UPKEEP, _IDLE_UPKEEP = 0.5, 60.0  # seconds between looks at what is to be tried again, if there is any and if not
_LOOK_UP = 0.2  # seconds between a waiting caller's looks at whether to give up
_OFFLINE_TIMEOUT = 1.5

_BRIEF_SESSION = 20.0
_FLAPS_TO_WARN = 3
_SAME_MOMENT = 0.5


class Connection:
    """Stays connected to the broker, and keeps its retained topics at their latest values. `run` is its job."""

    def __init__(self, settings: MqttSettings, clock: Clock) -> None:
        self._clock = clock
        topics = Topics(settings.base_topic)
        self._settings = settings
        self._availability = topics.availability(AGENT)
        self._limits = Limits(clock)
        self._losses = DisconnectLog(settings)
        self._refusals = Refusals(topics, clock)
        self._subscriptions = Subscriptions(topics, self._refusals.notices, clock)
        self._backoff = Backoff(clock, _FIRST_RETRY, _LONGEST_RETRY)
        self._retained: dict[str, bytes] = {}
        self._lock = threading.Lock()  # orders a resend against newer values
        self._outbox: Outbox | None = None
        self._session: Session | None = None  # the latest, which may have ended
        self._closing = threading.Event()
        self.connected: Signal[[]] = Signal()

    @property
    def is_connected(self) -> bool:
        return self._outbox is not None

    def gets_through(self) -> bool:
        """Whether any of the agent's messages is known to have reached subscribers."""
        return self._refusals.gets_through

    def subscribe(
        self,
        topic: str,
        qos: int,
        handler: Handler,
        stored_under: Sequence[str] = (),
        never_replayed: Sequence[str] = (),
    ) -> None:
        """Add a subscription, before the first `run`. Its handler runs on the network thread, and must be quick."""
        self._subscriptions.wanted.append(Subscription(topic, qos, handler, stored_under, never_replayed))

    def prevent_replay(self, topic: str) -> None:
        """Replace the topic's last message at once, ahead of all that waits to be sent. A handler may call this."""
        if self._session and self._subscriptions.may_clear:
            self._session.publish(topic, CLEARED)

    def await_round_trip(self) -> None:
        """Wait until the broker has read all that was written to it, or the session has ended."""
        if self._session:
            self._session.is_responsive()

    def await_sent(self, topic: str) -> None:
        """Wait until no message of a topic is queued, so that the next value cannot take the last one's place."""
        outbox = self._outbox
        while outbox and (message := outbox.waiting_on(topic)):
            if not _await_answer(message, outbox.session):
                return

    def retain(self, topic: str, payload: bytes, *, must_verify: bool = False) -> None:
        """Keep a topic at this value. `must_verify` is for a value that no later one would make up for."""
        with self._lock:
            self._retained[topic] = payload
            if self._outbox:
                self._outbox.retain(topic, payload, must_verify=must_verify)

    def clear(self, topic: str) -> None:
        """Remove a retained message, if there is a connection. No later session repeats the removal."""
        with self._lock:
            self._retained.pop(topic, None)
            if self._outbox:
                self._outbox.retain(topic, b"")

    def resend(self) -> None:
        """Send every retained topic again."""
        with self._lock:
            if self._outbox:
                for topic, payload in self._retained.items():
                    self._outbox.retain(topic, payload)
                # The agent comes online last, when no topic holds an earlier run's value any more.
                self._outbox.retain(self._availability, ONLINE, must_verify=True)

    def send(self, topic: str, payload: bytes) -> None:
        """Send a message once, if there is a connection, and wait for nothing."""
        if outbox := self._outbox:
            outbox.post_unless_full(topic, payload)

    def deliver(self, topic: str, payload: bytes, abandon: threading.Event) -> bool:
        """Send until the broker has answered, across reconnects. Return False if abandoned, or raise Undelivered."""
        while not self.offer(topic, payload, abandon):
            if abandon.wait(_LOOK_UP):
                return False
        return True

    def offer(self, topic: str, payload: bytes, abandon: threading.Event | None = None) -> bool:
        """Send once, and await the answer. Return False if the broker is or goes away, or raise Undelivered."""
        if (outbox := self._outbox) is None:
            return False
        outbox.post(message := Message(topic, payload))
        is_answered = _await_answer(message, outbox.session, abandon)
        if message.failure:
            raise message.failure
        return is_answered

    def run(self) -> float | None:
        """Connect, and serve one session to its end. Return the seconds until the next is to begin."""
        try:
            session = connect_as_agent(self._settings, self._subscriptions.route)
        except BrokerUnavailable as failure:
            self._losses.note_outage(failure)
            self._limits.forget()
            return self._backoff.fail()
        self._losses.note_connection()
        self._backoff.reset()
        was_idle = self._serve(session)
        if self._closing.is_set():
            return None
        if was_idle:  # Most likely the broker has restarted, perhaps with other limits.
            self._limits.forget()
        self._losses.note_loss(session, was_idle=was_idle)
        return _FLAPPING_RETRY if self._losses.flaps > _QUICK_RETRIES else self._backoff.fail()

    def close(self) -> None:
        """Say "offline", or leave that to the will if the broker is slow to answer."""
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
        """Work until the session ends. Return True if no request was awaiting its answer then."""
        self._session = session
        sender = Sender(session, self._limits)
        for shortcoming in session.capabilities.shortcomings():
            self._refusals.notices.report(shortcoming)
        try:
            if session.is_responsive():  # Else a link that drops at any request would be blamed on the first.
                self._subscriptions.begin(sender)
                self._send_until_ended(sender, Outbox(sender, self._refusals, self._clock))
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
        began = upkeep_at = self._clock.monotonic()
        while not outbox.session.ended.is_set():
            if (now := self._clock.monotonic()) >= upkeep_at:
                upkeep_at = now + _UPKEEP
                self._losses.note_age(now - began)
                self._subscriptions.retry_if_due(sender)
                self._retry_refused()
            needs_upkeep = self._losses.is_watching or self._subscriptions.missing or self._refusals.has_retries
            outbox.send_next(_UPKEEP if needs_upkeep else _IDLE_UPKEEP)

    def _retry_refused(self) -> None:
        with self._lock:
            for topic in self._refusals.due():
                payload = ONLINE if topic == self._availability else self._retained.get(topic, b"")
                if self._outbox:
                    self._outbox.retain(topic, payload, must_verify=True)


def _await_answer(message: Message, session: Session, abandon: threading.Event | None = None) -> bool:
    """Wait for the broker's answer to a queued message. Return False if the session ends or the caller gives up."""
    while not message.is_answered.wait(_LOOK_UP):
        if session.ended.is_set() or (abandon and abandon.is_set()):
            return message.is_answered.is_set()
    return True


class DisconnectLog:
    """Logs why the connection was lost, and names no suspect without evidence."""

    def __init__(self, settings: MqttSettings) -> None:
        self._settings = settings
        self._broker = broker_name(settings)
        self._outage = LogOnce(log)
        self._cause = LogOnce(log)
        self.flaps = 0  # brief sessions in a row
        # Not every broker names a takeover. It is one if this connection, under another id, outlives the agent's.
        self._bystander: Session | None = None

    @property
    def is_watching(self) -> bool:
        """Whether it matters how long this session lasts."""
        return self.flaps > 0 or self._cause.message is not None or self._bystander is not None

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
        """Explain the end of a session. One that ended in mid-request is the sender's to explain."""
        self.flaps += 1
        was_hit_alone = self._has_bystander_survived() and was_idle and session.disconnect_reason is None
        self._dismiss_bystander()
        if was_hit_alone or session.disconnect_reason == "Session taken over":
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
            with contextlib.suppress(BrokerUnavailable):
                self._bystander = connect_as_visitor(self._settings)

    def _has_bystander_survived(self) -> bool:
        bystander = self._bystander
        return bystander is not None and not bystander.ended.wait(_SAME_MOMENT) and bystander.is_responsive()

    def _dismiss_bystander(self) -> None:
        if self._bystander:
            self._bystander.close()
            self._bystander = None
