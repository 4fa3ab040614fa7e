"""One connection to the broker, from its opening to its end.

Each session has a paho client of its own, because paho replays its queue after a reconnect, over newer values.
Whoever publishes writes to the socket itself, which never blocks, and saves waking another thread for each reading.
paho's own thread is never started, and one lock is held around all use of the client, so paho has no races to lose.
"""

import contextlib
import logging
import select
import ssl
import threading
from collections.abc import Callable, Iterator
from typing import Any, Literal

import paho.mqtt.client as paho
from paho.mqtt.enums import MQTTErrorCode
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from agent.errors import Failure
from agent.mqtt.client.capabilities import BrokerCapabilities
from agent.util.log_once import LogOnce
from agent.util.signal import Signal

log = logging.getLogger(__name__)

# Mosquitto acknowledges a message over its message_size_limit with a code that MQTT does not allow there, and paho
# would hang up. It is swapped for one that a message of the agent's cannot otherwise get.
_PACKET_TOO_LARGE, _PAYLOAD_FORMAT_INVALID = 0x95, 0x99
TOO_LARGE = "Payload format invalid"

_ANSWER_TIMEOUT = 30.0
_UPKEEP = 1.0  # seconds between looks at the keepalive, and at what a full socket has left unsent
_CONNECT = 0  # among the ids of packets that await an answer
_NO_TOPIC = "none"
_PUBLISH, _RETAIN_FLAG, _NO_PROPERTIES = 0x30, 0x01, b"\0"
_ALL_FLAGS = SubscribeOptions(qos=1, retainAsPublished=True, retainHandling=SubscribeOptions.RETAIN_DO_NOT_SEND)


class BrokerUnavailable(Failure):
    """There is no connection to the broker. The message says why."""


class ConnectionLost(BrokerUnavailable):
    def __init__(self) -> None:
        super().__init__("the connection to the broker was lost. Try again")


class Client(paho.Client):
    """paho's client, changed in the three places where its public interface does not reach."""

    def publish_at_qos_0(self, topic: str, payload: bytes, retain: bool) -> None:
        """Write a PUBLISH packet straight to the socket. paho's `publish` costs several times as much."""
        name = topic.encode()
        properties = _NO_PROPERTIES if self._protocol == paho.MQTTv5 else b""
        body = len(name).to_bytes(2) + name + properties + payload
        header = bytearray([_PUBLISH | _RETAIN_FLAG if retain else _PUBLISH])
        packet = self._pack_remaining_length(header, len(body)) + body
        try:
            written = self._sock.send(packet) if self._sock and not self._out_packet else 0
        except OSError:
            written = 0
        if written < len(packet):  # paho's queue deals with a socket that is full or broken.
            self._packet_queue(command=0, packet=packet[written:], mid=0, qos=0)

    def _handle_pubackcomp(self, cmd: Literal["PUBACK", "PUBCOMP"]) -> MQTTErrorCode:
        packet = self._in_packet["packet"]
        if len(packet) > 2 and packet[2] == _PACKET_TOO_LARGE:
            packet[2] = _PAYLOAD_FORMAT_INVALID
        return super()._handle_pubackcomp(cmd)

    def _handle_pubrec(self) -> MQTTErrorCode:
        """End a publish at QoS 2 at the broker's first answer, so that it is never released."""
        return self._handle_pubackcomp("PUBACK")


class Session:
    """An open connection, with a thread that reads from it.

    A method that awaits the broker's answer may raise ConnectionLost, and is not for handlers of messages.
    """

    def __init__(
        self, client: Client, capabilities: BrokerCapabilities, on_message: Callable[[paho.MQTTMessage], None]
    ) -> None:
        """Take over a client that has just sent its CONNECT."""
        self.capabilities = capabilities
        self.ended = threading.Event()
        self.on_end: Signal[[]] = Signal()  # emitted under the lock
        self.disconnect_reason: ReasonCode | None = None  # the broker's reason for ending it, if it gave one
        self._client = client
        self._on_message = on_message
        self._bug_log = LogOnce(log)
        self._inbox: list[paho.MQTTMessage] = []
        self._answers: dict[int | None, ReasonCode | None] = {_CONNECT: None}
        self._echoes: dict[tuple[str, bytes], threading.Event] = {}
        self._lock = threading.Lock()  # never held around a handler
        self._answered = threading.Condition(self._lock)
        client.on_connect, client.on_disconnect, client.on_message = self._connected, self._lost, self._received
        client.on_publish = client.on_subscribe = client.on_unsubscribe = self._acknowledged
        threading.Thread(target=self._listen, name="broker reader", daemon=True).start()

    def await_welcome(self, timeout: float) -> ReasonCode | None:
        """Return the broker's answer to the CONNECT, or None if it hangs up or says nothing."""
        with self._lock:
            if not self._answered.wait_for(lambda: self._answers[_CONNECT] is not None or self.ended.is_set(), timeout):
                self._turn()  # On a busy machine the answer may be there, and not yet read.
            return self._answers[_CONNECT]

    def publish(self, topic: str, payload: bytes, *, retain: bool = False) -> None:
        """Publish at QoS 0, on a topic that MQTT allows."""
        with self._lock:
            self._client.publish_at_qos_0(topic, payload, retain and self.capabilities.can_retain)

    def confirm(self, topic: str, payload: bytes, *, retain: bool = False) -> ReasonCode:
        """Publish, and return the broker's acknowledgement."""
        if not self.capabilities.qos:  # QoS 0 has none, but a round trip shows that the message has arrived.
            self.publish(topic, payload, retain=retain)
            self.round_trip()
            return ReasonCode(PacketTypes.PUBACK)
        with self._lock:
            return self._await(self._client.publish(topic, payload, 1, retain and self.capabilities.can_retain).mid)

    def ask_permission(self, topic: str, payload: bytes) -> ReasonCode:
        """Begin a publish at QoS 2 and never complete it: Mosquitto gives its verdict, and passes nothing on."""
        with self._lock:
            return self._await(self._client.publish(topic, payload, 2).mid)

    def subscribe(self, topic: str, qos: int) -> ReasonCode:
        with self._lock:
            return self._await(self._client.subscribe(topic, qos)[1])

    def subscribe_to_new(self, topic: str) -> ReasonCode:
        """Subscribe to new messages only, with their retain flag as it was sent. This needs `can_show_flags`."""
        properties = Properties(PacketTypes.SUBSCRIBE)  # type: ignore[no-untyped-call]
        properties.SubscriptionIdentifier = 1
        with self._lock:
            return self._await(self._client.subscribe(topic, options=_ALL_FLAGS, properties=properties)[1])

    def unsubscribe(self, topic: str) -> None:
        with self._lock:
            self._await(self._client.unsubscribe(topic)[1])

    def round_trip(self) -> None:
        """Wait until the broker has read all that was written to it. paho offers no ping, so this unsubscribes."""
        self.unsubscribe(_NO_TOPIC)

    def is_responsive(self) -> bool:
        """Make a round trip, and return whether the session has survived it."""
        with contextlib.suppress(ConnectionLost):
            self.round_trip()
        return not self.ended.is_set()

    @contextlib.contextmanager
    def expecting(self, topic: str, payload: bytes) -> Iterator[threading.Event]:
        """Give an event that is set when this very message comes in."""
        try:
            yield self._echoes.setdefault((topic, payload), threading.Event())
        finally:
            del self._echoes[topic, payload]

    def await_message(self, arrived: threading.Event, grace: float) -> bool:
        """Wait for a message that the broker has now or never will. Return whether it has arrived.

        Round trips decide, so that a slow machine gives the same verdict. The first has the broker pass the message on,
        and the second lets it be handled here. `grace` is the seconds for brokers that pass messages on out of turn.
        """
        for _ in range(2):
            if arrived.wait(grace / 2):
                return True
            self.round_trip()
        return arrived.is_set()

    def close(self) -> None:
        """Disconnect, so that the broker sends no will."""
        with self._lock:
            self._client.disconnect()
        self.ended.wait(_UPKEEP)
        self.drop()  # The socket may be stuck.

    def drop(self) -> None:
        """End the session without a word, so that the broker sends the will."""
        with self._lock:
            self._end()

    def _await(self, packet_id: int | None) -> ReasonCode:
        self._answers[packet_id] = None
        self._answered.wait_for(lambda: self._answers[packet_id] is not None or self.ended.is_set(), _ANSWER_TIMEOUT)
        if (answer := self._answers.pop(packet_id)) is None:
            self._end()
            raise ConnectionLost
        return answer

    def _listen(self) -> None:
        client = self._client
        connection: Any = client.socket()
        while connection and not self.ended.is_set():
            with self._lock:
                events = select.POLLIN | (select.POLLOUT if client.want_write() else 0)
                is_decrypted = isinstance(connection, ssl.SSLSocket) and connection.pending() > 0
            with contextlib.suppress(OSError, ValueError):  # A publisher may have closed a broken socket.
                if not is_decrypted:
                    _await_socket(connection, events)
            with self._lock:
                self._turn()
            while self._inbox:
                self._handle(self._inbox.pop(0))
        with self._lock:
            self._end()
            if connection:
                connection.close()
            # The callbacks tie the client into a cycle, which would keep it until a collection.
            client.on_connect = client.on_disconnect = client.on_message = None
            client.on_publish = client.on_subscribe = client.on_unsubscribe = None

    def _turn(self) -> None:
        """Let paho read, write and keep the connection alive."""
        client = self._client
        try:
            if client.loop_read() or client.loop_write() or client.loop_misc():
                self._end()
        except Exception:  # paho raises all kinds of errors at a packet that it does not understand.
            self._end()

    def _end(self) -> None:
        self.ended.set()
        self._answered.notify_all()
        self.on_end.emit()

    def _connected(self, client: paho.Client, userdata: Any, flags: Any, reason: ReasonCode, stated: Any) -> None:
        self.capabilities = self.capabilities.as_stated(stated)
        self._acknowledged(client, userdata, _CONNECT, reason, stated)

    def _acknowledged(self, client: paho.Client, userdata: Any, packet_id: int, reason: Any, properties: Any) -> None:
        if packet_id in self._answers:
            if isinstance(reason, list):  # The list is empty for an unsubscription on MQTT 3.1.1.
                reason = reason[0] if reason else ReasonCode(PacketTypes.UNSUBACK)
            self._answers[packet_id] = reason
            self._answered.notify_all()

    def _lost(self, client: paho.Client, userdata: Any, flags: Any, reason: ReasonCode, properties: Any) -> None:
        if flags.is_disconnect_packet_from_server and reason.is_failure:
            self.disconnect_reason = reason
        self._end()

    def _received(self, client: paho.Client, userdata: Any, message: paho.MQTTMessage) -> None:
        self._inbox.append(message)

    def _handle(self, message: paho.MQTTMessage) -> None:
        try:
            if not message.retain and (echo := self._echoes.get((message.topic, bytes(message.payload)))):
                echo.set()
            self._on_message(message)
        except Exception as error:  # An error that ended this thread would end the agent.
            self._bug_log.report_bug("a message from the broker could not be handled", error)


def _await_socket(connection: Any, events: int) -> None:
    """Wait for the socket with `poll`, as `select` refuses a descriptor of 1024 or higher."""
    poller = select.poll()
    poller.register(connection, events)
    poller.poll(1000 * _UPKEEP)
