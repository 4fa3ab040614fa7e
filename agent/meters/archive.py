"""An archive as finished rows, for a driver that overrides `open_archive`. `row_entries` reads it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

from agent.meters.mark import Mark
from agent.meters.rows import Row
from agent.periods import Period


@dataclass(frozen=True)
class Query:
    """The periods from the boundary `start` to the boundary `end`, all finished and within the depth."""

    period: Period
    start: int
    end: int
    channels: Sequence[int]
    # Empty asks for the counters alone, with as few exchanges as can be.
    fields: Sequence[str] = ()
    # Always empty: the reconciler links one download to the next.
    marks: Mapping[int, Mark] = field(default_factory=dict)


class Slice(NamedTuple):
    rows: Sequence[Row]
    progress: float
    # Up to this instant there is nothing more to find.
    through: int


class Archive(ABC):
    """Made for one download."""

    def __init__(self, now: datetime, identity: str, fields: Sequence[str]) -> None:
        self.now = now
        self.identity = identity
        self.fields = fields
        self.notes: list[str] = []
        self.ran_out = False  # the download met the archive's beginning, later than `earliest` promised

    @abstractmethod
    def earliest(self, period: Period) -> datetime:
        """The start of the oldest period that may be asked for."""

    @abstractmethod
    def read(self, query: Query) -> Iterator[Slice]:
        """Oldest first."""
