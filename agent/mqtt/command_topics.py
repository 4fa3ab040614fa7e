"""Commands from MQTT.

ioBroker's broker replays each topic's last message after a subscription and after a connect, and it looks like a new
one. So the command that writes to a meter never stays its topic's last message: the agent replaces it before it
subscribes, and as soon as one arrives.
"""

import contextlib
import logging
import threading
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial

from paho.mqtt.client import MQTTMessage

from agent.commands.context import Data
from agent.commands.dispatcher import Dispatcher, response
from agent.commands.requests import parse_payload
from agent.errors import BadRequest, Unheard
from agent.mqtt.client.connection import Connection
from agent.mqtt.client.subscriptions import is_stored
from agent.mqtt.topics import AGENT, ANNOUNCE, CLEARED, TRIAL, Topics, is_publishable
from agent.util.log_once import LogOnce
from agent.util.strict_json import encode

log = logging.getLogger(__name__)

_WRITE = "set_clock"


@dataclass(frozen=True)
class _Subscriber:
    connection: Connection
    topic: str

    def tell(self, response: Data) -> None:
        self.connection.send(self.topic, encode(response))

    def deliver(self, response: Data, abandon: threading.Event) -> None:
        with contextlib.suppress(Unheard):  # it may well have arrived
            self.connection.deliver(self.topic, encode(response), abandon)


class _Writes:
    """Runs a write once, though a replay of it was on its way before its topic was cleared.

    The dispatcher knows a repeat by its id. Without one, a copy of an unfinished request shares its outcome.
    """

    def __init__(self, dispatcher: Dispatcher) -> None:
        self._dispatcher = dispatcher
        self._lock = threading.Lock()
        self._copies: dict[tuple[str, bytes], int] = {}  # of each unfinished request, by meter and payload

    def submit(self, meter_id: str, payload: bytes, subscriber: _Subscriber) -> None:
        if _has_id(payload):
            self._dispatcher.submit(meter_id, _WRITE, payload, subscriber)
            return
        request = (meter_id, payload)
        with self._lock:
            copies = self._copies[request] = self._copies.get(request, -1) + 1
            if copies:
                subscriber.tell(response(None, "accepted"))
                return
        self._dispatcher.submit(meter_id, _WRITE, payload, _Sharers(subscriber, partial(self._finish, request)))

    def _finish(self, request: tuple[str, bytes]) -> int:
        with self._lock:
            return self._copies.pop(request)


class _Sharers:
    """The senders of one request and of its copies, who each get the final response."""

    def __init__(self, subscriber: _Subscriber, finish: Callable[[], int]) -> None:
        """`finish` ends the taking of copies, and returns how many there were."""
        self._subscriber = subscriber
        self._finish: Callable[[], int] | None = finish

    def tell(self, response: Data) -> None:
        if response["status"] != "accepted":
            self._answer_copies(response)
        self._subscriber.tell(response)

    def deliver(self, response: Data, abandon: threading.Event) -> None:
        self._subscriber.connection.await_round_trip()  # From here on, the same payload cannot be a replay.
        self._answer_copies(response)
        self._subscriber.deliver(response, abandon)

    def _answer_copies(self, final: Data) -> None:
        finish, self._finish = self._finish, None  # An error follows a final response that the broker refuses.
        for _ in range(finish() if finish else 0):
            self._subscriber.tell(final)


def accept_commands(connection: Connection, topics: Topics, meter_ids: Collection[str], dispatcher: Dispatcher) -> None:
    retained = LogOnce(log)
    writes = _Writes(dispatcher)

    def on_command(message: MQTTMessage) -> None:
        meter_id, _, name = message.topic.split("/")[-3:]
        if message.payload == CLEARED or not is_publishable(topics.response(meter_id, name)):
            return
        if is_stored(message):
            retained.report(
                f"ignored the retained command on {message.topic!r}, which would run at every start. "
                "Send commands without the retain flag"
            )
        elif (meter_id, name) == (AGENT, ANNOUNCE):
            connection.resend()
        elif (meter_id, name) != (AGENT, TRIAL) and not _clears_a_stored_one(message):
            responder = _Subscriber(connection, topics.response(meter_id, name))
            if name == _WRITE:
                connection.prevent_replay(topics.command(meter_id, name))
                writes.submit(meter_id, bytes(message.payload), responder)
            else:
                dispatcher.submit(meter_id, name, bytes(message.payload), responder)

    each_meters = [topics.command(meter_id, "+") for meter_id in meter_ids]
    each_write = [topics.command(meter_id, _WRITE) for meter_id in meter_ids]
    connection.subscribe(topics.command("+", "+"), 1, on_command, stored_under=each_meters, never_replayed=each_write)


def _has_id(payload: bytes) -> bool:
    try:
        return parse_payload(payload)[0] is not None
    except BadRequest:
        return False


def _clears_a_stored_one(message: MQTTMessage) -> bool:
    """Only MQTT 5 shows the flag that tells this from an empty request."""
    return message.retain and not message.payload
