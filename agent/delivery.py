"""The ways in which a message can fail to get through a broker that is connected."""

from agent.errors import Failure


class Undelivered(Failure):
    """The message says why, in words for the user."""


class Refused(Undelivered):
    code = "forbidden"


class TooLarge(Undelivered):
    code = "too_large"


class Unheard(Undelivered):
    """It did not come back to its sender, who may be forbidden to write the topic or only to read it."""


def retry_pause(seconds_refused: float) -> float:
    """The longer a refusal has lasted, the less likely it is to end now."""
    return min(max(seconds_refused / 4, 3.0), 300.0)
