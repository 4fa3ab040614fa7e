"""Everything that is expected to go wrong. Each message is written for the user."""


class Failure(Exception):
    """`code` is the one that a command's error response carries."""

    code = "internal"


class BadRequest(Failure):
    code = "bad_request"


class Unsupported(Failure):
    code = "unsupported"


class Forbidden(Failure):
    code = "forbidden"


class Busy(Failure):
    code = "busy"


class Cancelled(Failure):
    code = "cancelled"


class HostClockUnsynchronised(Failure):
    code = "host_clock_unsynchronised"


class StepTooLarge(Failure):
    code = "step_too_large"


class ExchangeFailure(Failure):
    """One request and its reply did not work out. Another attempt may."""


class NoReply(ExchangeFailure):
    code = "no_reply"


class BadReply(ExchangeFailure):
    code = "bad_reply"


class Garbled(BadReply):
    """Bytes came, but no frame: unlike other bad replies, no sign that the meter is there."""


class Undecided(BadReply):
    """The meter has yet to write what would show how its data must be read."""


class Unproved(BadReply):
    """Replies came, but they may have been another master's, or late ones to other requests."""


class MixUp(ExchangeFailure):
    """The meter that answers is another configured meter."""

    code = "wrong_meter"


class PortUnavailable(ExchangeFailure):
    code = "port_unavailable"


class PortHeld(PortUnavailable):
    """Another process has locked the port, most likely a running agent."""


class TooLate(Failure):
    """A request with a deadline was not sent, because the line came free after it."""

    code = "busy"


class Reconnected(TooLate):
    """A request was not sent, because a new connection may lead to another meter."""


class Undelivered(Failure):
    """A message did not get through a broker that is connected."""


class Refused(Undelivered):
    code = "forbidden"


class TooLarge(Undelivered):
    code = "too_large"


class Unheard(Undelivered):
    """A message did not come back to its sender, who may be forbidden to write the topic or only to read it."""
