"""A deprecated way for a driver to give its archive: as finished rows, from `Driver.open_archive`.

No driver of ours does so, and a new one should give `Entries`. This module, `rows` and `mark` stay for other people's
drivers, and are imported only where one of those is used.
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, tzinfo
from itertools import groupby
from typing import NamedTuple

from agent.meters.entries import Entries, Entry
from agent.meters.mark import Mark
from agent.meters.rows import Row
from agent.meters.values import TICK
from agent.observation import Observation, to_millilitres
from agent.periods import Period, to_instant, to_seconds, to_stamp


@dataclass(frozen=True)
class Query:
    """The periods from the boundary `start` to the boundary `end`, all finished and within the depth."""

    period: Period
    start: int
    end: int
    channels: Sequence[int]
    # With no fields, only the counters are read, in as few exchanges as can be.
    fields: Sequence[str] = ()
    # This is always empty, as the reconciler links one download to the next.
    marks: Mapping[int, Mark] = field(default_factory=dict)


class Slice(NamedTuple):
    """Some rows of a download."""

    rows: Sequence[Row]
    progress: float
    # Up to this instant there is nothing more to find.
    through: int


class Archive(ABC):
    """A meter's archives as finished rows, made for one download. It is deprecated in favour of `Entries`."""

    def __init__(self, now: datetime, identity: str, fields: Sequence[str]) -> None:
        self.now = now
        self.identity = identity
        self.fields = fields
        self.notes: list[str] = []
        self.ran_out = False  # The download met the archive's beginning, later than `earliest` promised.

    @abstractmethod
    def earliest(self, period: Period) -> datetime:
        """The start of the oldest period that may be asked for."""

    @abstractmethod
    def read(self, query: Query) -> Iterator[Slice]:
        """Read the rows that the query names, oldest first."""


class RowEntries(Entries):
    """Reads an `Archive`'s rows as the entries that history needs."""

    def __init__(self, archive: Archive, zone: tzinfo, serial: str | None, *, tells_its_weight: bool) -> None:
        super().__init__(archive.now, zone, serial, archive.fields)
        self.notes = archive.notes
        self._archive = archive
        self._tells_its_weight = tells_its_weight
        # Rows have the increases of these, and entries their sums.
        self._run_ticks: Counter[int] = Counter()
        self._powered_ticks: Counter[int] = Counter()

    def earliest(self, period: Period) -> datetime:
        return self._archive.earliest(period)

    def between(
        self, period: Period, first: datetime, last: datetime, channels: Sequence[int], fields: Sequence[str] = ()
    ) -> Iterator[Entry]:
        start = to_instant(max(period.previous(first, self.zone), self.earliest(period)), self.zone)
        if first > last or start >= (end := to_instant(last, self.zone)):
            return
        rows, began = self._rows(Query(period, start, end, channels, fields)), end
        for index, (_, group) in enumerate(groupby(rows, lambda row: row.end)):
            # A sum that begins anew with each download must not pass for the meter's own count in the ledger.
            together = [row if fields else replace(row, powered_time=None) for row in group]
            if index == 0:
                began = together[0].start
                openings = {row.channel: self._opening(row) for row in together if row.volume is not None}
                if openings and began >= to_instant(first, self.zone):
                    yield openings
            is_newest = to_stamp(together[0].end, self.zone) == self.latest(period) or None
            yield {row.channel: self._closing(row)._replace(is_newest=is_newest) for row in together}
        if self._archive.ran_out:
            self.ran_out_at = to_stamp(began, self.zone)

    def _rows(self, query: Query) -> Iterator[Row]:
        for part in self._archive.read(query):
            yield from part.rows
            self.on_progress(part.progress)

    def _opening(self, row: Row) -> Observation:
        return self._at(row, row.start)._replace(counts=(row.counts or 0) - (row.step or 0))

    def _closing(self, row: Row) -> Observation:
        self._run_ticks[row.channel] += int((row.run_time or 0) / TICK)
        self._powered_ticks[row.channel] += int((row.powered_time or 0) / TICK)
        return self._at(row, row.end)._replace(increase=row.step if row.is_whole else None, flow=row.mean_flow)

    def _at(self, row: Row, instant: int) -> Observation:
        return Observation(
            to_seconds(to_stamp(instant, self.zone)),
            self.serial,
            row.counts,
            run_time=None if row.run_time is None else 1 + self._run_ticks[row.channel],
            powered_time=None if row.powered_time is None else 1 + self._powered_ticks[row.channel],
            level=row.level,
            stored_volume=row.stored_volume,
            own_weight=to_millilitres(row.weight) if self._tells_its_weight and row.counts is not None else None,
        )
