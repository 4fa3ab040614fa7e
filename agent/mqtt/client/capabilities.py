"""How much of MQTT a connection uses: all that the agent wants, less what the broker will not have."""

from typing import NamedTuple

from paho.mqtt.enums import MQTTProtocolVersion
from paho.mqtt.reasoncodes import ReasonCode

BAD_LOGIN = ("Not authorized", "Bad user name or password")
_SHORTEST_KEEPALIVE = 5


class BrokerCapabilities(NamedTuple):
    """The features that a connection asks for or was granted. The defaults are what the agent asks for first."""

    version: MQTTProtocolVersion = MQTTProtocolVersion.MQTTv5
    qos: int = 1
    can_retain: bool = True
    has_will: bool = True
    keepalive: int = 20
    # Only a broker that speaks MQTT 5 states these.
    largest_packet: int = 2**28
    can_show_flags: bool = False
    most_unreleased: int = 0  # messages at QoS 2

    @property
    def is_version_5(self) -> bool:
        return self.version == MQTTProtocolVersion.MQTTv5

    @property
    def names_refusals(self) -> bool:
        """Whether a publish is answered with a verdict."""
        return self.is_version_5 and self.qos > 0

    def as_stated(self, stated: object) -> "BrokerCapabilities":
        """Narrow the capabilities to the properties of the broker's CONNACK."""
        if not self.is_version_5:
            return self
        qos = getattr(stated, "MaximumQoS", 2)
        return self._replace(
            qos=min(self.qos, qos),
            can_retain=self.can_retain and bool(getattr(stated, "RetainAvailable", True)),
            largest_packet=getattr(stated, "MaximumPacketSize", self.largest_packet),
            can_show_flags=bool(getattr(stated, "SubscriptionIdentifierAvailable", True)),
            most_unreleased=getattr(stated, "ReceiveMaximum", 65535) if qos == 2 else 0,
        )

    def lowered(self, refusal: ReasonCode | None) -> "BrokerCapabilities | None":
        """Choose what to ask for next, if anything. A refusal of None is a broker that hung up or said nothing."""
        if refusal == "QoS not supported" and self.qos:
            return self._replace(qos=0)
        if refusal == "Retain not supported" and self.can_retain:
            return self._replace(can_retain=False)
        if refusal in BAD_LOGIN:  # Some brokers judge the will's topic along with the login.
            return self._replace(has_will=False) if self.has_will and refusal == "Not authorized" else None
        if self.is_version_5:
            return BrokerCapabilities(MQTTProtocolVersion.MQTTv311)
        # 3.1.1 has no words for the rest. Mosquitto blames the id for a keepalive, and hangs up on a will.
        if refusal == "Client identifier not valid" and self.keepalive > _SHORTEST_KEEPALIVE:
            return self._replace(keepalive=self.keepalive // 2)
        if refusal is None and self.qos:
            return self._replace(qos=0)
        if refusal is None and self.can_retain:
            return self._replace(qos=1, can_retain=False)
        return None

    def shortcomings(self) -> list[str]:
        """Say what the agent must do without, and how to cure that."""
        lacks = {
            "the broker allows only QoS 0, so a subscriber can miss hours and responses. Raise its max_qos": self.qos,
            "the broker keeps no retained messages, so a new subscriber must wait for the next values. "
            "Set its retain_available to true": self.can_retain,
            "the broker refuses the agent's will, so a crash will not show as offline. "
            "Let this user write the agent's availability topic": self.has_will,
        }
        return [message for message, is_granted in lacks.items() if not is_granted]
