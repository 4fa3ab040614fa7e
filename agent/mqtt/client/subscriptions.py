"""What the agent listens to, and whether the broker lets it."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from paho.mqtt.client import MQTTMessage, topic_matches_sub

from agent.clock import Clock
from agent.errors import Refused, Undelivered, Unheard
from agent.mqtt.client.connect import Handler
from agent.mqtt.client.sender import Sender
from agent.mqtt.topics import AGENT, CLEARED, TRIAL, Topics
from agent.util.backoff import Backoff
from agent.util.log_once import LogOnce

_RETRY = 10.0


class Subscription(NamedTuple):
    topic: str
    qos: int
    handler: Handler
    # With these, MQTT 5 shows a new message's retain flag, and stored messages come through them alone.
    stored_under: Sequence[str] = ()
    # These get CLEARED before the subscription, as ioBroker's broker replays a last message, retained or not.
    never_replayed: Sequence[str] = ()


class CommandsUntried(Refused):
    """The agent may not publish a command itself, so it cannot tell whether it would get one."""


class Subscriptions:
    """Subscribes in each session, tries again what was refused, and hands messages to their handlers."""

    def __init__(self, topics: Topics, notices: LogOnce, clock: Clock) -> None:
        self.wanted: list[Subscription] = []
        self.may_clear = False  # whether the broker has taken CLEARED; some hang up on what they deny
        self.missing: list[Subscription] = []  # those that this session does not have yet
        self._topics = topics
        self._notices = notices
        self._backoff = Backoff(clock, _RETRY, _RETRY)
        self._are_commands_tried = False

    def begin(self, sender: Sender) -> None:
        """Subscribe in a new session. The first time that all is granted, test whether commands really arrive."""
        self.missing = list(self.wanted)
        self._backoff.reset()
        self.retry_if_due(sender)
        if not (self._are_commands_tried or self.missing):
            try:
                try_commands(sender, self._topics)
            except CommandsUntried as doubt:
                self._notices.report(str(doubt), logging.INFO)
            except Refused as refusal:
                self._notices.report(str(refusal))
            self._are_commands_tried = True

    def retry_if_due(self, sender: Sender) -> None:
        if self.missing and self._backoff.is_due:
            self.missing = [wanted for wanted in self.missing if not self._subscribe(sender, wanted)]
            self._backoff.fail()

    def route(self, message: MQTTMessage) -> None:
        for subscription in self.wanted:
            if topic_matches_sub(subscription.topic, message.topic):
                subscription.handler(message)

    def _subscribe(self, sender: Sender, wanted: Subscription) -> bool:
        if wanted.never_replayed:
            self.may_clear = _clear(sender, wanted.never_replayed)
        only_new = bool(wanted.stored_under) and sender.session.capabilities.can_show_flags
        for topic in wanted.stored_under if only_new else ():
            with suppress(Refused):
                sender.subscribe(topic, 0)
                sender.session.unsubscribe(topic)
        try:
            sender.subscribe(wanted.topic, wanted.qos, only_new=only_new)
        except Refused as refusal:
            self._notices.report(str(refusal))
            return False
        return True


def _clear(sender: Sender, topics: Sequence[str]) -> bool:
    """Replace each topic's last message. A refusal is no loss, as the broker that replays has no access list."""
    try:
        for topic in topics:
            sender.send_unchecked(topic, CLEARED)
    except Undelivered:
        return False
    return True


def is_stored(message: MQTTMessage) -> bool:
    """Whether the broker had the message from before the subscription."""
    return message.retain and not hasattr(message.properties, "SubscriptionIdentifier")


def try_commands(sender: Sender, topics: Topics) -> None:
    """Send a harmless command, and raise Refused unless it comes back.

    Mosquitto grants any subscription, and then withholds what may not be read. Only a message can show that.
    """
    commands = topics.command("+", "+")
    try:
        sender.send(topics.command(AGENT, TRIAL), b"", must_hear=True)
    except Refused:
        raise CommandsUntried(
            f"the broker does not let this user publish to {commands}, so the command line cannot reach a running "
            "agent, and the agent's subscription to commands is untested. Allow both (readwrite) in its access list"
        ) from None
    except Unheard:
        doubt = "" if sender.session.capabilities.names_refusals else ", unless it only denies this user writing there"
        raise Refused(
            f"the broker withholds the agent's subscription to {commands}, so no command arrives{doubt}. "
            "Allow this user to read and write it in the broker's access list"
        ) from None
