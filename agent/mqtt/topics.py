"""The topics under one agent's base."""

AGENT = "agent"
ONLINE, OFFLINE = b"online", b"offline"
TRIAL = "check"  # the last level of topics that only try what the broker allows
ANNOUNCE = "announce"  # asks the agent to repeat what a broker without retained messages cannot
CLEARED = b"cleared"  # takes a command's place as its topic's last message; an empty one would be a request
_LONGEST_TOPIC = 65535  # bytes


def is_publishable(topic: str) -> bool:
    """Whether MQTT allows a message on the topic. paho raises at any other."""
    return 0 < len(topic.encode()) <= _LONGEST_TOPIC and "+" not in topic and "#" not in topic


class Topics:
    """Names each topic. An owner is a meter's id, or AGENT."""

    def __init__(self, base: str) -> None:
        self.base = base

    def availability(self, owner: str) -> str:
        return f"{self.base}/{owner}/availability"

    def state(self, owner: str) -> str:
        return f"{self.base}/{owner}/state"

    def channel(self, meter_id: str, channel: int) -> str:
        return f"{self.base}/{meter_id}/{channel}/state"

    def command(self, meter_id: str, name: str) -> str:
        return f"{self.base}/{meter_id}/command/{name}"

    def response(self, meter_id: str, name: str) -> str:
        return f"{self.base}/{meter_id}/response/{name}"

    def last_command(self, meter_id: str) -> str:
        return f"{self.base}/{meter_id}/last_command"

    def trial(self, owner: str) -> str:
        return f"{self.base}/{owner}/{TRIAL}"

    def incidents(self, meter_id: str) -> str:
        return f"{self.base}/{meter_id}/incidents"

    def incident(self, meter_id: str) -> str:
        return f"{self.base}/{meter_id}/incident"

    def report(self, meter_id: str) -> str:
        return f"{self.base}/{meter_id}/report"

    def history(self, meter_id: str) -> str:
        return f"{self.base}/{meter_id}/history"
