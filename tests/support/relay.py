"""A relay before a real broker, which makes it an older or a less reliable one."""

import contextlib
import socket
import threading

from paho.mqtt.client import topic_matches_sub

OLD_REFUSAL, NEW_REFUSAL, HANG_UP, SILENCE = b"\x20\x02\x00\x01", b"\x20\x03\x00\x84\x00", b"", None
_PUBLISH, _SUBSCRIBE, _UNSUBACK, _QOS, _SUBSCRIPTION_ID = 3, 8, 11, 0b110, b"\x02\x0b\x01"
_HAS_WILL = 0b100
_OLD_WELCOME_SIZE = 4


class Relay:
    def __init__(self, broker_port, answers=None):
        """`answers` holds, by protocol level, what a CONNECT gets instead of the broker."""
        self.answers = {5: OLD_REFUSAL} if answers is None else answers
        self.mishaps = []  # answers for the next connections, whatever their level
        self.hangs_up_on = lambda packets: False
        self.levels = []  # of the connections that were let through
        self.sessions = 0  # those connections that had a will, as a probe has none
        self._broker_port = broker_port
        self._clients = []
        self._server = socket.create_server(("127.0.0.1", 0))
        self.port = self._server.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        _cut(self._server)
        self._server.close()
        self.cut_all()

    def cut_all(self, last_words=b""):
        while self._clients:
            client = self._clients.pop()
            with contextlib.suppress(OSError):
                client.sendall(last_words)
            _cut(client)

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                threading.Thread(target=self._serve, args=self._server.accept()[:1], daemon=True).start()

    def _serve(self, client):
        with client, contextlib.suppress(OSError, IndexError, ValueError):
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            connect = client.recv(4096)
            level, flags = connect.partition(b"MQTT")[2][:2]
            if self.mishaps or level in self.answers:
                answer = self.mishaps.pop() if self.mishaps else self.answers[level]
                client.recv(4096) if answer is SILENCE else client.sendall(answer)
                return
            self.levels.append(level)
            self.sessions += bool(flags & _HAS_WILL)
            self._clients.append(client)
            with socket.create_connection(("127.0.0.1", self._broker_port)) as broker:
                broker.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                broker.sendall(connect)
                self._pass_on(client, broker)

    def _pass_on(self, client, broker):
        threading.Thread(target=_copy, args=(broker, client, lambda _: False), daemon=True).start()
        _copy(client, broker, lambda packets: self.hangs_up_on(packets))


class Replayer(Relay):
    """Keeps each topic's last message, retained or not, and sends it again after a subscription and at `replay`.

    ioBroker's broker does so: on MQTT 5 with the retain flag and the subscription's id, and on 3.1.1 with neither.
    """

    def __init__(self, broker_port, version):
        self.replays_at_once = False  # whether a replay follows a new message before the client can act on it
        self._is_5 = version == 5
        self._last = {}
        self._client, self._filters = None, set()
        self.lock = threading.RLock()
        super().__init__(broker_port, {} if self._is_5 else None)

    def publish(self, topic, payload):
        """As another client would."""
        with self.lock:
            self._last[topic] = payload
            if any(topic_matches_sub(wanted, topic) for wanted in self._filters):
                replay = self._message(topic, is_replay=True) if self.replays_at_once else b""
                self._send(self._message(topic, is_replay=False) + replay)

    def replay(self):
        with self.lock:
            for topic in self._last:
                if any(topic_matches_sub(wanted, topic) for wanted in self._filters if "+" in wanted):
                    self._send(self._message(topic, is_replay=True))

    def _pass_on(self, client, broker):
        threading.Thread(target=self._pass_back, args=(broker, client), daemon=True).start()
        for header, body in _packets(client):
            self._note(client, header, body)
            broker.sendall(_packet(header, body))
        _cut(broker)

    def _pass_back(self, broker, client):
        with contextlib.suppress(OSError):
            for header, body in _packets(broker):
                with self.lock:
                    client.sendall(_packet(header, body))

    def _note(self, client, header, body):
        with self.lock:
            if header >> 4 == _PUBLISH:
                topic, rest = _split_topic(body)
                self._last[topic] = self._after_properties(rest[2:] if header & _QOS else rest)
            elif header >> 4 == _SUBSCRIBE:
                if client is not self._client:
                    self._client, self._filters = client, set()
                self._filters.add(wanted := _split_topic(self._after_properties(body[2:]))[0])
                if "+" in wanted:
                    self.replay()

    def _after_properties(self, rest):
        return rest[1 + rest[0] :] if self._is_5 else rest

    def _message(self, topic, is_replay):
        properties = _SUBSCRIPTION_ID if self._is_5 else b""
        body = len(topic.encode()).to_bytes(2) + topic.encode() + properties + self._last[topic]
        return _packet(_PUBLISH << 4 | (is_replay and self._is_5), body)

    def _send(self, packets):
        with contextlib.suppress(OSError):
            self._client.sendall(packets)


class Laggard(Relay):
    """As slow as a broker can be: it passes a message on only just before its answer to a later unsubscription."""

    def __init__(self, broker_port, version):
        super().__init__(broker_port, {} if version == 5 else None)

    def _pass_on(self, client, broker):
        threading.Thread(target=_copy, args=(client, broker, lambda _: False), daemon=True).start()
        held = b""
        for header, body in _packets(broker):
            if header >> 4 == _PUBLISH:
                held += _packet(header, body)
            elif header >> 4 == _UNSUBACK:
                client.sendall(held + _packet(header, body))
                held = b""
            else:
                client.sendall(_packet(header, body))
        _cut(client)


class LateWelcomer(Relay):
    """Holds back its welcome on MQTT 5 until a client on 3.1.1 has come, and then serves them in order."""

    def __init__(self, broker_port):
        self._has_company, self._has_welcomed = threading.Event(), threading.Event()
        super().__init__(broker_port, {})

    def _pass_on(self, client, broker):
        welcome = broker.recv(4096)
        if len(welcome) == _OLD_WELCOME_SIZE:
            self._has_company.set()
            self._has_welcomed.wait()
        self._has_company.wait()
        client.sendall(welcome)
        self._has_welcomed.set()
        super()._pass_on(client, broker)


def _split_topic(body):
    end = 2 + int.from_bytes(body[:2])
    return body[2:end].decode(), body[end:]


def _packet(header, body):
    digits, size = [], len(body)
    while size > 127:
        digits.append(size & 127 | 128)
        size >>= 7
    return bytes([header, *digits, size]) + body


def _packets(connection):
    with connection.makefile("rb") as stream, contextlib.suppress(OSError, IndexError):
        while header := stream.read(1):
            size = shift = 0
            while (digit := stream.read(1)[0]) > 127:
                size, shift = size | (digit & 127) << shift, shift + 7
            yield header[0], stream.read(size | digit << shift)


def _copy(source, target, hangs_up_on):
    with contextlib.suppress(OSError):
        while (packets := source.recv(65536)) and not hangs_up_on(packets):
            target.sendall(packets)
    _cut(source)
    _cut(target)


def _cut(connection):
    with contextlib.suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
