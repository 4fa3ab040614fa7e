"""The US800-4's hourly, daily and monthly archives.

A period's volume is the difference of the counters at its ends. The meter's own increase for that period
is the second opinion: on every row that a user asks for, and on any other that surprises.
"""

from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from decimal import Decimal
from typing import NamedTuple

from agent.errors import BadReply
from agent.meters.archive import Archive, Query, Slice
from agent.meters.driver import Driver
from agent.meters.mark import Mark, wrapped
from agent.meters.rows import Row
from agent.meters.us800_4_power import Entry, PowerScreen
from agent.meters.values import TICK
from agent.periods import HOUR, Period, to_instant, to_stamp
from agent.protocols import us800_frames as frames
from agent.protocols.exchange import Exchange, Link, T

# Whole months before the current one: four calendar months in all, or sixteen years.
_DEPTH_IN_MONTHS = {Period.HOUR: 3, Period.DAY: 3, Period.MONTH: 16 * 12 - 1}
_WRITING_TIME = 120  # seconds in which the newest entry may still be missing
_MOST_NOTES = 10
_BLANKS = (0, -1, None)


class SpotChecks:
    """After each start, a few rows get the second opinion even when only counters are wanted."""

    def __init__(self) -> None:
        self.renew()

    def renew(self) -> None:
        self._left = 3

    def take(self) -> bool:
        self._left -= 1
        return self._left >= 0


class _Span(NamedTuple):
    period: Period
    start: datetime
    end: datetime


class Us8004Archive(Archive):
    def __init__(
        self, link: Link, driver: Driver, now: datetime, powered_now: int, identity: str, checks: SpotChecks
    ) -> None:
        super().__init__(now, identity, driver.row_fields)
        self._link = link
        self._address = driver.address
        self._weights = driver.weights
        self._zone = driver.zone
        self._live = Entry(now, powered_now)
        self._spot_checks = checks

    def earliest(self, period: Period) -> datetime:
        oldest = Period.MONTH.shift(Period.MONTH.floor(self.now), -_DEPTH_IN_MONTHS[period])
        return max(oldest, datetime(frames.YEARS[0], 1, 1))

    def read(self, query: Query) -> Iterator[Slice]:
        period, marks, through = query.period, dict(query.marks), query.start
        first, last = (period.floor(to_stamp(instant, self._zone)) for instant in (query.start, query.end))
        known = next((Entry(to_stamp(m.at, self._zone), m.uptime) for m in marks.values()), None)
        screen = PowerScreen(self._live, known, self._zone, self._monthly_powered_time)
        had_power = True
        for stamp in period.boundaries(period.shift(first, 1) if marks else first, last, self._zone):
            entry = Entry(stamp, self._total(frames.POWERED_TIME, period, stamp))
            if had_power and not screen.is_real(entry):  # a glitch must not cost a row
                entry = Entry(stamp, self._total(frames.POWERED_TIME, period, stamp))
            admitted = screen.admit(entry)
            rows = [self._row(query, channel, real, marks) for real in admitted for channel in query.channels]
            had_power = bool(admitted)
            at = to_instant(stamp, self._zone)
            if had_power or (self.now - stamp).total_seconds() >= _WRITING_TIME:
                through = at
            progress = (at - query.start) / (query.end - query.start)
            yield Slice([row for row in rows if row.end > query.start], progress, through)

    def _row(self, query: Query, channel: int, entry: Entry, marks: dict[int, Mark]) -> Row:
        span = _Span(query.period, query.period.previous(entry.stamp, self._zone), entry.stamp)
        row = Row(
            channel,
            to_instant(span.start, self._zone),
            to_instant(span.end, self._zone),
            counts=self._total(channel - 1, span.period, span.end),
            weight=self._weights[channel],
        )
        mark = marks.get(channel)
        if mark is None:
            if row.counts in _BLANKS:  # with no row before it, nothing else would expose a moment of zeros
                row = replace(row, counts=self._total(channel - 1, span.period, span.end))
            marks[channel] = Mark(row.end, row.counts or 0, self.identity, entry.powered)
            return replace(row, mark=marks[channel])
        row = self._with_step(row, span, mark, is_thorough=bool(query.fields))
        marks[channel] = mark.advance(row.end, row.counts or 0, row.step, entry.powered)
        row = replace(row, mark=marks[channel])
        if not row.is_whole and mark.at != row.start:
            return row  # the power came back in this period, so its other entries may be old data
        if "powered_time" in query.fields:
            row = replace(row, powered_time=_hours(entry.powered - mark.uptime, row))
        if "run_time" in query.fields:
            counter = frames.FIRST_RUN_TIME + channel - 1
            ticks = self._ask_about(row, frames.read_increase(self._address, counter, span.period, span.start))
            row = replace(row, run_time=_hours(ticks, row))
        if "mean_flow" in query.fields:
            mean = self._ask_about(row, frames.read_mean_flow(self._address, channel, span.period, span.start))
            row = replace(row, mean_flow=mean)
        return row

    def _ask_about(self, row: Row, exchange: Exchange[T]) -> T:
        """Twice, if the value is blank although water passed."""
        value = self._link.ask(exchange)
        return self._link.ask(exchange) if row.step and value in _BLANKS else value

    def _with_step(self, row: Row, span: _Span, mark: Mark, *, is_thorough: bool) -> Row:
        counter, counts = row.channel - 1, row.counts or 0
        step = mark.difference(counts)
        is_adjacent = mark.at == row.start
        if is_adjacent and mark.is_ordinary(step, row.end) and not mark.has_halved(counts):
            spans_skipped_hour = span.period.shift(span.start, 1) != span.end
            if spans_skipped_hour or not (is_thorough or (step and self._spot_checks.take())):
                return replace(row, step=step, is_whole=True)

        increase = self._increase(counter, span)
        if increase != step:  # the checksum is weak
            counts, increase = self._total(counter, span.period, span.end), self._increase(counter, span)
            row, step = replace(row, counts=counts), mark.difference(counts)
        if increase == step:
            return replace(row, step=None if mark.was_reset(counts, row.end) else step, is_whole=True)

        could_be_water = not mark.has_halved(counts) and (
            mark.is_ordinary(step, row.end) or abs(step) <= 10 * abs(increase) * mark.hours_until(row.end)
        )
        if is_adjacent:
            self._check_naming(counter, span, increase, (mark.counts, counts), could_be_water)
            self._note(f"channel {row.channel}'s counters and increase disagree for {span.start:%Y-%m-%d %H:%M}")
        if could_be_water:
            return replace(row, step=step)
        if is_adjacent and mark.is_ordinary(increase, row.end):  # the counter was reset or set
            return replace(row, step=increase, is_whole=True)
        return row

    def _check_naming(
        self, counter: int, span: _Span, increase: int, totals: tuple[int, int], could_be_water: bool
    ) -> None:
        """Refuses to go on if the increases fit the counters of the neighbouring periods instead."""
        period, (opening, closing) = span.period, totals
        for direction, near, edge in ((-1, opening, span.start), (1, closing, span.end)):
            far = period.shift(edge, direction)
            if not self.earliest(period) <= far <= self.now:
                continue
            if increase != direction * wrapped(self._total(counter, period, far) - near):
                continue
            # Equal amounts in neighbouring periods are common, so where it can, the shift must hold twice.
            other = period.shift(span.start, -direction)
            if self.earliest(period) <= other < period.floor(self.now):
                is_shifted = self._increase(counter, _Span(period, other, other)) == wrapped(closing - opening)
            else:
                is_shifted = could_be_water
            if is_shifted:
                self._spot_checks.renew()
                raise BadReply(
                    f"the meter's increases and counters disagree about which {period} a time names: the "
                    f"increase for {span.start:%Y-%m-%d %H:%M} is what the counters give for the {period} "
                    f"{'before' if direction < 0 else 'after'}. Its archive is not used, as one is misdated"
                )

    def _note(self, note: str) -> None:
        if len(self.notes) < _MOST_NOTES:
            self.notes.append(note)

    def _total(self, counter: int, period: Period, at: datetime) -> int:
        return self._link.ask(frames.read_total(self._address, counter, period, at))

    def _increase(self, counter: int, span: _Span) -> int:
        return self._link.ask(frames.read_increase(self._address, counter, span.period, span.start))

    def _monthly_powered_time(self, at: datetime) -> int:
        return self._total(frames.POWERED_TIME, Period.MONTH, at)


def _hours(ticks: int, row: Row) -> Decimal | None:
    """None if it cannot fit into the row, even with a change of the clock."""
    return ticks * TICK if 0 <= ticks * TICK * HOUR <= row.end - row.start + 2 * HOUR else None
