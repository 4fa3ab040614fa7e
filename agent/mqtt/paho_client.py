"""paho's client, changed in the two places where its public interface does not reach."""

from typing import Literal

import paho.mqtt.client as paho
from paho.mqtt.enums import MQTTErrorCode

# Mosquitto acknowledges a message over its message_size_limit with a code that MQTT does not allow there, and paho
# would hang up. It is swapped for one that a message of the agent's cannot otherwise get.
_PACKET_TOO_LARGE, _PAYLOAD_FORMAT_INVALID = 0x95, 0x99
TOO_LARGE = "Payload format invalid"


class Client(paho.Client):
    def _handle_pubackcomp(self, cmd: Literal["PUBACK", "PUBCOMP"]) -> MQTTErrorCode:
        packet = self._in_packet["packet"]
        if len(packet) > 2 and packet[2] == _PACKET_TOO_LARGE:
            packet[2] = _PAYLOAD_FORMAT_INVALID
        return super()._handle_pubackcomp(cmd)

    def _handle_pubrec(self) -> MQTTErrorCode:
        """A publish at QoS 2 ends at the broker's first answer, and is never released."""
        return self._handle_pubackcomp("PUBACK")
