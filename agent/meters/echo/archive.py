"""Reads an ЭХО's tables: its hourly and daily archives, and its log of when it was not metering.

An entry is the counter at its stamp. Rows come newest first in the order they were written, which is not the order
of their stamps once the clock has been set back. None are written while metering is stopped.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import datetime, tzinfo

from agent.errors import BadReply
from agent.meters.entries import Content, Entries, Entry, Known
from agent.meters.values import Interruption
from agent.observation import ARCHIVES, Observation
from agent.periods import Period, from_seconds, to_seconds
from agent.protocols import echo_records as records
from agent.protocols.echo import TABLES, Read, page_rows
from agent.protocols.numbers import ALL_ONES

# Reads some rows of a table, given the number of the first and their count.
ReadPage = Callable[[Read, int, int], list[bytes]]

_ROWS_TO_STOP = 2  # One misdated entry must not end the paging.
_ORDINARY_ROWS = 4  # enough for an ordinary hour
_UNWRITTEN_REASON = 0xFF
_LOG_ATTEMPTS = 3
_UNSET_YEAR = 2000


class EchoEntries(Entries):
    """One download. An ЭХО is asked by the row and not by the date, so known entries are found by their content."""

    periods = (Period.HOUR, Period.DAY)
    has_rising_stamps = False

    def __init__(
        self,
        read_page: ReadPage,
        address: int | None,
        zone: tzinfo,
        now: datetime,
        common: Observation,
        fields: Sequence[str],
    ) -> None:
        """Take `common` for what the meter says of all its entries. One with no weight is a level meter's."""
        super().__init__(now, zone, common.serial, fields)
        self._common = common
        self._tops: dict[Period, int] = {}  # what `_locate` last found
        commands = {Period.HOUR: Read.HOURLY, Period.DAY: Read.DAILY}
        self._tables = {period: _Table(read_page, command, address) for period, command in commands.items()}

    def earliest(self, period: Period) -> datetime:
        # The depth is a number of entries, and after long stops they reach back any distance.
        return datetime(2001, 1, 1)

    def latest(self, period: Period) -> datetime:
        date = self._observation(period, 0).date
        return period.floor(self.now) if date is None else from_seconds(date)

    def between(
        self, period: Period, first: datetime, last: datetime, channels: Sequence[int], fields: Sequence[str] = ()
    ) -> Iterator[Entry]:
        oldest = self._oldest_needed(period, to_seconds(first))
        dates = [date for index in range(oldest + 1) if (date := self._observation(period, index).date)]
        if dates and min(dates) > to_seconds(first):
            self.ran_out_at = from_seconds(min(dates))
        yield from self._entries(period, oldest)

    def unset_clock(self) -> datetime | None:
        return _unset_stamp(self._tables[Period.HOUR].row(0))

    def finds_its_place(self, period: Period, tail: Known) -> bool:
        return self._locate(period, tail) is not None

    def after(self, period: Period, tails: Mapping[int, Known]) -> Iterator[Entry]:
        tail = tails[1]
        if (top := self._locate(period, tail)) is not None:
            yield from self._entries(period, top - tail[-1][0] - 1)
            return
        # No known entry is in the archive any more, so the dates must do.
        last = next((observation.date for _, observation in reversed(tail) if observation.date), 0)
        table, newest = self._tables[period], self._observation(period, 0)
        if not newest.is_blank and (newest.date or 0) < last:  # Its clock went back, so they cannot.
            yield from self._entries(period, 0)
            return
        oldest = self._oldest_needed(period, last)
        if (self._observation(period, oldest).date or 0) <= last:
            oldest -= 1
            is_cut_off = self._observation(period, oldest).is_blank and oldest >= 0
            is_cut_off = is_cut_off and not _unset_stamp(table.row(oldest))
        else:
            is_cut_off = set(table.row(oldest + 1) or b"") == {0}
        if is_cut_off:
            raise BadReply("a page of its archive is blank, where the last known hour should be")
        yield from self._entries(period, oldest)

    def before(
        self, period: Period, head: Known, count: int, since: datetime, channels: Sequence[int]
    ) -> Iterator[Entry]:
        table, wanted = self._tables[period], to_seconds(since)
        if count >= table.depth or (head[0][1].date or 0) <= wanted or (top := self._locate(period, head)) is None:
            return
        blanks: list[Entry] = []
        index = top - head[0][0] + 1
        while not table.has_ended(index):
            observation = self._observation(period, index)
            blanks.append({1: observation})
            if not observation.is_blank:
                yield from blanks
                blanks = []
            if self._are_beyond(period, index, wanted):
                return
            index += 1

    def again(self, period: Period, around: Known, position: int, channels: Sequence[int]) -> Entry | None:
        top = self._tops.get(period)
        if top is None or not any(self._is_at(period, top - place, observation) for place, observation in around):
            top = self._locate(period, around)
        # In the midst of many blank rows there is nothing to go by but the place that was found before.
        if top is None and all(observation.is_blank for _, observation in around):
            top = self._tops.get(period)
        return None if top is None else {1: self._observation(period, top - position)}

    def _entries(self, period: Period, oldest: int) -> Iterator[Entry]:
        """Yield the entries from row `oldest` up to the newest."""
        for index in range(oldest, -1, -1):
            yield {1: self._observation(period, index)._replace(is_newest=index == 0 or None)}

    def _oldest_needed(self, period: Period, first: int) -> int:
        """Find the row that reaches back to `first`, or the oldest that holds anything. An empty archive gives -1."""
        table, oldest, index = self._tables[period], -1, 0
        periods = (to_seconds(self.now) - first) // ARCHIVES[period].longest_period
        table.expected = min(table.depth, max(0, periods) + _ORDINARY_ROWS)
        while not table.has_ended(index):
            if not self._observation(period, index).is_blank:
                oldest = index
            if self._are_beyond(period, index, first):
                break
            index += 1
            self.on_progress(min(0.99, index / table.expected))
        return oldest

    def _are_beyond(self, period: Period, index: int, date: int) -> bool:
        """Whether the rows from this one on are no newer than the date."""
        dates = (self._observation(period, index + n).date for n in range(_ROWS_TO_STOP))
        return all(own is not None and own <= date for own in dates)

    def _locate(self, period: Period, known: Known) -> int | None:
        """Find the position that row 0 has among the known entries. Return None if no row is one of them."""
        table = self._tables[period]
        positions = {Content.of(observation): position for position, observation in known if not observation.is_blank}
        oldest = min((content.date or 0 for content in positions), default=0)
        # A page of ones looks like the archive's end, so the search goes as far as the dates make likely.
        likely = (to_seconds(self.latest(period)) - oldest) // ARCHIVES[period].longest_period
        index = 0
        while positions and table.row(index) and (index <= likely or not table.has_ended(index)):
            if (position := positions.get(Content.of(self._observation(period, index)))) is not None:
                self._tops[period] = position + index
                return position + index
            index += 1
        return None

    def _is_at(self, period: Period, index: int, observation: Observation) -> bool:
        return not observation.is_blank and Content.of(self._observation(period, index)) == Content.of(observation)

    def _observation(self, period: Period, index: int) -> Observation:
        """Decode one row. It is blank if the row is unwritten, or lies beyond the table."""
        row = self._tables[period].row(index) or b""
        stamp, counts = records.decode_stamp(row[4:]), int.from_bytes(row[:4], "little")
        observation = self._common._replace(date=to_seconds(stamp) if stamp else None)
        if not row or counts == ALL_ONES:
            return observation
        if observation.own_weight:
            return observation._replace(counts=counts)
        value = records.decode_float(row[:4])
        if "level" in self.fields:
            return observation._replace(level=value)
        return observation._replace(stored_volume=value)


class _Table:
    """One archive's rows, read page by page as far as they are needed. Row 0 was the newest at first."""

    def __init__(self, read_page: ReadPage, command: Read, address: int | None) -> None:
        self._read_page = read_page
        self._command = command
        self._rows: list[bytes] = []
        self._next = 1
        self.expected = _ORDINARY_ROWS  # rows that will be needed, which is the size of the first page
        self._page_rows, self.depth = page_rows(address, command), TABLES[command].depth

    def row(self, index: int) -> bytes | None:
        while len(self._rows) <= index and self._next <= self.depth:
            count = min(self._page_rows, self.depth if self._rows else self.expected, self.depth - self._next + 1)
            page = self._read_page(self._command, self._next, count)
            self._rows += page[self._count_repeats(page) :]
            self._next += count
        return self._rows[index] if 0 <= index < len(self._rows) else None

    def _count_repeats(self, page: list[bytes]) -> int:
        """Count the rows at a page's top that were read before. An entry that is written meanwhile shifts all down."""
        if not records.decode_stamp(page[0][4:]):  # Rows with no date may well be alike.
            return 0
        sizes = range(1, min(len(self._rows), len(page)) + 1)
        return max((size for size in sizes if self._rows[-size:] == page[:size]), default=0)

    def has_ended(self, index: int) -> bool:
        """Whether nothing is written from this row on."""
        return all(records.is_unwritten(self.row(index + n) or b"") for n in range(_ROWS_TO_STOP))


def _unset_stamp(row: bytes | None) -> datetime | None:
    """The stamp of an hourly row from the year in which the clock restarts. To all else such a row has no date."""
    if not row or row[-1] != 0:
        return None
    in_a_leap_year = records.decode_stamp(row[4:-1] + b"\x04")
    return in_a_leap_year and in_a_leap_year.replace(year=_UNSET_YEAR)


def read_interruptions(read_page: ReadPage) -> list[Interruption]:
    """Read when an ЭХО was not metering and why, oldest first, from its tables of stops, starts and reasons."""
    starts = _read_table(read_page, Read.STARTS)
    for _ in range(_LOG_ATTEMPTS):
        stops, reasons = _read_table(read_page, Read.STOPS), _read_table(read_page, Read.STOP_REASONS)
        # A restart shifts all three tables, and would pair every stop with the wrong start.
        before, starts = starts, _read_table(read_page, Read.STARTS)
        if starts == before:
            break
    else:
        raise BadReply("the meter keeps stopping and starting, faster than its log can be read")

    interruptions = []
    # Stop k goes with reason k + 1. That leaves out the last stop, which belongs to no interruption.
    for stop, start, (code,) in zip(stops, starts, reasons[1:], strict=False):
        if began := records.decode_stamp(stop):
            reason = (None, None) if code == _UNWRITTEN_REASON else (code, records.stop_reason(code))
            interruptions.append(Interruption(began, records.decode_stamp(start), *reason))
    interruptions.reverse()
    return sorted(interruptions, key=lambda interruption: interruption.start)


def _read_table(read_page: ReadPage, table: Read) -> list[bytes]:
    _, page_rows, depth = TABLES[table]
    return [row for first in range(1, depth, page_rows) for row in read_page(table, first, page_rows)]
