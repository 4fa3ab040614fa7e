"""Publishes what must not be lost: hours, incidents and responses.

A message that is too large is halved until it fits, and a refused topic gets a pause. What is still unsent stays with
the callers, who each have a store of their own.
"""

import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from agent.clock import Clock
from agent.errors import TooLarge, Undelivered, Unheard
from agent.mqtt.client.connection import Connection
from agent.mqtt.client.refusals import RetrySchedule
from agent.mqtt.client.session import ConnectionLost
from agent.util.strict_json import encode

Response = dict[str, Any]


class Delivery(NamedTuple):
    """What became of a message that the broker did not refuse."""

    rows: int
    # On MQTT 3.1.1 a message that does not come back was either dropped, or delivered through a write-only access list.
    is_confirmed: bool


class Publisher:
    """Sends messages and waits for the broker's verdict. Several jobs may share it, each with its own topics."""

    def __init__(self, connection: Connection, clock: Clock) -> None:
        self.retries = RetrySchedule(clock)
        self._connection = connection

    def gets_through(self) -> bool:
        """Whether any of the agent's messages is known to have reached subscribers."""
        return self._connection.gets_through()

    def offer(self, topic: str, message: object) -> None:
        """Make one attempt to send a message. Raise ConnectionLost, or pause the topic and raise Undelivered."""
        self._offer(topic, 1, lambda _: message)

    def offer_rows(self, topic: str, rows: Sequence[object]) -> Delivery:
        """Send as many of the first rows as fit into one message. It fails as `offer` does."""
        return self._offer(topic, len(rows), lambda count: {"rows": rows[:count]})

    def respond(self, topic: str, response: Response, abandon: threading.Event) -> Response:
        """Send a response, across reconnects. Return the last message as it was sent, or raise Undelivered.

        Rows that do not fit go ahead in partial responses. No topic is paused, as each request wants its answer.
        """
        while rest := self._respond_with_what_fits(topic, response, abandon):
            response = rest
        return response

    def _offer(self, topic: str, rows: int, message_with: Callable[[int], object]) -> Delivery:
        def send(count: int) -> None:
            if not self._connection.offer(topic, encode(message_with(count))):
                raise ConnectionLost

        try:
            sent = _halve_until_it_fits(rows, send)
        except Undelivered:
            self.retries.pause(topic)
            raise
        if sent.is_confirmed:
            self.retries.forget(topic)
        return sent

    def _respond_with_what_fits(self, topic: str, response: Response, abandon: threading.Event) -> Response | None:
        """Send the response or its first rows. Return what is left of it, if anything."""
        data = response.get("data", {})
        rows = data.get("rows", ())
        # A final response's other fields count as one more row, as they can go out alone.
        whole = len(rows) if response["status"] == "partial" else len(rows) + 1

        def send(count: int) -> None:
            part = {"status": "partial", "data": {"rows": rows[:count], "progress": data.get("progress", 1.0)}}
            self._connection.deliver(topic, encode(response if count == whole else response | part), abandon)

        sent = _halve_until_it_fits(whole, send)
        return None if sent.rows == whole else response | {"data": data | {"rows": rows[sent.rows :]}}


def _halve_until_it_fits(rows: int, send: Callable[[int], None]) -> Delivery:
    """Send this many rows, or half of them, or a quarter. Raise TooLarge if a single one does not fit."""
    while True:
        try:
            send(rows)
        except Unheard:
            return Delivery(rows, is_confirmed=False)
        except TooLarge:
            if rows <= 1:
                raise
            rows //= 2
        else:
            return Delivery(rows, is_confirmed=True)
