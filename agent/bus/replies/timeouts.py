"""How long to wait for each meter's replies. With no configured timeout, that follows what the meter takes."""

import logging

from agent.settings import BusSettings

log = logging.getLogger(__name__)

LONGEST_LAG = 10.0  # seconds that the slowest link may add to an exchange
_LONGEST_WAIT = 1.2 * LONGEST_LAG
_USUAL, _USUAL_ON_A_NETWORK = 0.5, 1.0

_MARGIN = 2  # times the lag
_DECAY = 0.99  # the share of a longer timeout that is left after each quick reply


class AdaptiveTimeout:
    """The timeouts of one line's meters. A lag is the seconds that a reply takes beyond the time of the frames."""

    def __init__(self, settings: BusSettings) -> None:
        self.is_learning = settings.timeout is None
        self.usual = settings.timeout or (_USUAL_ON_A_NETWORK if settings.is_remote else _USUAL)
        self.lags: dict[str, float] = {}  # the latest, by meter
        self.suspects: set[str] = set()  # These meters answered too late, and get one long wait to show how late.
        self._learnt: dict[str, float] = {}
        self._logged: dict[str, float] = {}
        self._proved_lags: dict[str, float] = {}  # of replies that cannot have been another master's

    def timeout(self, meter: str) -> float:
        if meter in self.suspects:
            return _LONGEST_WAIT
        # A link is as slow as its quickest meter.
        return self._learnt.get(meter) or min(self._learnt.values(), default=self.usual)

    def proved_lag(self, meter: str) -> float | None:
        """The lag of a reply that was shown to be ours, from this meter or else from the slowest."""
        return self._proved_lags.get(meter, max(self._proved_lags.values(), default=None))

    def note_proved_lag(self, meter: str, lag: float) -> None:
        self._proved_lags[meter] = max(0.0, lag)

    def note_late_reply(self, meter: str) -> None:
        if self.is_learning:
            self.suspects.add(meter)

    def note_lag(self, meter: str, lag: float) -> None:
        """Learn from the lag of a reply that can only have been the last request's."""
        self.lags[meter] = lag
        if not self.is_learning:
            return
        self.suspects.discard(meter)
        wait = max(self.usual, _MARGIN * lag, _DECAY * self._learnt.get(meter, 0.0))
        self._learnt[meter] = wait = min(wait, _LONGEST_WAIT)
        if lag > self._logged.get(meter, self.usual):
            self._logged[meter] = wait
            log.info("%s takes %.1f s to answer, so its timeout is now %.1f s", meter, lag, wait)
