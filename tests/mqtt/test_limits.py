"""Whatever a broker limits, the agent goes on as far as it allows. Version 3 stands for 3.1.1."""

import pytest

from tests.support.waiting import wait_for

WELLS_CONFIG = "homeassistant/device/flowmeter2mqtt_well/config"


@pytest.mark.parametrize(
    ("version", "limit"),
    [
        (5, "max_packet_size 16384"),
        (3, "max_packet_size 16384"),
        (5, "message_size_limit 3000"),
        (3, "message_size_limit 3000"),
    ],
)
def test_history_and_archives_come_in_smaller_messages(scene, version, limit):
    site = scene(version, limit, days=3)
    agent = site.start()
    site.await_hours()
    final = site.mqtt.ask("well", "archive", period="hour", last=70)
    rows = [row for response in site.mqtt.responses(final["id"]) for row in response.get("data", {}).get("rows", ())]
    assert (final["status"], len(rows), len({(row["end"], row["channel"]) for row in rows})) == ("ok", 280, 280)
    assert rows == sorted(rows, key=lambda row: row["end"])
    site.await_new_reading()
    assert "too large for the broker" in agent.log
    assert "client id" not in agent.log
    assert site.relay.sessions <= (1 if version == 5 else 5)
    if "16384" in limit:
        assert site.mqtt.states(f"/{WELLS_CONFIG}")
    else:
        assert "homeassistant/device/" in agent.log


@pytest.mark.parametrize("version", [5, 3])
def test_what_cannot_be_made_smaller_is_named_and_left_out(scene, version):
    site = scene(version, "max_packet_size 600")
    agent = site.start()
    agent.await_log(f"{WELLS_CONFIG} is too large")
    assert site.mqtt.ask("well", "read")["error"]["code"] == "too_large"
    assert site.mqtt.ask("other", "read")["status"] == "ok"
    site.await_new_reading()
    assert agent.log.count(WELLS_CONFIG) == 1


@pytest.mark.parametrize("version", [5, 3])
def test_a_broker_with_the_least_of_everything(scene, version):
    limits = "max_qos 0\nretain_available false\nmax_keepalive 10\nmax_inflight_messages 1"
    site = scene(version, limits, days=1, is_real=True)
    agent = site.start_process()
    wait_for(site.has_all_hours)
    wait_for(lambda: site.mqtt.on("agent/availability"))
    site.mqtt.send("well", "read", {"id": "plain"}, qos=0)
    assert site.mqtt.final("plain")["status"] == "ok"
    verdict, detail = site.check()
    assert (verdict, "max_qos" in detail, "retain_available" in detail) == ("note", True, True)
    assert site.mqtt.on("other/command/read"), "check has found the agent"
    assert [agent.log.count(words) for words in ("max_qos", "retain_available", "lost the")] == [1, 1, 0]
    agent.kill()
    site.mqtt.await_payload("agent/availability", b"offline")
