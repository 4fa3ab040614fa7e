"""Topics that MQTT does not allow."""

import pytest

from agent.clock import Clock
from agent.errors import Refused
from agent.mqtt.client.connect import connect_as_visitor
from agent.mqtt.client.sender import Limits, Sender
from agent.settings import MqttSettings
from tests.support.mqtt import BASE


@pytest.mark.parametrize("version", [5, 3])
def test_a_command_whose_response_would_have_too_long_a_topic_is_ignored(scene, version):
    site = scene(version)
    site.start()
    site.mqtt.await_payload("agent/availability", b"online")
    site.mqtt.send("well", "x" * (65535 - len(f"{BASE}/well/command/")), {"id": "long"})
    last = site.mqtt.ask("well", "read")
    assert last["status"] == "ok"
    assert [response["id"] for response in site.mqtt.states("+/response/+")] == [last["id"]]
    assert {ended["command"] for ended in site.mqtt.states("well/last_command")} <= {"read"}


@pytest.mark.parametrize("topic", ["", "a/+", "a/#/b", "я" * 32768], ids=["empty", "plus", "hash", "long"])
def test_a_message_on_an_impossible_topic_is_refused_and_the_next_is_sent(broker, mqtt, topic):
    sender = Sender(connect_as_visitor(MqttSettings(host="127.0.0.1", port=broker.port)), Limits(Clock()))
    with pytest.raises(Refused, match="MQTT does not allow"):
        sender.send(topic, b"lost")
    sender.send(f"{BASE}/next", b"sent")
    mqtt.await_payload("next", b"sent")
    sender.session.close()
