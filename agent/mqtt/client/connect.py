"""Opens a session on the best terms that the broker accepts, or says why it accepts none."""

import os
import socket
import ssl
import time
from collections.abc import Callable
from typing import Any

import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from agent.mqtt.client.capabilities import BAD_LOGIN, BrokerCapabilities
from agent.mqtt.client.session import BrokerUnavailable, Client, Session
from agent.mqtt.topics import AGENT, OFFLINE, Topics
from agent.naming import site_id
from agent.settings import MqttSettings
from agent.util.tls import explain_distrust, trusting

Handler = Callable[[paho.MQTTMessage], None]

_PLAIN_REFUSALS = ("Unsupported protocol version", "QoS not supported", "Retain not supported")
_CONNECT_TIMEOUT = 10.0
_CONNECT_TIMEOUT_WITH_5 = 2.0  # some older brokers misread its CONNECT, and wait for more


class LoginRefused(BrokerUnavailable):
    pass


def client_id(settings: MqttSettings) -> str:
    return settings.client_id or site_id(settings.base_topic)


def broker_name(settings: MqttSettings) -> str:
    return f"the broker at {settings.host}:{settings.port}"


def connect_as_agent(settings: MqttSettings, on_message: Handler) -> Session:
    dial = _Negotiation(
        settings, client_id(settings), (Topics(settings.base_topic).availability(AGENT), OFFLINE), on_message
    )
    session = dial.connect()
    if dial.has_guessed:  # the broker may only have been starting up, and a session can last for months
        session.close()
        session = dial.connect()
    return session


def connect_as_visitor(settings: MqttSettings, on_message: Handler = lambda message: None) -> Session:
    """As the agent does, but under another id, which evicts nobody, and with a will that says nothing."""
    name = f"{client_id(settings)}-{os.urandom(4).hex()}"
    return _Negotiation(settings, name, (Topics(settings.base_topic).trial(AGENT), b""), on_message).connect()


class _Negotiation:
    def __init__(self, settings: MqttSettings, name: str, will: tuple[str, bytes], on_message: Handler) -> None:
        self.has_guessed = False
        self._settings = settings
        self._name = name
        self._will = will
        self._on_message = on_message
        self._broker = broker_name(settings)
        self._welcome_seconds = 0.0

    def connect(self) -> Session:
        capabilities: BrokerCapabilities | None = BrokerCapabilities()
        while capabilities:
            began = time.monotonic()
            session = Session(self._client(capabilities), capabilities, self._on_message)
            answer = session.await_welcome(
                _CONNECT_TIMEOUT_WITH_5 + 2 * self._welcome_seconds if capabilities.is_version_5 else _CONNECT_TIMEOUT
            )
            if answer is not None and not answer.is_failure:
                self._welcome_seconds = time.monotonic() - began
                return session
            is_mute = answer is None and not session.ended.is_set() and not capabilities.is_version_5
            self.has_guessed |= answer not in _PLAIN_REFUSALS
            session.close()
            capabilities = None if is_mute else capabilities.lowered(answer)
        raise (LoginRefused if answer in BAD_LOGIN else BrokerUnavailable)(self._explain_refusal(answer))

    def _client(self, capabilities: BrokerCapabilities) -> paho.Client:
        settings = self._settings
        client = Client(
            CallbackAPIVersion.VERSION2, self._name, protocol=capabilities.version, reconnect_on_failure=False
        )
        client.on_socket_open = _send_without_delay
        if capabilities.has_will:
            client.will_set(*self._will, qos=capabilities.qos, retain=capabilities.can_retain)
        if settings.username:
            password = settings.password.get_secret_value() if settings.password else None
            client.username_pw_set(settings.username, password)
        if settings.tls:
            client.tls_set_context(_tls_context(settings))
        try:
            client.connect(settings.host, settings.port, capabilities.keepalive)
        except (OSError, UnicodeError) as error:
            raise BrokerUnavailable(self._explain(error)) from error
        return client

    def _explain(self, error: Exception) -> str:
        if isinstance(error, ssl.SSLCertVerificationError):
            return explain_distrust(self._broker, error, "mqtt.ca_file")
        if isinstance(error, ssl.SSLError) or (self._settings.tls and isinstance(error, ConnectionResetError)):
            return f"TLS with {self._broker} failed. Check that this port speaks TLS, and mqtt.cert_file"
        reason = getattr(error, "strerror", None) or error
        return f"cannot reach {self._broker}: {reason}. Check that it runs, and mqtt.host and mqtt.port"

    def _explain_refusal(self, answer: ReasonCode | None) -> str:
        if answer is None:
            wish = "a client certificate (mqtt.cert_file)" if self._settings.tls else "mqtt.tls = true"
            return f"{self._broker} did not accept the connection. It may want {wish}, or be no MQTT broker"
        if answer in BAD_LOGIN:
            return f"{self._broker} refused the user name or password. Check mqtt.username and mqtt.password"
        return f"{self._broker} refused the connection: {answer}. Its log says more"


def _send_without_delay(client: paho.Client, userdata: Any, connection: Any) -> None:
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


def _tls_context(settings: MqttSettings) -> ssl.SSLContext:
    try:
        context = trusting(settings.ca_file)
        if settings.cert_file:
            context.load_cert_chain(settings.cert_file, settings.key_file, password=b"")  # never prompts
    except OSError as error:
        raise BrokerUnavailable(
            "mqtt.ca_file, cert_file or key_file cannot be used. They must be in PEM form, "
            "and the key must belong to the certificate and have no passphrase"
        ) from error
    return context
