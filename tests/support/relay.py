"""A relay before a real broker, which makes it an older or a less reliable one."""

import contextlib
import socket
import threading

OLD_REFUSAL, NEW_REFUSAL, HANG_UP, SILENCE = b"\x20\x02\x00\x01", b"\x20\x03\x00\x84\x00", b"", None


class Relay:
    def __init__(self, broker_port, answers=None):
        """`answers` holds, by protocol level, what a CONNECT gets instead of the broker."""
        self.answers = {5: OLD_REFUSAL} if answers is None else answers
        self.mishaps = []  # answers for the next connections, whatever their level
        self.hangs_up_on = lambda packets: False
        self.levels = []  # of the connections that were let through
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
        with client, contextlib.suppress(OSError, IndexError):
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            connect = client.recv(4096)
            level = connect.partition(b"MQTT")[2][0]
            if self.mishaps or level in self.answers:
                answer = self.mishaps.pop() if self.mishaps else self.answers[level]
                client.recv(4096) if answer is SILENCE else client.sendall(answer)
                return
            self.levels.append(level)
            self._clients.append(client)
            with socket.create_connection(("127.0.0.1", self._broker_port)) as broker:
                broker.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                broker.sendall(connect)
                threading.Thread(target=_copy, args=(broker, client, lambda _: False), daemon=True).start()
                _copy(client, broker, lambda packets: self.hangs_up_on(packets))


def _copy(source, target, hangs_up_on):
    with contextlib.suppress(OSError):
        while (packets := source.recv(65536)) and not hangs_up_on(packets):
            target.sendall(packets)
    _cut(source)
    _cut(target)


def _cut(connection):
    with contextlib.suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
