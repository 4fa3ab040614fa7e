"""What the running agent does about an access list. Version 3 stands for 3.1.1."""

import pytest

from tests.support.waiting import wait_for

ALL = "readwrite #"


@pytest.mark.parametrize("version", [5, 3])
def test_one_meters_refused_hours_hold_up_nothing_and_come_once_allowed(scene, version):
    site = scene(version, access=[ALL, "deny flowmeter2mqtt/well/history"], days=1)
    agent = site.start()
    agent.await_log("flowmeter2mqtt/well/history")
    site.await_hours("other")
    site.await_new_reading()
    assert not site.hours()
    site.broker.allow(ALL)
    site.await_hours(seconds_per_look=1)
    agent.await_log("takes messages on flowmeter2mqtt/well/history again")
    assert ["access list" in warning for warning in site.warnings()] == [True]


@pytest.mark.parametrize("version", [5, 3])
def test_all_that_was_refused_comes_once_allowed_even_after_a_restart(scene, version):
    site = scene(version, access=["read #"], days=1)
    site.start().await_log("/history")
    site.agents[-1].stop()
    site.start().await_log("homeassistant/device")
    site.agents[-1].await_log("/availability")
    site.broker.allow(ALL)
    site.await_hours(seconds_per_look=1)
    site.await_hours("other", seconds_per_look=1)
    for topic in ("agent/availability", "/homeassistant/device/flowmeter2mqtt_well/config"):
        site.agents[-1].until(lambda topic=topic: site.mqtt.on(topic), seconds_per_look=1)
    site.mqtt.await_payload("agent/availability", b"online")
    site.mqtt.state("/homeassistant/device/flowmeter2mqtt_well/config")
    assert len(site.warnings()) == len(set(site.warnings())) <= 4


@pytest.mark.parametrize("version", [5, 3])
def test_a_write_only_list_gets_each_hour_once_and_the_lost_commands_are_named(scene, version):
    site = scene(version, access=["write #"], days=1)
    site.start().await_log("withholds the agent's subscription to flowmeter2mqtt/+/command/+")
    site.await_hours()
    site.agents[-1].stop()
    site.start()
    site.mqtt.await_payload("agent/availability", b"online")
    site.await_new_reading()
    assert len(site.hours()) == len(set(site.hours()))


def test_a_topic_that_is_denied_later_is_noticed(scene):
    site = scene(5)
    agent = site.start()
    site.mqtt.state("well/1/state")
    site.broker.allow(ALL, "deny flowmeter2mqtt/well/1/state")
    agent.await_log("refuses to let this user publish to flowmeter2mqtt/well/1/state", seconds_per_look=100)


def test_a_refused_response_frees_its_lane(scene):
    site = scene(5, access=[ALL, "deny flowmeter2mqtt/+/response/#"])
    agent = site.start()
    site.mqtt.await_payload("agent/availability", b"online")
    site.mqtt.send("well", "read", {"id": "unanswered"})
    agent.await_log("publish to flowmeter2mqtt/well/response/read")
    site.mqtt.state("well/last_command", lambda last: last["status"] == "error")
    site.broker.allow(ALL)
    wait_for(lambda: site.mqtt.send("well", "read", {"id": "later"}) or site.mqtt.responses("later"))
    assert site.mqtt.final("later")["status"] == "ok"


def test_a_broker_that_hangs_up_on_a_denied_topic_gets_the_others(scene):
    site = scene(3)
    site.relay.hangs_up_on = lambda packets: packets[0] >> 4 == 3 and b"other/availability" in packets[:50]
    site.start().await_log("hangs up when this user tries to publish to flowmeter2mqtt/other/availability")
    assert site.mqtt.ask("well", "read")["status"] == "ok"
    assert "client id" not in site.agents[-1].log
