"""How a session waits for its socket."""

import os
import resource
import time

import pytest

from agent.mqtt.client.connect import connect_as_visitor
from agent.mqtt.client.session import Session
from agent.settings import MqttSettings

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
    lock, turn = [], Session._turn
    monkeypatch.setattr(Session, "_turn", lambda session: (lock.append(session), turn(session)))
    began = time.monotonic()
    session = connect_as_visitor(MqttSettings(host="127.0.0.1", port=broker.port))
    time.sleep(0.3)  # A thread that spins takes thousands of turns meanwhile.
    assert session.is_responsive()
    assert lock.count(session) < 10 + time.monotonic() - began
    session.close()
