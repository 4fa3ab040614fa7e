"""Says why the connection was lost, and names no suspect without evidence."""

import contextlib
import logging

from agent.config.schema import MqttSettings
from agent.mqtt.dialling import broker_name, client_id, connect_as_visitor
from agent.mqtt.session import BrokerUnavailable, Session
from agent.notices import Trouble

log = logging.getLogger(__name__)

_BRIEF_SESSION = 20.0
_FLAPS_TO_WARN = 3
_SAME_MOMENT = 0.5


class Losses:
    def __init__(self, settings: MqttSettings) -> None:
        self._settings = settings
        self._broker = broker_name(settings)
        self._outage = Trouble(log)
        self._cause = Trouble(log)
        self.flaps = 0  # brief sessions in a row
        self._bystander: Session | None = None

    @property
    def _is_flapping(self) -> bool:
        return self.flaps >= _FLAPS_TO_WARN

    def note_outage(self, failure: BrokerUnavailable) -> None:
        self._outage.report(str(failure))
        self.flaps = 0

    def note_connection(self) -> None:
        if not self._is_flapping:
            self._outage.clear("the broker is back")
            log.info("connected to %s", self._broker)

    def note_age(self, seconds: float) -> None:
        if seconds > _BRIEF_SESSION:
            self.flaps = 0
            self._cause.clear("the connection to the broker holds again")
            self._dismiss_bystander()

    def note_loss(self, session: Session, *, was_idle: bool) -> None:
        """One in mid-request is the sender's to explain."""
        self.flaps += 1
        bystander = self._bystander
        is_alone_hit = bystander and not bystander.ended.wait(_SAME_MOMENT) and bystander.is_responsive()
        self._dismiss_bystander()
        if session.farewell == "Session taken over" or (was_idle and is_alone_hit and session.farewell is None):
            self._cause.report(
                f'another agent uses the client id "{client_id(self._settings)}", so the broker drops the connection. '
                "Give each agent its own mqtt.base_topic and mqtt.client_id"
            )
        elif session.farewell is not None:
            self._cause.report(f"{self._broker} ended the connection: {session.farewell}. Its log says more")
        elif not self._is_flapping:
            log.warning("lost the connection to %s", self._broker)
        elif was_idle and self.flaps > _FLAPS_TO_WARN and self._cause.message is None:
            self._cause.report(
                f"the connection to {self._broker} keeps dropping, with no reason given. "
                "See the broker's log, and check the network and any proxy on the way"
            )
        if was_idle and self.flaps >= _FLAPS_TO_WARN - 1 and self._cause.message is None:
            # Not every broker names a takeover. It is one if a connection under another id outlives the agent's.
            with contextlib.suppress(BrokerUnavailable):
                self._bystander = connect_as_visitor(self._settings)

    def _dismiss_bystander(self) -> None:
        if self._bystander:
            self._bystander.close()
            self._bystander = None
