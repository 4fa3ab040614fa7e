"""An unexpected error is shown for as long as it lasts, and no longer, whichever of the service's jobs it is in."""

import threading
from types import SimpleNamespace

import pytest

from agent.homeassistant import discovery_publisher
from agent.mqtt import states
from agent.simulator.broker import free_port
from agent.simulator.us800 import SimulatedUs800
from agent.simulator.world import Pipe
from tests.support.clocks import MovableClock
from tests.support.configs import us800
from tests.support.consumers import BASE, MemoryConnection
from tests.support.waiting import TIMEOUT, wait_for


def fail(*arguments):
    raise ZeroDivisionError


def failed_jobs(owner):
    return [text.values["job"] for text in owner.troubles.messages()]


@pytest.fixture
def start(wire, site):
    """Give a function that starts a site with one meter, and runs none of its jobs."""

    def start(**settings):
        running = site(
            wire(SimulatedUs800(pipes=[Pipe(10, 8)], clock=MovableClock())), us800(1), steps=False, **settings
        )
        running.allows_bugs = True
        return running

    return start


def test_the_brokers_job_is_no_trouble_during_its_next_session(start, monkeypatch):
    seen = []

    def run(connection):
        seen.append(failed_jobs(running.service))
        if len(seen) == 1:
            fail()
        connection.connected.emit()
        seen.append(failed_jobs(running.service))

    monkeypatch.setattr(MemoryConnection, "run", run)
    running = start()
    running.run_until(lambda: len(seen) == 3)
    assert seen == [[], ["broker"], []]


def test_the_pages_job_is_no_trouble_while_it_serves_again(start, stack, monkeypatch):
    seen = []

    def create_server(app, sockets, **limits):
        stack.enter_context(*sockets)
        return SimpleNamespace(run=lambda: fail(seen.append(failed_jobs(running.service))))

    monkeypatch.setattr("agent.web.server.create_server", create_server)
    monkeypatch.setattr("agent.web.server.shield_polls_from_pages", lambda: None)  # It would tune the tests' process.
    running = start(web={"listen": f"127.0.0.1:{free_port()}"})
    running.run_until(lambda: len(seen) == 2)
    assert (seen, failed_jobs(running.service)) == ([[], []], ["page"])


def test_a_state_that_could_not_be_published_leaves_no_trouble_behind(start, monkeypatch):
    running = start()
    with monkeypatch.context() as patch:
        patch.setattr(states, "meter_state", fail)
        running.run_until(lambda: running.meter.failed_polls)
        assert failed_jobs(running.meter) == ["poll", "availability"]
    running.step(60)
    assert running.state()["warning"] == "none"


def test_the_state_of_a_meter_that_has_never_answered_loses_a_warning_that_is_over(start):
    running = start()
    running.history.troubles.set("history", "held up")
    assert running.state()["warning"] == "held up"
    running.history.troubles.set("history", None)
    assert (running.state()["time"], running.state()["warning"]) == (None, "none")


def test_a_meter_that_cannot_be_announced_is_read_and_recorded_and_announced_later(start, monkeypatch):
    def is_announced():
        return any(topic.endswith("_m/config") for topic in running.consumers.published)

    with monkeypatch.context() as patch:
        patch.setattr(discovery_publisher, "describe_meter", fail)
        running = start(homeassistant={"discovery": True})
        running.live(4)
        assert "'discovery' (ZeroDivisionError)" in running.state()["warning"]
        assert (running.meter.failed_polls, len(running.bookings()), is_announced()) == (0, 4, False)
    running.step(60)
    assert (running.state()["warning"], is_announced()) == ("none", True)


def test_a_command_is_answered_although_its_end_cannot_be_published(start, monkeypatch):
    running = start()
    with monkeypatch.context() as patch:
        patch.setattr(states, "to_iso", fail)
        patch.setattr(states, "meter_state", lambda *_: {})
        running.connection.receive(f"{BASE}/m/command/read", b"")
        wait_for(lambda: failed_jobs(running.meter))
        assert (failed_jobs(running.meter), running.ask("read")["status"]) == (["last command"], "ok")
    assert (running.ask("read")["status"], failed_jobs(running.meter)) == ("ok", [])


def test_responses_are_no_trouble_once_one_gets_through(start, monkeypatch):
    running = start()
    with monkeypatch.context() as patch:
        patch.setattr(running.connection, "deliver", fail)
        running.connection.receive(f"{BASE}/m/command/read", b"")
        assert wait_for(lambda: failed_jobs(running.meter)) == ["responses"]
    for _ in range(2):  # The second begins only when the first is over.
        assert running.ask("read")["status"] == "ok"
    assert failed_jobs(running.meter) == []


def test_a_command_that_gets_no_thread_does_not_block_those_after_it(start, monkeypatch):
    running = start()
    with monkeypatch.context() as patch:
        patch.setattr(threading.Thread, "start", fail)
        assert running.ask("read")["error"]["code"] == "internal"
    running.connection.receive(f"{BASE}/m/command/read", b"")
    assert running.consumers.responses.get(timeout=TIMEOUT)["status"] == "ok"
