"""Reads single values from a US800-4's archives, and tells a record that is lacking from a reply that is lost."""

from dataclasses import replace
from datetime import datetime

from agent.errors import BadReply, ExchangeFailure, NoReply
from agent.periods import Period
from agent.protocols import us800_frames as frames
from agent.protocols.exchange import Exchange, Link, T

# The whole months that are kept before the current one. That makes four calendar months in all, or sixteen years.
_DEPTH_IN_MONTHS = {Period.HOUR: 3, Period.DAY: 3, Period.MONTH: 16 * 12 - 1}
_SILENCES_TO_BELIEVE = 4
_MOST_ROUNDS = 40


class Records:
    """The records of one download. `now` and `powered_time` are the meter's own, at its start."""

    def __init__(self, link: Link, address: int, now: datetime, powered_time: int) -> None:
        self.now = now
        self.powered_time = powered_time
        self.has_kept_silent = False
        self._link = link
        self._address = address
        self._powered: dict[tuple[Period, datetime], int | None] = {}
        self._held: Exchange[int] | None = None  # the last request for a record that proved to be held

    def oldest(self, period: Period) -> datetime:
        """The oldest stamp that may be asked for."""
        oldest = Period.MONTH.shift(Period.MONTH.floor(self.now), -_DEPTH_IN_MONTHS[period])
        return max(oldest, datetime(frames.YEARS[0], 1, 1))

    def powered(self, period: Period, stamp: datetime, *, is_blank_likely: bool = False) -> int | None:
        """Read a powered time in the archive's unit. A lacking record gives 0, -1, old data, or None for silence."""
        if not _can_be_asked(stamp):
            return None
        if (period, stamp) in self._powered:
            return self._powered[period, stamp]
        exchange = frames.read_total(self._address, frames.POWERED_TIME, period, stamp)
        value = self._unless_silent(exchange)
        if value is not None and value <= 0 and not is_blank_likely:
            value = self._ask_again(exchange)
        if value is not None and value > 0:
            self._held = exchange
        if value is None or self._held:  # Until some record has read right, a blank may be a moment of zeros.
            self._powered[period, stamp] = value
        return value

    def held_time(self, period: Period, stamp: datetime, *, is_blank_likely: bool = False) -> int | None:
        """Read a powered time as `powered` does, but give None for zeros and ones as well as for silence."""
        time = self.powered(period, stamp, is_blank_likely=is_blank_likely)
        return time if time is not None and time > 0 else None

    def total(self, counter: int, period: Period, stamp: datetime, *, may_be_blank: bool = True) -> int:
        """Read a counter from a record that is held. A blank value that is not expected is read again."""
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
        """Ask again once a held record reads right, so that a moment of zeros does not pass for a lack."""
        for _ in range(_MOST_ROUNDS):
            if self._held is None or self._link.ask(self._held) > 0:
                return self._unless_silent(exchange)
        raise BadReply("its archive gives only blanks, also for records that it has just given")

    def _unless_silent(self, exchange: Exchange[T]) -> T | None:
        """Ask, and give None for silence. It counts only if the meter answers another request straight after."""
        silences, clock = 0, frames.read_clock(self._address)
        for _ in range(_MOST_ROUNDS):
            try:
                return self._link.ask(replace(exchange, may_go_unanswered=True))
            except ExchangeFailure as failure:
                is_silence = isinstance(failure, NoReply)
            try:
                self._link.ask(replace(clock, may_go_unanswered=True))
                if is_silence:
                    silences += 1
            except ExchangeFailure:
                self._link.ask(clock)  # This has all attempts, and ends the download if the meter is gone.
            if silences == _SILENCES_TO_BELIEVE:
                self.has_kept_silent = True
                return None
        return self._link.ask(exchange)


def _can_be_asked(stamp: datetime) -> bool:
    """Whether a frame can hold the stamp. The meter has no record under any other."""
    return stamp.year in frames.YEARS
