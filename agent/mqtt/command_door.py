"""Commands from MQTT."""

import logging
import threading
from dataclasses import dataclass

from paho.mqtt.client import MQTTMessage

from agent.commands.context import Data
from agent.commands.dispatcher import Dispatcher
from agent.mqtt.connection import Connection
from agent.mqtt.topics import Topics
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
        self.connection.deliver(self.topic, encode(response), abandon)


def accept_commands(connection: Connection, topics: Topics, dispatcher: Dispatcher) -> None:
    retained = Trouble(log)

    def on_command(message: MQTTMessage) -> None:
        if message.retain:
            retained.report(
                f"ignored the retained command on {message.topic!r}, which would run at every start. "
                "Send commands without the retain flag"
            )
            return
        meter_id, _, name = message.topic.split("/")[-3:]
        dispatcher.submit(
            meter_id, name, bytes(message.payload), _Subscriber(connection, topics.response(meter_id, name))
        )

    connection.subscribe(topics.command("+", "+"), 1, on_command)
