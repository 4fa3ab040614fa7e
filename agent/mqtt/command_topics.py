"""Takes commands from their topics to the dispatcher, and its responses back.

ioBroker's broker replays each topic's last message after a subscription and after a connect, and it looks like a new
one. So the command that writes to a meter never stays its topic's last message: the agent replaces it before it
subscribes, and as soon as one arrives.
"""

import logging
import threading
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial

from paho.mqtt.client import MQTTMessage

from agent.commands.context import Data
from agent.commands.dispatcher import Dispatcher, response
from agent.commands.requests import parse_payload
from agent.errors import BadRequest
from agent.mqtt.client.connection import Connection
from agent.mqtt.client.subscriptions import is_stored
from agent.mqtt.publisher import Publisher
from agent.mqtt.topics import AGENT, ANNOUNCE, CLEARED, TRIAL, Topics, is_publishable
from agent.util.log_once import LogOnce
from agent.util.strict_json import encode

log = logging.getLogger(__name__)

_WRITE = "set_clock"


class CommandTopics:
    """The handler of the subscription to commands."""

    def __init__(
        self,
        connection: Connection,
        publisher: Publisher,
        topics: Topics,
        meter_ids: Collection[str],
        dispatcher: Dispatcher,
    ) -> None:
        self.each_meter = [topics.command(meter_id, "+") for meter_id in meter_ids]
        self.each_write = [topics.command(meter_id, _WRITE) for meter_id in meter_ids]
        self._connection = connection
        self._publisher = publisher
        self._topics = topics
        self._dispatcher = dispatcher
        self._writes = _Writes(dispatcher)
        self._stored_log = LogOnce(log)

    def receive(self, message: MQTTMessage) -> None:
        meter_id, _, name = message.topic.split("/")[-3:]
        response_topic = self._topics.response(meter_id, name)
        if message.payload == CLEARED or not is_publishable(response_topic):
            return
        if is_stored(message):
            self._stored_log.report(
                f"ignored the retained command on {message.topic!r}, which would run at every start. "
                "Send commands without the retain flag"
            )
        elif (meter_id, name) == (AGENT, ANNOUNCE):
            self._connection.resend()
        elif (meter_id, name) != (AGENT, TRIAL) and not _clears_a_stored_one(message):
            responder = _TopicResponder(self._connection, self._publisher, response_topic)
            if name == _WRITE:
                self._connection.prevent_replay(self._topics.command(meter_id, name))
                self._writes.submit(meter_id, bytes(message.payload), responder)
            else:
                self._dispatcher.submit(meter_id, name, bytes(message.payload), responder)


@dataclass(frozen=True)
class _TopicResponder:
    """Sends one request's responses to its response topic."""

    connection: Connection
    publisher: Publisher
    topic: str

    def tell(self, response: Data) -> None:
        self.connection.send(self.topic, encode(response))

    def deliver(self, response: Data, abandon: threading.Event) -> Data:
        return self.publisher.respond(self.topic, response, abandon)


class _Writes:
    """Runs a write once, though a replay of it was on its way before its topic was cleared.

    The dispatcher knows a repeat by its id. Without one, a copy of an unfinished request shares its outcome.
    """

    def __init__(self, dispatcher: Dispatcher) -> None:
        self._dispatcher = dispatcher
        self._lock = threading.Lock()
        self._copies: dict[tuple[str, bytes], int] = {}  # of each unfinished request, by meter and payload

    def submit(self, meter_id: str, payload: bytes, responder: _TopicResponder) -> None:
        if _has_id(payload):
            self._dispatcher.submit(meter_id, _WRITE, payload, responder)
            return
        request = (meter_id, payload)
        with self._lock:
            if request in self._copies:
                self._copies[request] += 1
                responder.tell(response(None, "accepted"))
                return
            self._copies[request] = 0
        self._dispatcher.submit(meter_id, _WRITE, payload, _SharedResponder(responder, partial(self._finish, request)))

    def _finish(self, request: tuple[str, bytes]) -> int:
        with self._lock:
            return self._copies.pop(request)


class _SharedResponder:
    """Sends the final response once for a request, and once more for each of its copies."""

    def __init__(self, responder: _TopicResponder, finish: Callable[[], int]) -> None:
        """`finish` ends the taking of copies, and returns how many there were."""
        self._responder = responder
        self._finish: Callable[[], int] | None = finish

    def tell(self, response: Data) -> None:
        if response["status"] != "accepted":
            self._answer_copies(response)
        self._responder.tell(response)

    def deliver(self, response: Data, abandon: threading.Event) -> Data:
        self._responder.connection.await_round_trip()  # From here on, the same payload cannot be a replay.
        self._answer_copies(response)
        return self._responder.deliver(response, abandon)

    def _answer_copies(self, final: Data) -> None:
        finish, self._finish = self._finish, None  # An error follows a final response that the broker refuses.
        for _ in range(finish() if finish else 0):
            self._responder.tell(final)


def _has_id(payload: bytes) -> bool:
    try:
        return parse_payload(payload)[0] is not None
    except BadRequest:
        return False


def _clears_a_stored_one(message: MQTTMessage) -> bool:
    """Whether the message only removes a retained command. On MQTT 3.1.1 that looks like an empty request."""
    return message.retain and not message.payload
