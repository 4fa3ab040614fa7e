"""How a session waits for its socket, and writes to it."""

import contextlib
import signal
import socket
import time

from agent.mqtt.client.connect import connect_as_visitor
from agent.mqtt.client.session import Session
from agent.settings import MqttSettings
from tests.support.mqtt import BASE
from tests.support.waiting import wait_for


def test_an_idle_session_sleeps_whatever_its_descriptor(broker, low_descriptors_taken, monkeypatch):
    turns, turn = [], Session._turn
    monkeypatch.setattr(Session, "_turn", lambda session: (turns.append(session), turn(session)))
    with contextlib.closing(connect_as_visitor(MqttSettings(host="127.0.0.1", port=broker.port))) as session:
        began = time.monotonic()
        assert session.is_responsive()
        busy_turns = turns.count(session)
        wait_for(lambda: turns.count(session) >= busy_turns + 2)
        assert time.monotonic() - began >= 1  # A thread that spins takes its turns at once.
        assert session.is_responsive()


def test_messages_stay_whole_and_in_order_when_the_socket_is_full(broker, mqtt):
    session = connect_as_visitor(MqttSettings(host="127.0.0.1", port=broker.port))
    session._client.socket().setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4096)
    payloads = [bytes([number]) * size for number, size in enumerate([0, 100, 200, 20_000, 1_000_000, 1, 300])]
    broker.signal(signal.SIGSTOP)
    for payload in payloads:
        session.publish(f"{BASE}/счётчик", payload)
    assert session._client.want_write()
    broker.signal(signal.SIGCONT)
    wait_for(lambda: len(mqtt.on("счётчик")) == len(payloads))
    assert [message.payload for message in mqtt.on("счётчик")] == payloads
    session.close()


def test_a_handlers_unexpected_error_is_logged_once_and_the_session_reads_on(broker, caplog):
    handled = []

    def handle(message):
        handled.append(message.payload)
        if message.payload == b"bad":
            raise ZeroDivisionError

    session = connect_as_visitor(MqttSettings(host="127.0.0.1", port=broker.port), handle)
    session.subscribe(f"{BASE}/any", 0)
    for payload in (b"bad", b"bad", b"good"):
        session.publish(f"{BASE}/any", payload)
    wait_for(lambda: handled == [b"bad", b"bad", b"good"])
    assert [record.exc_info[0] for record in caplog.records if record.exc_info] == [ZeroDivisionError]
    session.close()
