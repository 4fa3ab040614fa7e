"""Tries all that the agent needs of a broker, in ways that no subscriber can mistake for news."""

import contextlib
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

from agent.clock import Clock
from agent.errors import Undelivered
from agent.mqtt.client.connect import connect_as_visitor
from agent.mqtt.client.sender import Limits, Sender, judge
from agent.mqtt.client.session import ConnectionLost
from agent.mqtt.client.subscriptions import CommandsUntried, try_commands
from agent.mqtt.topics import AGENT, TRIAL, Topics
from agent.settings import MqttSettings

_ECHO_GRACE = 0.3
_HANG_UPS_TO_LEARN = 4


class Need(NamedTuple):
    """A topic that the agent publishes to, and a harmless message for where the topic itself cannot be asked about."""

    topic: str
    stand_in: str
    payload: bytes = b"{}"
    is_alike: bool = True  # whether an access list is likely to treat the two topics the same


class BrokerCheck:
    """A visitor that gathers the `refusals` that would hinder the agent, and `remarks` on lesser flaws."""

    def __init__(self, settings: MqttSettings) -> None:
        self._settings = settings
        self._topics = Topics(settings.base_topic)
        self._limits = Limits(Clock())
        self._sender = Sender(connect_as_visitor(settings), self._limits)
        self._unreleased = 0  # publishes at QoS 2 that this session has left open
        self._open_topic: str | None = None  # one that can be written and read, and that nobody heeds
        self._holds_back = False  # whether the broker keeps those from subscribers
        self.capabilities = self._sender.session.capabilities
        self.refusals: list[str] = []
        self.remarks = self.capabilities.shortcomings()

    def close(self) -> None:
        self._sender.session.close()

    def subscribe(self, topic: str) -> None:
        if failure := self._attempt(lambda: self._sender.subscribe(topic, 0)):
            self.refusals.append(str(failure))

    def receive_commands(self) -> None:
        """Try whether commands arrive. Call this before `publish`, as it shows how that can be tried."""
        if failure := self._attempt(lambda: try_commands(self._sender, self._topics)):
            (self.remarks if isinstance(failure, CommandsUntried) else self.refusals).append(str(failure))
        else:
            self._open_topic = topic = self._topics.command(AGENT, TRIAL)
            self._holds_back = self.capabilities.most_unreleased > 0 and not self._passes_on_unreleased(topic)

    def publish(self, needs: Iterable[Need]) -> None:
        """Try topics of one kind, up to the first refusal."""
        request = self._ask_permission if self._holds_back else self._send_stand_in
        for need in needs:
            if failure := self._attempt(partial(request, need)):
                if self._holds_back or need.is_alike:
                    self.refusals.append(str(failure))
                else:
                    self.remarks.append(f"{need.topic} may be refused, as a topic beside it is: {failure}")
                return

    def fit(self, topic: str, size: int) -> None:
        """Try the size of a message that cannot be split, by sending as many blanks to the open topic."""
        open_topic = self._open_topic
        if size > self.capabilities.largest_packet or (
            open_topic and self._attempt(lambda: self._sender.send(open_topic, b"{}".ljust(size)))
        ):
            self.refusals.append(
                f"the message on {topic} has {size} bytes, which is too large for the broker. "
                "Raise its max_packet_size or message_size_limit"
            )

    def _send_stand_in(self, need: Need) -> None:
        self._sender.send(need.stand_in, need.payload)

    def _ask_permission(self, need: Need) -> None:
        self._unreleased += 1
        judge(self._sender.session.ask_permission(need.topic, need.payload), f"publish to {need.topic}")

    def _passes_on_unreleased(self, topic: str) -> bool:
        """Whether subscribers get a publish at QoS 2 before its release. If so, no real topic may be asked about."""
        session, payload = self._sender.session, b'{"released":false}'
        with contextlib.suppress(ConnectionLost), session.expecting(topic, payload) as echo:
            session.subscribe(topic, 0)
            self._unreleased += 1
            return session.ask_permission(topic, payload).is_failure or session.await_message(echo, _ECHO_GRACE)
        return True

    def _attempt(self, request: Callable[[], None]) -> Undelivered | None:
        """Make a request, again after each hang-up. Return its failure, if any."""
        for _ in range(_HANG_UPS_TO_LEARN):
            if self._sender.session.ended.is_set() or self._unreleased >= max(self.capabilities.most_unreleased, 1):
                self.close()
                self._sender, self._unreleased = Sender(connect_as_visitor(self._settings), self._limits), 0
            try:
                request()
            except ConnectionLost:
                continue
            except Undelivered as failure:
                return failure
            return None
        raise ConnectionLost
