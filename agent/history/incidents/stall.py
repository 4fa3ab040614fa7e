"""Warns of a meter whose counter moves while nothing is booked, so that history never stops in silence."""

from agent.history.collect.host_time import HostTime
from agent.language import Text
from agent.periods import HOUR
from agent.polling.meter import Meter

_PATIENCE = 2 * HOUR


class StallCheck:
    """Compares one channel's live counter with what it showed at the last booking. Its times are monotonic."""

    def __init__(self, meter: Meter, channel: int, host_time: HostTime) -> None:
        self._meter, self._channel, self._host_time = meter, channel, host_time
        self._counts: int | None = None
        self._first_move = self._last_move = self._saved_at = 0.0

    def note_saved(self) -> None:
        """Note that the ledger has taken some of the meter's readings."""
        self._saved_at = self._meter.clock.monotonic()

    def note_booked(self) -> None:
        self._counts, self._first_move, self._last_move = None, 0.0, 0.0

    def warning(self) -> Text | None:
        """Look at the counter, and return the warning that is due, with its likeliest cause."""
        reading = self._meter.last_reading(self._channel)
        counts = reading.counts if reading else None
        if self._counts not in (None, counts):
            self._last_move = self._meter.clock.monotonic()
            self._first_move = self._first_move or self._last_move
        self._counts = counts
        if self._last_move - self._first_move < _PATIENCE:
            return None
        if self._saved_at < self._last_move - _PATIENCE:  # The recorder keeps a reading of each hour.
            return Text("stall.ledger")
        return Text("stall.unknown" if self._host_time.is_trusted() else "stall.host_clock")
