"""How the command line learns whether an agent is online."""

import pytest

from agent.mqtt.agent_client import AgentClient
from agent.settings import MqttSettings
from tests.support.relay import Laggard


def finds_an_agent(site):
    with AgentClient(MqttSettings(host="127.0.0.1", port=site.relay.port)) as client:
        return client.agent_is_online


@pytest.mark.parametrize("version", [5, 3])
def test_a_slow_broker_hides_no_agent(scene, version):
    site = scene(version, relay=Laggard)
    assert not finds_an_agent(site)
    site.start(mqtt={"port": site.broker.port})
    site.mqtt.await_payload("agent/availability", b"online")
    assert finds_an_agent(site)


@pytest.mark.parametrize("version", [5, 3])
def test_an_agent_is_found_though_the_broker_retains_nothing(scene, version):
    site = scene(version, "retain_available false")
    site.start()
    site.mqtt.await_payload("agent/availability", b"online")
    assert finds_an_agent(site)
