"""Versions of the protocol, and why a connection ends."""

import pytest

from agent.mqtt.client.connect import connect_as_agent, connect_as_visitor
from agent.mqtt.client.connection import Connection
from agent.settings import MqttSettings
from tests.support.clocks import MovableClock
from tests.support.mqtt import free_port, needs_mosquitto
from tests.support.relay import HANG_UP, NEW_REFUSAL, OLD_REFUSAL, SILENCE, LateWelcomer, Relay
from tests.support.waiting import wait_for

UNAVAILABLE_IN_OLD_WORDS = b"\x20\x02\x00\x03"


def speaks_5(relay):
    session = connect_as_agent(MqttSettings(host="127.0.0.1", port=relay.port), lambda message: None)
    session.close()
    assert session.capabilities.shortcomings() == []
    return session.capabilities.is_version_5


@needs_mosquitto
@pytest.mark.parametrize("answer", [OLD_REFUSAL, NEW_REFUSAL, UNAVAILABLE_IN_OLD_WORDS, HANG_UP, SILENCE])
def test_it_falls_back_and_returns(broker, answer):
    with Relay(broker.port, {5: answer}) as relay:
        assert not speaks_5(relay)
        relay.answers = {}
        assert speaks_5(relay)


@needs_mosquitto
@pytest.mark.parametrize("hang_ups", [1, 2, 3, 4])
def test_a_broker_that_is_starting_up_lowers_no_capabilities(broker, hang_ups):
    with Relay(broker.port, {}) as relay:
        relay.mishaps = [HANG_UP] * hang_ups
        assert speaks_5(relay)


@needs_mosquitto
def test_a_slow_welcome_is_not_taken_for_an_old_broker(broker):
    with LateWelcomer(broker.port) as relay:
        session = connect_as_visitor(MqttSettings(host="127.0.0.1", port=relay.port))
        session.close()
        assert session.capabilities.is_version_5


def test_the_delay_between_attempts_grows_and_the_outage_is_logged_once(caplog):
    connection = Connection(MqttSettings(host="127.0.0.1", port=free_port()), MovableClock())
    assert [connection.run() for _ in range(6)] == [0.5, 1, 2, 4, 8, 8]
    assert ["cannot reach the broker" in message for message in caplog.messages] == [True]


@pytest.mark.parametrize("version", [5, 3])
def test_a_second_agent_with_the_same_client_id_is_named(scene, version):
    site = scene(version)
    agent = site.start()
    for _ in range(20):
        site.mqtt.ask("well", "read")  # The agent has sent all that it had.
        agent.connection.await_round_trip()
        site.mqtt.messages.clear()
        connect_as_agent(MqttSettings(host="127.0.0.1", port=site.broker.port), lambda message: None).close()
        site.mqtt.await_payload("agent/availability", b"online")
        if 'another agent uses the client id "flowmeter2mqtt"' in agent.log:
            return
    pytest.fail(agent.log)


def test_a_takeover_is_named_as_soon_as_the_broker_names_it(scene):
    site = scene(5)
    agent = site.start()
    site.mqtt.await_payload("agent/availability", b"online")
    site.relay.cut_all(last_words=b"\xe0\x01\x8e")
    agent.await_log('another agent uses the client id "flowmeter2mqtt"')


def test_a_bad_link_ends_no_agent_and_is_not_blamed_on_the_client_id(scene):
    site = scene(5)
    agent = site.start()
    for last_words in (b"\xe0\x01\x07", b"\x90\x01\x00", b"\xff\xff\xff\xff\xff\xff", b""):
        site.mqtt.await_payload("agent/availability", b"online")
        site.await_new_reading()
        site.mqtt.messages.clear()
        site.relay.cut_all(last_words)
    assert site.mqtt.ask("well", "read")["status"] == "ok"
    assert "client id" not in agent.log


def test_a_link_that_drops_at_any_request_is_blamed_on_none(scene):
    site = scene(5)
    site.relay.hangs_up_on = lambda packets: True
    agent = site.start()
    agent.await_log("keeps dropping, with no reason given")
    site.relay.hangs_up_on = lambda packets: False
    assert site.mqtt.ask("well", "read")["status"] == "ok"
    assert [words for words in ("client id", "access list") if words in agent.log] == []


def test_a_command_with_the_retain_flag_runs_once_and_clearing_it_runs_nothing(scene):
    site = scene(5)
    agent, mqtt = site.start(), site.mqtt
    mqtt.await_payload("agent/availability", b"online")
    mqtt.send("well", "read_clock", {"id": "kept"}, retain=True)
    assert mqtt.final("kept")["status"] == "ok"
    site.relay.cut_all()
    agent.await_log("ignored the retained command")
    wait_for(lambda: [m.payload for m in mqtt.on("agent/availability")][-2:] == [b"offline", b"online"])
    mqtt.send("well", "read_clock", b"", retain=True)
    last = mqtt.ask("well", "read_clock")
    assert [response.get("id") for response in mqtt.states("well/response/read_clock")] == ["kept", last["id"]]
