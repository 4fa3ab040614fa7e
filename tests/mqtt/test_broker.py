"""Faults of the broker."""

import signal
import ssl
import subprocess

import pytest
import trustme

from agent.config.load import load
from agent.mqtt.client.connection import Connection
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe
from tests.support.clocks import MovableClock
from tests.support.configs import config, us800_4
from tests.support.mqtt import Broker, Listener, needs_mosquitto
from tests.support.process import Agent, write_config
from tests.support.waiting import wait_for

PASSWORD = "пароль {1}"
CONFIG_TOPICS = "/homeassistant/device/+/config"


@pytest.fixture
def settings(real_wire):
    return config(real_wire(SimulatedUs8004(pipes=[Pipe(50), Pipe(5)])), {"well": us800_4()})


@pytest.fixture
def guarded_broker(tmp_path, stack):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    for name in ("127.0.0.1", "client"):
        authority.issue_cert(name).private_key_and_cert_chain_pem.write_to_path(tmp_path / f"{name}.pem")
    subprocess.run(["mosquitto_passwd", "-c", "-b", tmp_path / "users", "plant", PASSWORD], check=True)
    server = tmp_path / "127.0.0.1.pem"
    lines = (
        f"cafile {tmp_path}/ca.pem\ncertfile {server}\nkeyfile {server}\nrequire_certificate true\n"
        f"password_file {tmp_path}/users"
    )
    (tmp_path / "password").write_text(f"{PASSWORD}\n", encoding="utf-8")
    return stack.enter_context(Broker(tmp_path, lines))


GUARDED = {"username": "plant", "password_file": "password", "ca_file": "ca.pem", "cert_file": "client.pem"}


@needs_mosquitto
def test_tls_with_a_client_certificate_and_a_password(settings, guarded_broker, tmp_path):
    def log_in(client):
        context = ssl.create_default_context(cafile=tmp_path / "ca.pem")
        context.load_cert_chain(tmp_path / "client.pem")
        client.tls_set_context(context)
        client.username_pw_set("plant", PASSWORD)

    path = write_config(tmp_path, settings | {"mqtt": GUARDED}, guarded_broker.port)
    with Listener(guarded_broker.port, prepare=log_in) as mqtt, Agent(path, "--trace") as running:
        assert mqtt.state("well/1/state")["flow"] == 50
        assert PASSWORD not in running.log
        assert not any(PASSWORD.encode() in message.payload for message in mqtt.messages)


@needs_mosquitto
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"password": "wrong-secret"}, "refused the user name or password"),
        ({"ca_file": None, "tls": True}, "is not trusted"),
        ({"cert_file": None}, "mqtt.cert_file"),
        ({"ca_file": None, "cert_file": None}, "mqtt.tls = true"),
    ],
)
def test_a_refusal_is_named_once(settings, guarded_broker, tmp_path, caplog, change, cause):
    mqtt = {key: value for key, value in (GUARDED | change).items() if value}
    connection = Connection(
        load(write_config(tmp_path, settings | {"mqtt": mqtt}, guarded_broker.port)).mqtt, MovableClock()
    )
    for _ in range(3):
        connection.run()
    assert [cause in message for message in caplog.messages] == [True]
    assert "wrong-secret" not in caplog.text


def test_it_polls_before_the_broker_is_up_and_then_sends_only_the_latest(scene):
    site = scene()
    site.broker.kill()
    agent = site.start(mqtt={"port": site.broker.port})
    agent.await_log("cannot reach the broker")
    for _ in range(2):
        with agent.kept_away:  # The listener must be there first.
            for _ in range(3):
                agent.work(60)
            before = site.line.meters[0].counts(1, agent.clock.now() - 1) / 1000
            mqtt = Listener(site.broker.start().port)
        with mqtt:
            for owner in ("agent", "well"):
                mqtt.await_payload(f"{owner}/availability", b"online")
            assert len({message.topic for message in mqtt.on(CONFIG_TOPICS)}) == 3
            assert mqtt.ask("well", "read")["status"] == "ok"
            volumes = [state["volume"] for state in mqtt.states("well/1/state")]
            assert volumes == sorted(volumes)
            assert volumes[0] >= before
        site.broker.kill()


def test_a_killed_agent_leaves_its_will(settings, agent, mqtt):
    running = agent(settings)
    mqtt.await_payload("agent/availability", b"online")
    running.kill()
    mqtt.await_payload("agent/availability", b"offline")


def test_it_stops_while_the_broker_hangs(settings, agent, mqtt, broker):
    running = agent(settings)
    mqtt.state("well/1/state")
    broker.signal(signal.SIGSTOP)
    assert running.stop() == 0
    broker.signal(signal.SIGCONT)


@pytest.mark.parametrize(
    ("prefix", "birth"), [("homeassistant", "homeassistant"), ("ha", "homeassistant"), ("ha", "ha")]
)
def test_home_assistants_birth_brings_everything_again(scene, prefix, birth):
    site = scene()
    site.start(homeassistant={"discovery_prefix": prefix})
    mqtt = site.mqtt
    mqtt.ask("well", "read_clock")  # The agent has sent all that it had.
    mqtt.messages.clear()
    mqtt.client.publish(f"{birth}/status", "online")
    mqtt.await_payload("agent/availability", b"online")
    assert mqtt.on("well/1/state")
    assert len(mqtt.on(f"/{prefix}/device/+/config")) == 3


def test_junk_on_its_subscriptions_does_no_harm(scene):
    site = scene()
    mqtt = site.mqtt
    for index, junk in enumerate([b"\xff", b"[]", b"null", b'{"origin":1}', b"[" * 9999]):
        mqtt.client.publish(f"homeassistant/device/junk{index}/config", junk, retain=True, qos=1).wait_for_publish()
    agent = site.start()
    mqtt.await_payload("well/availability", b"online")
    assert mqtt.ask("well", "read")["status"] == "ok"
    agent.work()


def test_what_leaves_the_configuration_is_removed_and_other_agents_are_left_alone(scene, tmp_path):
    site, both = scene(), {"well": us800_4(1, [1, 2]), "old": us800_4(2)}
    mqtt, broker = site.mqtt, site.broker
    for base, changes in (("other/", {"mqtt": {"base_topic": "flowmeter2mqtt/other"}}), ("", {})):
        earlier = site.start(meters=both, interval=10, state_dir=str(tmp_path / "lost"), **changes)
        mqtt.await_payload(f"{base}agent/availability", b"online")
        earlier.connection.offer("flush", b"")  # All that was queued before this has been sent.
        mqtt.state(f"{base}old/state")
        earlier.stop()

    site.start(meters={"well": us800_4(1, [1])}, interval=10)
    site.agents[-1].until(lambda: all(mqtt.on(f"{topic}/state")[-1].payload == b"" for topic in ("old", "well/2")))
    assert "removed" in site.agents[-1].log
    well = "/homeassistant/device/flowmeter2mqtt_well/config"
    wait_for(lambda: any(c["components"].get("2_flow") == {"platform": "sensor"} for c in mqtt.states(well)))
    mqtt.state(well, lambda config: "2_flow" not in config["components"])
    for topic in ("old/1/state", "old/state", "old/availability", "well/2/state"):
        mqtt.await_payload(topic, b"")
    with Listener(broker.port) as latecomer:
        latecomer.state("other/old/1/state")
        wait_for(lambda: len({message.topic for message in latecomer.on(CONFIG_TOPICS)}) >= 5)
        configs = {message.topic: message.json for message in latecomer.on(CONFIG_TOPICS) if message.payload}.values()
        assert sorted(config["device"]["name"] for config in configs) == [
            *("flowmeter2mqtt", "flowmeter2mqtt/other", "old", "well", "well")
        ]
        assert not [m for m in latecomer.on("old/#") + latecomer.on("well/2/state") if m.payload]
        for key in ("unique_id", "default_entity_id"):
            ids = [component[key] for config in configs for component in config["components"].values()]
            assert len(ids) == len(set(ids))
        sensors = [c for config in configs for c in config["components"].values() if c["unique_id"].endswith("_flow")]
        assert {sensor["expire_after"] for sensor in sensors} == {90}
