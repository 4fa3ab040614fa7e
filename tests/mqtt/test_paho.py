"""What the agent needs of the installed paho, beyond its public interface or since 2.2."""

import pytest

from agent.mqtt.client.connect import connect_as_visitor
from agent.mqtt.client.session import TOO_LARGE
from agent.settings import MqttSettings
from tests.support.mqtt import BASE, ChoosyBroker, needs_mosquitto

pytestmark = needs_mosquitto


@pytest.fixture
def choosy(stack, tmp_path):
    limits = "max_keepalive 10\nmessage_size_limit 100"
    return stack.enter_context(ChoosyBroker(tmp_path, limits, ["readwrite #", "deny denied"]))


@pytest.fixture
def session(choosy):
    session = connect_as_visitor(MqttSettings(host="127.0.0.1", port=choosy.port))
    yield session
    session.close()


def test_the_brokers_keepalive_limit_is_taken(session):
    assert session._client.keepalive == 10


def test_mosquittos_code_for_too_large_a_message_ends_no_session(session):
    assert session.confirm("large", b"x" * 101) == TOO_LARGE
    assert session.is_responsive()


def test_a_publish_at_qos_2_gets_its_verdict_and_is_never_released(choosy, session):
    with choosy.watcher() as mqtt:
        assert session.ask_permission("denied", b"") == "Not authorized"
        assert not session.ask_permission(f"{BASE}/asked", b"").is_failure
        session.confirm(f"{BASE}/later", b"sent")
        mqtt.await_payload("later", b"sent")
        assert not mqtt.on("asked")
