"""An archive's values as the meter files them, and whether it holds them at all."""

from dataclasses import replace
from datetime import datetime

from agent.errors import BadReply, ExchangeFailure, NoReply
from agent.periods import Period
from agent.protocols import us800_frames as frames
from agent.protocols.exchange import Exchange, Link, T

# Whole months before the current one: four calendar months in all, or sixteen years.
_DEPTH_IN_MONTHS = {Period.HOUR: 3, Period.DAY: 3, Period.MONTH: 16 * 12 - 1}
_SILENCES_TO_BELIEVE = 4
_MOST_ROUNDS = 40


class Records:
    """For one download. `now` and `powered_time` are the meter's own, at its start."""

    def __init__(self, link: Link, address: int, now: datetime, powered_time: int) -> None:
        self.now = now
        self.powered_time = powered_time
        self.has_kept_silent = False
        self._link = link
        self._address = address
        self._powered: dict[tuple[Period, datetime], int | None] = {}
        self._held: Exchange[int] | None = None

    def oldest(self, period: Period) -> datetime:
        """The oldest stamp that may be asked for."""
        oldest = Period.MONTH.shift(Period.MONTH.floor(self.now), -_DEPTH_IN_MONTHS[period])
        return max(oldest, datetime(frames.YEARS[0], 1, 1))

    def powered(self, period: Period, stamp: datetime, *, is_blank_likely: bool = False) -> int | None:
        """In the archive's own unit. A record that is lacking gives 0, -1, old data, or None for silence."""
        if not _can_be_asked(stamp):
            return None
        if (period, stamp) in self._powered:
            return self._powered[period, stamp]
        exchange = frames.read_total(self._address, frames.POWERED_TIME, period, stamp)
        value = self._unless_silent(exchange)
        if value is not None and value <= 0 and not is_blank_likely:
            value = self._ask_again(exchange)
        self._held = exchange if value and value > 0 else self._held
        if value is None or self._held:  # until some record has read right, a blank may be a moment of zeros
            self._powered[period, stamp] = value
        return value

    def total(self, counter: int, period: Period, stamp: datetime, *, may_be_blank: bool = True) -> int:
        """Of a record that is held. It is asked for twice if a blank value is news."""
        exchange = frames.read_total(self._address, counter, period, stamp)
        value = self._link.ask(exchange)
        return self._link.ask(exchange) if value in (0, -1) and not may_be_blank else value

    def increase(self, counter: int, period: Period, stamp: datetime) -> int | None:
        if not _can_be_asked(stamp):
            return None
        return self._unless_silent(frames.read_increase(self._address, counter, period, stamp))

    def mean_flow(self, channel: int, period: Period, stamp: datetime, *, may_be_blank: bool = True) -> float | None:
        if not _can_be_asked(stamp):
            return None
        exchange = frames.read_mean_flow(self._address, channel, period, stamp)
        value = self._unless_silent(exchange)
        return self._unless_silent(exchange) if not (value or may_be_blank) else value

    def _ask_again(self, exchange: Exchange[int]) -> int | None:
        """Once a record that is held reads right, so that a moment of zeros does not pass for a lack."""
        for _ in range(_MOST_ROUNDS):
            if self._held is None or self._link.ask(self._held) > 0:
                return self._unless_silent(exchange)
        raise BadReply("its archive gives only blanks, also for records that it has just given")

    def _unless_silent(self, exchange: Exchange[T]) -> T | None:
        """Silence counts only if the meter answers another request straight after. Else a reply was lost."""
        silences, clock = 0, frames.read_clock(self._address)
        for _ in range(_MOST_ROUNDS):
            try:
                return self._link.ask(replace(exchange, may_go_unanswered=True))
            except ExchangeFailure as failure:
                is_silence = isinstance(failure, NoReply)
            try:
                self._link.ask(replace(clock, may_go_unanswered=True))
                silences += is_silence
            except ExchangeFailure:
                self._link.ask(clock)  # with all attempts, to end the download if the meter is gone
            if silences == _SILENCES_TO_BELIEVE:
                self.has_kept_silent = True
                return None
        return self._link.ask(exchange)


def _can_be_asked(stamp: datetime) -> bool:
    """Whether a frame can hold the stamp. The meter has no record under any other."""
    return stamp.year in frames.YEARS
