"""Commands from MQTT."""

import contextlib
import logging
import threading
from collections.abc import Iterable
from dataclasses import dataclass

from paho.mqtt.client import MQTTMessage

from agent.commands.context import Data
from agent.commands.dispatcher import Dispatcher
from agent.delivery import Unheard
from agent.mqtt.connection import Connection
from agent.mqtt.subscriptions import is_stored
from agent.mqtt.topics import AGENT, ANNOUNCE, TRIAL, Topics, is_publishable
from agent.notices import Trouble
from agent.strict_json import encode

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Subscriber:
    connection: Connection
    topic: str

    def tell(self, response: Data) -> None:
        self.connection.send(self.topic, encode(response))

    def deliver(self, response: Data, abandon: threading.Event) -> None:
        with contextlib.suppress(Unheard):  # it may well have arrived
            self.connection.deliver(self.topic, encode(response), abandon)


def accept_commands(connection: Connection, topics: Topics, meter_ids: Iterable[str], dispatcher: Dispatcher) -> None:
    retained = Trouble(log)

    def on_command(message: MQTTMessage) -> None:
        meter_id, _, name = message.topic.split("/")[-3:]
        if not is_publishable(topics.response(meter_id, name)):
            return
        if is_stored(message):
            retained.report(
                f"ignored the retained command on {message.topic!r}, which would run at every start. "
                "Send commands without the retain flag"
            )
        elif (meter_id, name) == (AGENT, ANNOUNCE):
            connection.resend()
        elif (meter_id, name) != (AGENT, TRIAL) and not _clears_a_stored_one(message):
            caller = _Subscriber(connection, topics.response(meter_id, name))
            dispatcher.submit(meter_id, name, bytes(message.payload), caller)

    each_meters = [topics.command(meter_id, "+") for meter_id in meter_ids]
    connection.subscribe(topics.command("+", "+"), 1, on_command, stored_under=each_meters)


def _clears_a_stored_one(message: MQTTMessage) -> bool:
    """Only MQTT 5 shows the flag that tells this from an empty request."""
    return message.retain and not message.payload
