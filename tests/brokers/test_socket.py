"""How a session waits for its socket."""

import os
import resource
import time

import pytest

from agent.config.schema import MqttSettings
from agent.mqtt.dialling import connect_as_visitor
from agent.mqtt.session import Session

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
