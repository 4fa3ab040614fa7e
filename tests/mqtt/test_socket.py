"""How a session waits for its socket, and writes to it."""

import os
import resource
import signal
import socket
import time

import pytest

from agent.mqtt.client.connect import connect_as_visitor
from agent.mqtt.client.session import Session
from agent.settings import MqttSettings
from tests.support.mqtt import BASE
from tests.support.waiting import wait_for

SELECTS_LIMIT = 1024


@pytest.fixture
def low_descriptors_taken(broker, stack):
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if hard < 2 * SELECTS_LIMIT:
        pytest.skip("this host allows too few descriptors")
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, 2 * SELECTS_LIMIT), hard))
    stack.callback(resource.setrlimit, resource.RLIMIT_NOFILE, (soft, hard))
    for _ in range(SELECTS_LIMIT):
        stack.callback(os.close, os.open(os.devnull, os.O_RDONLY))


def test_an_idle_session_sleeps_whatever_its_descriptor(broker, low_descriptors_taken, monkeypatch):
    turns, turn = [], Session._turn
    monkeypatch.setattr(Session, "_turn", lambda session: (turns.append(session), turn(session)))
    began = time.monotonic()
    session = connect_as_visitor(MqttSettings(host="127.0.0.1", port=broker.port))
    time.sleep(0.3)  # A thread that spins takes thousands of turns meanwhile.
    assert session.is_responsive()
    assert turns.count(session) < 10 + time.monotonic() - began
    session.close()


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
