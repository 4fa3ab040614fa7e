"""What `check` says of a broker. Version 3 stands for 3.1.1."""

from pathlib import Path

import pytest

from tests.support.relay import Laggard

ALL = "readwrite #"
SHIPPED = Path(__file__).parents[2] / "config/mosquitto.acl"


@pytest.mark.parametrize("version", [5, 3])
def test_the_shipped_list_passes_and_nobody_is_disturbed(scene, version):
    agents_part = SHIPPED.read_text().partition("user flowmeter2mqtt\n")[2].partition("\n\n")[0]
    site = scene(version, access=[line.removeprefix("topic ") for line in agents_part.splitlines()])
    assert site.check()[0] == "ok"
    heard = {m.topic: m.payload for m in site.mqtt.messages if "check" not in m.topic}
    empty_histories = {f"flowmeter2mqtt/{meter}/history": b'{"rows":[]}' for meter in ("well", "other")}
    assert heard == ({} if version == 5 else empty_histories)
    with site.broker.watcher() as latecomer:
        agent = site.start()
        latecomer.await_payload("agent/availability", b"online")
        assert not [message for message in latecomer.messages if message.retain]
    assert site.check()[0] == "ok"
    assert [message.payload for message in site.mqtt.on("agent/availability")] == [b"online"]
    assert not site.mqtt.on("agent/response/#")
    assert (site.warnings(), agent.log.count("connected to")) == ([], 1)


@pytest.mark.parametrize(
    ("version", "access", "named"),
    [
        (5, ["read #"], ["well/history", "well/response/", "homeassistant/device/"]),
        (3, ["read #"], ["well/history", "well/response/", "homeassistant/device/"]),
        (5, ["write #"], ["subscription to flowmeter2mqtt/+/command/+"]),
        (5, [ALL, "deny flowmeter2mqtt/well/3/state", "deny +/other/history"], ["well/3/state", "other/history"]),
        (5, [ALL, "deny flowmeter2mqtt/agent/availability"], ["agent/availability"]),
        (3, [ALL, "deny flowmeter2mqtt/other/history"], ["other/history"]),
    ],
)
def test_what_is_denied_is_named(scene, version, access, named):
    verdict, detail = scene(version, access=access).check()
    assert (verdict, [words for words in named if words not in detail]) == ("FAIL", []), detail


@pytest.mark.parametrize("version", [5, 3])
def test_a_slow_broker_passes(scene, version):
    verdict, detail = scene(version, relay=Laggard).check()
    assert verdict == "ok", detail


@pytest.mark.parametrize(("version", "limit"), [(5, "message_size_limit"), (3, "max_packet_size")])
def test_a_limit_below_the_discovery_message_is_named(scene, version, limit):
    verdict, detail = scene(version, f"{limit} 4000", is_real=True).check()
    assert (verdict, "flowmeter2mqtt_well/config has" in detail) == ("FAIL", True), detail
