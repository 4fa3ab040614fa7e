"""One connection to the broker, from its opening to its end.

Each has a paho client of its own, because paho replays its queue after a reconnect, over newer values.
Whoever publishes writes to the socket itself, which never blocks, and saves waking another thread for each reading.
"""

import contextlib
import logging
import os
import select
import socket
import ssl
import threading
from collections.abc import Callable, Mapping
from typing import Any

import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion

from agent.config.schema import MqttSettings
from agent.errors import Failure
from agent.naming import site_id

log = logging.getLogger(__name__)

_KEEPALIVE = 20
_ACCEPT_TIMEOUT = 10.0
_MOST_QUEUED = 1000
_UPKEEP = 1.0  # seconds between looks at the keepalive, and at what a full socket has left unsent


class BrokerUnavailable(Failure):
    pass


def client_id(settings: MqttSettings) -> str:
    return settings.client_id or site_id(settings.base_topic)


def visitor_id(settings: MqttSettings) -> str:
    """For the command line, which must not evict the agent."""
    return f"{client_id(settings)}-{os.urandom(4).hex()}"


class Session:
    def __init__(
        self,
        settings: MqttSettings,
        name: str,
        on_message: Callable[[paho.MQTTMessage], None],
        will: tuple[str, bytes] | None = None,
    ) -> None:
        """Connects, or raises BrokerUnavailable with the cause and the cure."""
        self.ended = threading.Event()
        self._answered = threading.Event()
        self._answer: Any = None
        self._on_message = on_message
        self._inbox: list[paho.MQTTMessage] = []
        self._lock = threading.Lock()  # around all use of the client, and never around a handler
        self._broker = f"the broker at {settings.host}:{settings.port}"
        self._client = client = paho.Client(CallbackAPIVersion.VERSION2, name, reconnect_on_failure=False)
        client.on_socket_open = _send_without_delay
        client.on_connect, client.on_disconnect, client.on_message = (
            self._connected,
            self._lost,
            self._received,
        )
        client.max_queued_messages_set(_MOST_QUEUED)
        if will:
            client.will_set(*will, qos=1, retain=True)
        if settings.username:
            client.username_pw_set(
                settings.username, settings.password.get_secret_value() if settings.password else None
            )
        if settings.tls:
            client.tls_set_context(_tls_context(settings))
        try:
            client.connect(settings.host, settings.port, _KEEPALIVE)
        except (OSError, UnicodeError) as error:
            raise BrokerUnavailable(self._explain(error, settings)) from error
        threading.Thread(target=self._listen, name="broker", daemon=True).start()
        self._answered.wait(_ACCEPT_TIMEOUT)
        if self._answer is None or self._answer.is_failure:
            self.close()
            raise BrokerUnavailable(self._explain_refusal(settings))

    def publish(self, topic: str, payload: bytes, qos: int = 0, *, retain: bool = False) -> paho.MQTTMessageInfo:
        with self._lock:
            return self._client.publish(topic, payload, qos, retain)

    def subscribe(self, topics: Mapping[str, int]) -> None:
        """Each with its QoS."""
        with self._lock:
            self._client.subscribe(list(topics.items()))

    def close(self) -> None:
        """Sends no will."""
        with self._lock:
            self._client.disconnect()
        self.ended.wait(_UPKEEP)
        self.ended.set()  # also if the socket is stuck

    def _listen(self) -> None:
        client = self._client
        connection: Any = client.socket()
        while connection and not self.ended.is_set():
            with self._lock:
                unsent = [connection] if client.want_write() else []
                is_decrypted = isinstance(connection, ssl.SSLSocket) and connection.pending() > 0
            with contextlib.suppress(OSError, ValueError):  # a publisher has found it broken, and closed it
                if not is_decrypted:
                    select.select([connection], unsent, (), _UPKEEP)
            with self._lock:
                if client.loop_read() or client.loop_write() or client.loop_misc():
                    self._lost()
            while self._inbox:
                self._handle(self._inbox.pop(0))
        self._lost()
        with self._lock:
            if connection:
                connection.close()
            # The callbacks tie the client into a cycle, which would keep it until a collection.
            client.on_connect = client.on_disconnect = client.on_message = None

    def _connected(self, client: paho.Client, userdata: Any, flags: Any, reason: Any, properties: Any) -> None:
        self._answer = reason
        self._answered.set()

    def _lost(self, *details: Any) -> None:
        self.ended.set()
        self._answered.set()

    def _received(self, client: paho.Client, userdata: Any, message: paho.MQTTMessage) -> None:
        self._inbox.append(message)

    def _handle(self, message: paho.MQTTMessage) -> None:
        try:
            self._on_message(message)
        except Exception:  # it would end the agent
            log.exception("a message from the broker could not be handled")

    def _explain(self, error: Exception, settings: MqttSettings) -> str:
        if isinstance(error, ssl.SSLCertVerificationError):
            return (
                f"the certificate of {self._broker} is not trusted: {error.verify_message}. Set mqtt.ca_file "
                "to its authority's, use the host name that it was made for, and check this host's date"
            )
        if isinstance(error, ssl.SSLError) or (settings.tls and isinstance(error, ConnectionResetError)):
            return f"TLS with {self._broker} failed. Check that this port speaks TLS, and mqtt.cert_file"
        reason = getattr(error, "strerror", None) or error
        return f"cannot reach {self._broker}: {reason}. Check that it runs, and mqtt.host and mqtt.port"

    def _explain_refusal(self, settings: MqttSettings) -> str:
        if self._answer is None:
            cure = (
                "It may want a client certificate (mqtt.cert_file)" if settings.tls else "It may want mqtt.tls = true"
            )
            return f"{self._broker} did not accept the connection. {cure}, or be no MQTT broker"
        if self._answer in ("Not authorized", "Bad user name or password"):
            return f"{self._broker} refused the user name or password. Check mqtt.username and mqtt.password"
        return f"{self._broker} refused the connection: {self._answer}. Its log says more"


def _send_without_delay(client: paho.Client, userdata: Any, connection: Any) -> None:
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


def _tls_context(settings: MqttSettings) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=settings.ca_file)
        if settings.cert_file:
            context.load_cert_chain(settings.cert_file, settings.key_file, password=b"")  # never prompts
    except OSError as error:
        raise BrokerUnavailable(
            "mqtt.ca_file, cert_file or key_file cannot be used. They must be in PEM form, "
            "and the key must belong to the certificate and have no passphrase"
        ) from error
    return context
