"""Halving and pausing, alone and in the jobs that publish hours and incidents."""

import itertools
import json
import threading

import pytest

from agent.errors import Refused, TooLarge, Unheard
from agent.history.collect.bookkeeper import Bookkeeper
from agent.mqtt.publisher import Publisher
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe
from tests.support.clocks import MovableClock
from tests.support.configs import us800_4
from tests.support.consumers import BASE


class SmallBroker:
    """A connection that takes messages up to a size."""

    def __init__(self, largest):
        self.taken = []
        self._largest = largest

    def offer(self, topic, payload, abandon=None):
        if len(payload) > self._largest:
            raise TooLarge("too large")
        self.taken.append(json.loads(payload))
        return True

    deliver = offer


def respond(broker, response):
    return Publisher(broker, MovableClock()).respond("topic", response, threading.Event())


@pytest.mark.parametrize("status", ["ok", "partial"])
@pytest.mark.parametrize("count", [1, 2, 7, 40])
def test_a_response_keeps_each_row_once_and_in_order_and_its_status_comes_last(status, count):
    rows, broker = [f"{number:030}" for number in range(count)], SmallBroker(130)
    last = respond(broker, {"id": 1, "status": status, "data": {"rows": rows, "progress": 0.5}})
    assert [row for message in broker.taken for row in message["data"]["rows"]] == rows
    assert [message["status"] for message in broker.taken] == ["partial"] * (len(broker.taken) - 1) + [status]
    assert {(message["id"], message["data"]["progress"]) for message in broker.taken} == {(1, 0.5)}
    assert last == broker.taken[-1]


def test_a_final_response_may_go_out_with_no_row_left():
    broker = SmallBroker(100)
    last = respond(broker, {"status": "ok", "data": {"rows": ["r" * 40], "note": "n" * 40}})
    assert broker.taken == [{"status": "partial", "data": {"rows": ["r" * 40], "progress": 1.0}}, last]
    assert last["data"] == {"rows": [], "note": "n" * 40}


@pytest.mark.parametrize("data", [{"rows": ["r" * 100]}, {"note": "n" * 100}])
def test_a_response_that_cannot_be_split_is_too_large(data):
    with pytest.raises(TooLarge):
        respond(SmallBroker(100), {"status": "ok", "data": data})


def test_rows_are_halved_until_they_fit_and_only_one_that_never_does_pauses_the_topic():
    publisher = Publisher(SmallBroker(20), MovableClock())
    assert publisher.offer_rows("topic", [1] * 16).rows == 4
    assert not publisher.retries.is_paused("topic")
    with pytest.raises(TooLarge):
        publisher.offer_rows("topic", ["r" * 20, 1])
    assert publisher.retries.is_paused("topic")


@pytest.fixture
def failing(site, wire):
    """Starts two meters with a day of history. Messages on one topic of the first fail while `error` is set."""

    def start(last_level, error):
        clock = MovableClock()
        line = wire(*(SimulatedUs8004(address=n, serial=n, pipes=[Pipe(5)], clock=clock) for n in (1, 2)))
        running = site(line, days=1, steps=False, meters={"m": us800_4(1), "other": us800_4(2)})
        running.line, running.error, running.attempts = line, error, []
        offer = running.connection.offer

        def offer_or_fail(topic, payload, abandon=None):
            if topic == f"{BASE}/m/{last_level}" and running.error:
                running.attempts.append((clock.monotonic(), json.loads(payload)))
                raise running.error
            return offer(topic, payload)

        running.connection.offer = offer_or_fail
        return running

    return start


def hours(site, meter):
    payloads = site.consumers.published[f"{BASE}/{meter}/history"]
    return [row["end"] for payload in payloads for row in json.loads(payload)["rows"]]


@pytest.mark.parametrize("error", [Refused("no"), ZeroDivisionError()], ids=["refusal", "bug"])
def test_one_meters_failing_hours_hold_up_no_other_and_come_later(failing, caplog, error):
    site = failing("history", error)
    site.allows_bugs = is_bug = isinstance(error, ZeroDivisionError)
    site.run_for(600)
    assert (len(hours(site, "other")) >= 24, hours(site, "m")) == (True, [])
    assert 10 < len(site.attempts) < 30, "the pauses grow"
    assert ["history topic m" in trouble for trouble in site.service.troubles.messages()] == [True] * is_bug
    assert caplog.text.count("Traceback") == is_bug
    site.error = None
    site.run_for(160)
    assert (hours(site, "m"), site.service.troubles.messages()) == (hours(site, "other"), [])


def test_a_backlog_waits_while_books_are_being_made_and_another_meters_hours_do_not(site, wire, monkeypatch):
    clock = MovableClock()
    line = wire(*(SimulatedUs8004(address=n, serial=n, pipes=[Pipe(5)] * 4, clock=clock) for n in (1, 2)))
    with monkeypatch.context() as patch:
        patch.setattr(Bookkeeper, "is_busy", True)
        running = site(line, days=5, meters={"m": us800_4(1, (1, 2, 3, 4)), "other": us800_4(2)})
        running.run_for(60)
        assert len(hours(running, "m")) < 250
        assert len(hours(running, "other")) == 5 * 24
    running.run_for(2)
    assert len(hours(running, "m")) == 4 * 5 * 24


def test_unheard_hours_are_probed_with_one_row_and_all_sent_again_once_it_is_heard(failing):
    site = failing("history", Unheard("no"))
    site.run_for(60)
    assert [len(message["rows"]) for _, message in site.attempts[-3:]] == [1, 1, 1]
    site.error = None
    site.run_for(30)
    assert hours(site, "m") == hours(site, "other") != []


@pytest.mark.parametrize(("error", "comes_later"), [(Refused("no"), True), (Unheard("no"), False)])
def test_a_refused_incident_comes_later_and_an_unheard_one_is_not_repeated(failing, error, comes_later):
    site = failing("incident", error)
    site.step()
    site.line.meters[0].is_dead = True
    site.step(60)
    site.run_until(lambda: site.attempts, at_most=3600)
    site.run_for(60)
    times = [at for at, _ in site.attempts]
    assert (len(times) > 1) == comes_later
    assert all(later - earlier >= 3 for earlier, later in itertools.pairwise(times))
    site.error = None
    site.run_for(60)
    assert len(site.consumers.incidents) == comes_later
