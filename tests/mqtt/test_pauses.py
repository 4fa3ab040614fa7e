"""When the client tries again what a broker has refused, on a moved clock and with no broker."""

import logging
from types import SimpleNamespace

import pytest

from agent.errors import Refused, TooLarge, Unheard
from agent.mqtt.client.capabilities import BrokerCapabilities
from agent.mqtt.client.outbox import Outbox
from agent.mqtt.client.refusals import Refusals, RetrySchedule
from agent.mqtt.client.sender import Limits
from agent.mqtt.client.subscriptions import Subscription, Subscriptions
from agent.mqtt.topics import Topics
from agent.util.signal import Signal
from tests.support.clocks import MovableClock

TOPICS = Topics("base")
STATE = TOPICS.state("well")


class FakeSender:
    """Notes each request in `verified`, and what bypasses it in `trusted`."""

    harmless_size = 400

    def __init__(self):
        self.verified, self.trusted = [], []
        self.failure = None
        self.session = SimpleNamespace(on_end=Signal(), capabilities=BrokerCapabilities(), publish=self._publish)

    def send(self, topic, payload, **options):
        self._request(payload)

    def subscribe(self, topic, qos, **options):
        self._request(topic)

    def _request(self, subject):
        self.verified.append(subject)
        if self.failure:
            raise self.failure

    def _publish(self, topic, payload, retain):
        self.trusted.append(payload)


@pytest.fixture
def clock():
    return MovableClock()


@pytest.fixture
def refusals(clock):
    return Refusals(TOPICS, clock)


@pytest.mark.parametrize(("refused_for", "pause"), [(0, 3), (12, 3), (100, 25), (1200, 300), (86400, 300)])
def test_a_pause_is_a_quarter_of_the_refusals_age(clock, refused_for, pause):
    retries = RetrySchedule(clock)
    retries.pause(STATE)
    clock.sleep(refused_for)
    retries.pause(STATE)
    clock.sleep(pause - 0.1)
    assert retries.due() == []
    clock.sleep(0.2)
    assert retries.due() == [STATE]


def test_a_refused_state_is_due_until_it_is_taken_and_its_kind_is_logged_once(clock, refusals, caplog):
    caplog.set_level(logging.INFO, "agent")
    for topic in (STATE, TOPICS.channel("well", 1), STATE):
        refusals.note_failure(topic, Refused("no"), is_retained=True)
    clock.sleep(3)
    refusals.note_success(STATE)
    assert refusals.due() == [TOPICS.channel("well", 1)]
    assert [record.levelname for record in caplog.records] == ["WARNING", "INFO"]


def test_an_unheard_state_is_repeated_only_once_anything_is_heard(clock, refusals):
    refusals.note_failure(STATE, Unheard("no"), is_retained=True)
    clock.sleep(3)
    refusals.note_success("homeassistant/device/well/config")
    assert refusals.due() == []
    refusals.note_success(TOPICS.history("well"))
    assert refusals.due() == [STATE]


def test_each_discovery_message_that_is_too_large_is_named_once(refusals, caplog):
    topics = [f"homeassistant/device/{number}/config" for number in range(30)]
    for topic in 2 * topics:
        refusals.note_failure(topic, TooLarge(topic), is_retained=True)
    assert [message.partition(".")[0] for message in caplog.messages] == topics


def test_a_limit_takes_two_hang_ups_in_a_row_and_is_remembered_for_longer_each_time(clock):
    limits = Limits(clock)
    limits.note_hang_up("publish")
    limits.note_answer("publish")
    limits.note_hang_up("publish")
    assert not limits.barred
    for seconds in (60, 240, 960, 3600, 3600):
        limits.note_hang_up("publish")
        clock.sleep(seconds - 1)
        limits.forget_if_due()
        assert limits.barred == {"publish"}
        clock.sleep(2)
        limits.forget_if_due()
        assert not limits.barred


@pytest.mark.parametrize(("failure", "trusted_for"), [(None, 30), (Unheard("no"), 5)])
def test_a_retained_topic_is_verified_again_when_its_trust_ends(clock, refusals, failure, trusted_for):
    sender = FakeSender()
    sender.failure = failure
    outbox = Outbox(sender, refusals, clock)
    for seconds, payload in ((0, b"first"), (trusted_for - 1, b"second"), (2, b"third")):
        clock.sleep(seconds)
        outbox.retain(STATE, payload)
        outbox.send_next(0)
    assert (sender.verified, sender.trusted) == ([b"first", b"third"], [b"second"])


def test_a_refused_topic_is_never_trusted_and_waits_only_with_its_latest_value(clock, refusals):
    sender = FakeSender()
    sender.failure = Refused("no")
    outbox = Outbox(sender, refusals, clock)
    for payloads in ([b"first"], [b"second", b"third"], []):
        for payload in payloads:
            outbox.retain(STATE, payload)
        outbox.send_next(0)
    assert (sender.verified, sender.trusted) == ([b"first", b"third"], [])


def test_a_refused_subscription_is_tried_every_ten_seconds_until_it_is_granted(clock, refusals, caplog):
    sender, subscriptions = FakeSender(), Subscriptions(TOPICS, refusals.notices, clock)
    subscriptions.wanted.append(Subscription("wanted", 0, print))
    sender.failure = Refused("no")
    subscriptions.begin(sender)
    attempts = []
    for seconds, sender.failure in ((9, None), (2, Refused("no")), (11, None), (11, None)):
        clock.sleep(seconds)
        subscriptions.retry_if_due(sender)
        attempts.append(len(sender.verified))
    assert (attempts, caplog.messages) == ([1, 2, 3, 3], ["no"])
