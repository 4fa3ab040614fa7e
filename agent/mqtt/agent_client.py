"""The command line's way to a running agent."""

import contextlib
import json
import os
import queue
import threading
import time
from collections.abc import Callable
from typing import Any, Self

from paho.mqtt.client import MQTTMessage

from agent.errors import Failure
from agent.mqtt.client.connect import connect_as_visitor
from agent.mqtt.client.sender import judge
from agent.mqtt.client.session import ConnectionLost
from agent.mqtt.topics import AGENT, ANNOUNCE, ONLINE, Topics
from agent.settings import MqttSettings
from agent.util.strict_json import encode

_RETAINED_GRACE = 0.5
_ANNOUNCE_TIMEOUT = 15.0
_FIRST_RESPONSE_TIMEOUT = 90.0


class AgentClient:
    """Sends commands to the agent through its broker, as any subscriber could."""

    def __init__(self, settings: MqttSettings) -> None:
        self._topics = Topics(settings.base_topic)
        self._inbox: queue.Queue[MQTTMessage] = queue.Queue()
        self._arrivals: dict[str, threading.Event] = {}  # by the retained topics that were asked for
        self._session = connect_as_visitor(settings, self._receive)
        self._last_payload = b""
        self.agent_is_online = self._retained(self._topics.availability(AGENT)) == ONLINE

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._session.close()

    def ask(
        self, meter_id: str, name: str, body: dict[str, Any], take_part: Callable[[list[Any], float], None]
    ) -> dict[str, Any]:
        """Send a command. Return its final response's data, or raise its error."""
        session, request_id = self._session, f"cli-{os.urandom(6).hex()}"
        responses, commands = self._topics.response(meter_id, name), self._topics.command(meter_id, name)
        judge(session.subscribe(responses, 1), f"subscribe to {responses}")
        judge(session.confirm(commands, encode({**body, "id": request_id})), f"publish to {commands}")
        give_up: float | None = time.monotonic() + _FIRST_RESPONSE_TIMEOUT
        try:
            while True:
                match self._next_response(request_id, give_up):
                    case {"status": "ok", "data": dict(data)}:
                        return data
                    case {"status": "error", "error": {"code": code, "message": message}}:
                        failure = Failure(message)
                        failure.code = code
                        raise failure
                    case {"status": "partial", "data": {"rows": rows, "progress": progress}}:
                        take_part(rows, progress)
                    case {"status": "accepted"}:
                        give_up = None
        except KeyboardInterrupt:
            session.publish(self._topics.command(meter_id, "cancel"), encode({"target": request_id}))
            raise

    def warning_of(self, meter_id: str) -> str | None:
        """The warning in a meter's state, if there is one."""
        with contextlib.suppress(ValueError, LookupError, TypeError):
            warning = json.loads(self._retained(self._topics.state(meter_id)) or "")["warning"]
            return None if warning == "none" else str(warning)
        return None

    def _receive(self, message: MQTTMessage) -> None:
        self._inbox.put(message)
        if arrived := self._arrivals.get(message.topic):
            arrived.set()

    def _retained(self, topic: str) -> bytes | None:
        """Fetch a retained topic's value. If the broker retains nothing, ask the agent to repeat it."""
        session = self._session
        arrived = self._arrivals[topic] = threading.Event()
        session.subscribe(topic, 1)
        if not session.capabilities.can_retain:
            answer = session.confirm(self._topics.command(AGENT, ANNOUNCE), b"")
            if not answer.is_failure and answer != "No matching subscribers":
                arrived.wait(_ANNOUNCE_TIMEOUT)
        if not session.await_message(arrived, _RETAINED_GRACE):
            return None
        while (message := self._inbox.get()).topic != topic:
            pass  # Some brokers also send what others have subscribed to.
        return bytes(message.payload)

    def _next_response(self, request_id: str, give_up: float | None) -> Any:
        """Wait briefly for a message. Return it if it is a new response to the request."""
        if give_up is not None and time.monotonic() > give_up:
            raise Failure("the agent did not respond. Check that the broker lets this user publish commands")
        try:
            message = self._inbox.get(timeout=0.5)
        except queue.Empty:
            if self._session.ended.is_set():
                raise ConnectionLost from None
            return None
        if message.topic == self._topics.availability(AGENT):
            if message.payload != ONLINE:
                raise Failure("the agent went offline before it had answered. Try again")
            return None
        try:
            response = json.loads(message.payload)
            # A part that is sent again after a reconnect must not count twice in a report.
            is_new = response["id"] == request_id and message.payload != self._last_payload
        except (ValueError, KeyError, TypeError):
            return None  # The message is somebody else's.
        if not is_new:
            return None
        self._last_payload = bytes(message.payload)
        return response
