"""The ЭХО's hourly and daily archives.

An entry is the counter at its stamp. Entries come newest first in the order they were written, which is
not the order of their stamps once the clock has been set back. None are written while metering is stopped.
"""

from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import replace
from datetime import datetime, tzinfo
from decimal import Decimal
from typing import NamedTuple

from agent.meters.archive import Archive, Query, Slice
from agent.meters.mark import Mark
from agent.meters.rows import Row, roll_up
from agent.periods import DAY, HOUR, Period, is_repeated, to_instant
from agent.protocols import echo_records as records
from agent.protocols.echo import TABLES, Read
from agent.protocols.numbers import ALL_ONES

ReadPage = Callable[[Read, int, int], list[bytes]]

_ROWS_TO_STOP = 2  # one misdated entry must not end the paging
_SLICE_ROWS = 100


class _Entry(NamedTuple):
    stamp: datetime
    at: int
    value: bytes

    @property
    def counts(self) -> int:
        return int.from_bytes(self.value, "little")


class EchoArchive(Archive):
    def __init__(
        self,
        read_page: ReadPage,
        zone: tzinfo,
        now: datetime,
        identity: str,
        fields: Sequence[str],
        weight: Decimal | None,
    ) -> None:
        """`weight` is None for a level meter, whose entries are floats."""
        super().__init__(now, identity, fields)
        self._read_page = read_page
        self._zone = zone
        self._weight = weight

    def earliest(self, period: Period) -> datetime:
        # The depth is a number of entries, and after long stops they reach back any distance.
        return datetime(2001, 1, 1)

    def read(self, query: Query) -> Iterator[Slice]:
        period = Period.HOUR if query.period is Period.HOUR else Period.DAY
        written = yield from self._download(query, period)
        entries = list(self._entries(written[::-1], period))
        if entries and (oldest := min(entries, key=lambda entry: entry.at)).at > query.start:
            self.ran_out = True
            self.notes.append(f"the range was cut: the meter holds nothing from before {oldest.stamp:%Y-%m-%d %H:%M}")
        rows = self._rows(entries, period, query) if self._weight else self._level_rows(entries, period)
        if query.period is Period.MONTH:
            rows = list(roll_up(rows, Period.MONTH, self._zone))
        rows = [row for row in rows if query.start < row.end <= query.end]
        # A mark is only sound with all rows stored, so those who keep it get them in one piece.
        size = _SLICE_ROWS if query.fields else len(rows) or 1
        for first in range(0, len(rows), size):
            part = rows[first : first + size]
            yield Slice(part, 1.0, part[-1].end)

    def _download(self, query: Query, period: Period) -> Generator[Slice, None, list[bytes]]:
        table, length = (Read.HOURLY, HOUR) if period is Period.HOUR else (Read.DAILY, DAY)
        _, page_rows, depth = TABLES[table]
        expected = min(depth, (to_instant(self.now, self._zone) - query.start) // length + _ROWS_TO_STOP)
        written: list[bytes] = []
        first = 1
        while first <= depth and not self._covers(written, query.start):
            count = min(page_rows, depth - first + 1, expected if first == 1 else depth)
            page = self._read_page(table, first, count)
            # An entry that is written meanwhile shifts the rest down, so a page may begin with a repeat.
            overlap = max(n for n in range(min(len(written), count) + 1) if n == 0 or written[-n:] == page[:n])
            written += page if all(map(records.is_unwritten, page)) else page[overlap:]
            first += count
            yield Slice((), min(0.99, first / expected), query.start)
        return written

    def _covers(self, written: list[bytes], start: int) -> bool:
        def is_beyond(row: bytes) -> bool:
            stamp = records.decode_stamp(row[4:])
            return to_instant(stamp, self._zone) <= start if stamp else records.is_unwritten(row)

        return len(written) >= _ROWS_TO_STOP and all(map(is_beyond, written[-_ROWS_TO_STOP:]))

    def _entries(self, written: list[bytes], period: Period) -> Iterator[_Entry]:
        previous = None
        for row in written:
            stamp = records.decode_stamp(row[4:])
            if stamp is None or int.from_bytes(row[:4]) == ALL_ONES or not period.occurs(stamp, self._zone):
                continue
            if stamp == previous and is_repeated(stamp, self._zone):
                stamp = stamp.replace(fold=1)
            previous = stamp
            yield _Entry(stamp, to_instant(stamp, self._zone), row[:4])

    def _rows(self, entries: list[_Entry], period: Period, query: Query) -> list[Row]:
        mark = query.marks.get(1)
        if mark is not None:
            seen = [i for i, entry in enumerate(entries) if (entry.at, entry.counts) == (mark.at, mark.counts)]
            entries = entries[seen[-1] + 1 :] if seen else entries
        rows: dict[int, Row] = {}
        has_skipped = False
        for entry in entries:
            if entry.at > query.end or (query.marks and entry.at <= query.start):
                has_skipped = True  # its water goes into the next row's step
                continue
            start = self._start(entry, period, mark.at if mark else None)
            step = mark.difference(entry.counts) if mark else None
            if step is not None and step < 0:  # this meter never counts backwards
                step = None
            is_whole = mark is not None and mark.at == start and not has_skipped
            if twin := rows.get(entry.at):  # the clock passed this stamp twice
                step, is_whole = (twin.step or 0) + (step or 0), False
            rows[entry.at] = Row(1, start, entry.at, "meter", entry.counts, self._weight or Decimal(1), step, is_whole)
            mark, has_skipped = Mark(entry.at, entry.counts, self.identity), False
        return [replace(rows[at], mark=mark).with_mean_flow() for at in sorted(rows)]

    def _level_rows(self, entries: list[_Entry], period: Period) -> list[Row]:
        rows: dict[int, Row] = {}
        previous_at = None
        for entry in entries:
            if (value := records.decode_float(entry.value)) is not None:
                row = Row(1, self._start(entry, period, previous_at), entry.at)
                rows[entry.at] = (
                    replace(row, level=value) if "level" in self.fields else replace(row, stored_volume=value)
                )
            previous_at = entry.at
        return [rows[at] for at in sorted(rows)]

    def _start(self, entry: _Entry, period: Period, previous_at: int | None) -> int:
        if period is Period.HOUR and (entry.stamp.fold or previous_at == entry.at - HOUR):
            return entry.at - HOUR  # the meter's clock followed daylight saving
        return to_instant(period.previous(entry.stamp, self._zone), self._zone)
