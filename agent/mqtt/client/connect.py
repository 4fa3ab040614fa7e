"""Opens a session with the most capabilities that the broker accepts, or says why it accepts none."""

import contextlib
import os
import socket
import ssl
from collections.abc import Callable
from typing import Any

import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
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
_PROMPT_WELCOME, _LATE_WELCOME = 1.0, 0.5  # seconds on MQTT 5, before and after a probe
_PROBE = BrokerCapabilities(MQTTProtocolVersion.MQTTv311, has_will=False)


class LoginRefused(BrokerUnavailable):
    """The broker does not accept the user name or the password."""


def client_id(settings: MqttSettings) -> str:
    return settings.client_id or site_id(settings.base_topic)


def broker_name(settings: MqttSettings) -> str:
    return f"the broker at {settings.host}:{settings.port}"


def connect_as_agent(settings: MqttSettings, on_message: Handler) -> Session:
    """Connect under the agent's client id, with a will that says "offline"."""
    will = (Topics(settings.base_topic).availability(AGENT), OFFLINE)
    negotiation = _Negotiation(settings, client_id(settings), will, on_message)
    session = negotiation.connect()
    if negotiation.has_guessed:  # The broker may only have been starting up, and a session can last for months.
        session.close()
        session = negotiation.connect()
    return session


def connect_as_visitor(settings: MqttSettings, on_message: Handler = lambda message: None) -> Session:
    """Connect as the agent does, but under an id that evicts nobody, and with a will that says nothing."""
    will = (Topics(settings.base_topic).trial(AGENT), b"")
    return _Negotiation(settings, _visitor_id(settings), will, on_message).connect()


def _visitor_id(settings: MqttSettings) -> str:
    return f"{client_id(settings)}-{os.urandom(4).hex()}"


class _Negotiation:
    """Asks the broker for less and less, until it accepts a connection."""

    def __init__(self, settings: MqttSettings, name: str, will: tuple[str, bytes], on_message: Handler) -> None:
        self.has_guessed = False  # whether it gave something up that the broker did not name
        self._settings = settings
        self._name = name
        self._will = will
        self._on_message = on_message
        self._broker = broker_name(settings)

    def connect(self) -> Session:
        capabilities: BrokerCapabilities | None = BrokerCapabilities()
        while capabilities:
            session = Session(self._client(self._name, capabilities), capabilities, self._on_message)
            answer, is_mute = self._await_welcome(session)
            if answer is not None and not answer.is_failure:
                return session
            self.has_guessed |= answer not in _PLAIN_REFUSALS
            session.close()
            capabilities = None if is_mute else capabilities.lowered(answer)
        raise (LoginRefused if answer in BAD_LOGIN else BrokerUnavailable)(self._explain_refusal(answer))

    def _await_welcome(self, session: Session) -> tuple[ReasonCode | None, bool]:
        """Return the broker's answer, and whether it is mute on every version of MQTT.

        Some older brokers misread the CONNECT of MQTT 5, and wait for more. A slow broker is told from those by a probe
        on 3.1.1: by the time that it answers the probe, it has also answered the earlier CONNECT.
        """
        is_version_5 = session.capabilities.is_version_5
        answer = session.await_welcome(_PROMPT_WELCOME if is_version_5 else _CONNECT_TIMEOUT)
        if answer is not None or session.ended.is_set():
            return answer, False
        if not is_version_5:
            return None, True
        is_mute = self._ignores_a_probe()
        answer = session.await_welcome(_LATE_WELCOME)
        return answer, is_mute and answer is None

    def _ignores_a_probe(self) -> bool:
        try:
            probe = Session(self._client(_visitor_id(self._settings), _PROBE), _PROBE, lambda message: None)
        except BrokerUnavailable:
            return False
        with contextlib.closing(probe):
            return probe.await_welcome(_CONNECT_TIMEOUT) is None and not probe.ended.is_set()

    def _client(self, name: str, capabilities: BrokerCapabilities) -> Client:
        """Open a socket, and send the CONNECT."""
        settings = self._settings
        client = Client(CallbackAPIVersion.VERSION2, name, protocol=capabilities.version, reconnect_on_failure=False)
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
            context.load_cert_chain(settings.cert_file, settings.key_file, password=b"")  # OpenSSL must not prompt.
    except OSError as error:
        raise BrokerUnavailable(
            "mqtt.ca_file, cert_file or key_file cannot be used. They must be in PEM form, "
            "and the key must belong to the certificate and have no passphrase"
        ) from error
    return context
