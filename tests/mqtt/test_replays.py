"""A broker that sends every topic's last message again, as ioBroker's does. Version 3 stands for 3.1.1."""

import json
from datetime import UTC, datetime, timedelta

import pytest

from tests.support.mqtt import BASE
from tests.support.relay import Replayer
from tests.support.waiting import wait_for

NOW = datetime(2026, 6, 15, 12, 20, tzinfo=UTC)


def request(minutes_ahead, **more):
    """A time with whole minutes is written at once."""
    return {"time": (NOW + timedelta(minutes=minutes_ahead)).isoformat(timespec="minutes"), "force": True, **more}


class Site:
    def __init__(self, scene):
        self.meter, self.mqtt, self.broker = scene.line.meters[0], scene.mqtt, scene.relay
        self._scene = scene

    def start(self):
        return self.until_online(self._scene.start)

    def until_online(self, action):
        self.mqtt.messages.clear()
        result = action()
        self.mqtt.await_payload("agent/availability", b"online")
        return result

    def send(self, body):
        self.broker.publish(f"{BASE}/well/command/set_clock", json.dumps(body).encode())

    def cut_off_and_send(self, body):
        """Send a command before the agent can connect again."""
        with self.broker.lock:
            self.broker.cut_all()
            self.send(body)

    def finals(self):
        return [r["status"] for r in self.mqtt.states("well/response/set_clock") if r["status"] != "accepted"]

    def writes(self):
        """Those so far. One more is asked for, which waits in line behind any other."""
        self.send(request(-5, id=(last := f"last{len(self.meter.clock_writes)}")))
        assert self.mqtt.final(last)["status"] == "ok"
        return len(self.meter.clock_writes) - 1


@pytest.fixture(params=[5, 3])
def site(request, scene):
    return Site(scene(request.param, relay=Replayer))


def test_a_command_from_while_the_agent_was_away_writes_nothing(site):
    site.send(request(5, id="before the start"))
    site.start()
    site.broker.replay()
    site.until_online(lambda: site.cut_off_and_send(request(6)))
    site.broker.replay()
    assert site.writes() == 0


@pytest.mark.parametrize("named", [{}, {"id": "fresh"}], ids=["without an id", "with an id"])
def test_a_fresh_command_is_answered_and_writes_once_through_replays_and_a_restart(site, named):
    agent = site.start()
    site.broker.replays_at_once = True
    site.send(request(5, **named))
    site.broker.replays_at_once = False
    assert wait_for(site.finals)[0] == "ok"
    site.broker.replay()
    agent.stop()
    site.start()
    site.broker.replay()
    assert site.writes() == 1


def test_a_button_that_always_sends_the_same_works_at_each_press(site):
    site.start()
    body = request(5)
    for presses in (1, 2, 3):
        site.send(body)
        wait_for(lambda presses=presses: site.finals() == ["ok"] * presses)
        site.broker.replay()
    assert site.writes() == 3


def test_a_press_during_the_one_before_gets_a_response_too(site):
    site.start()
    site.broker.replays_at_once = True
    site.send(request(5))
    wait_for(lambda: site.finals() == ["ok", "ok"])
