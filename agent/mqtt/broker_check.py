"""Tries all that the agent needs of a broker, in ways that no subscriber can mistake for news."""

import contextlib
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

from agent.errors import Undelivered
from agent.mqtt.client.connect import connect_as_visitor
from agent.mqtt.client.sender import Limits, Sender, judge
from agent.mqtt.client.session import ConnectionLost
from agent.mqtt.client.subscriptions import CommandsUntried, try_commands
from agent.mqtt.topics import AGENT, TRIAL, Topics
from agent.settings import MqttSettings

_ECHO_TIMEOUT = 0.3
_HANG_UPS_TO_LEARN = 4


class Need(NamedTuple):
    """A topic that the agent publishes to, and a harmless message for where the topic itself cannot be asked about."""

    topic: str
    stand_in: str
    payload: bytes = b"{}"
    is_alike: bool = True  # whether an access list is likely to treat the two topics the same


class BrokerCheck:
    def __init__(self, settings: MqttSettings) -> None:
        self._settings = settings
        self._topics = Topics(settings.base_topic)
        self._limits = Limits()
        self._sender = Sender(connect_as_visitor(settings), self._limits)
        self._unreleased = 0
        self._open_topic: str | None = None  # one that can be written and read, and that nobody heeds
        self._holds_back = False
        self.capabilities = self._sender.session.capabilities
        self.refusals: list[str] = []
        self.remarks = self.capabilities.shortcomings()

    def close(self) -> None:
        self._sender.session.close()

    def subscribe(self, topic: str) -> None:
        if failure := self._attempt(lambda: self._sender.subscribe(topic, 0)):
            self.refusals.append(str(failure))

    def receive_commands(self) -> None:
        """Comes before `publish`, as it shows how that can be tried."""
        if failure := self._attempt(lambda: try_commands(self._sender, self._topics)):
            (self.remarks if isinstance(failure, CommandsUntried) else self.refusals).append(str(failure))
        else:
            self._open_topic = self._topics.command(AGENT, TRIAL)
            self._holds_back = self.capabilities.most_unreleased > 0 and not self._passes_on_unreleased(
                self._open_topic
            )

    def publish(self, needs: Iterable[Need]) -> None:
        """Needs of one kind, of which the first refusal is enough."""
        for need in needs:
            if failure := self._attempt(partial(self._ask_leave if self._holds_back else self._send_stand_in, need)):
                if self._holds_back or need.is_alike:
                    self.refusals.append(str(failure))
                else:
                    self.remarks.append(f"{need.topic} may be refused, as a topic beside it is: {failure}")
                return

    def fit(self, topic: str, size: int) -> None:
        """A message that cannot be made smaller. Blanks of its size are sent to the open topic."""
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

    def _ask_leave(self, need: Need) -> None:
        self._unreleased += 1
        judge(self._sender.session.ask_leave(need.topic, need.payload), f"publish to {need.topic}")

    def _passes_on_unreleased(self, topic: str) -> bool:
        """MQTT lets a broker do so, and then no real topic may be asked about."""
        session, payload = self._sender.session, b'{"released":false}'
        with contextlib.suppress(ConnectionLost), session.expecting(topic, payload) as echo:
            session.subscribe(topic, 0)
            self._unreleased += 1
            return session.ask_leave(topic, payload).is_failure or echo.wait(_ECHO_TIMEOUT)
        return True

    def _attempt(self, request: Callable[[], None]) -> Undelivered | None:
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
