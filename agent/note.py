"""A note: the owner's word on a stretch of time. It outranks whatever the rules make of the meter's numbers."""

from enum import StrEnum
from typing import NamedTuple

from agent.periods import Instant


class VolumeRule(StrEnum):
    """What a note may give in place of a number."""

    AVERAGE = "average"  # at the pace of the year before, or of all there is
    COUNTED = "counted"  # the counter's change is water, whatever the rules made of it


class Note(NamedTuple):
    """One of a meter's notes, with its zone applied. Volumes are in millilitres."""

    start: Instant
    end: Instant
    channel: int | None = None  # None is all of them
    text: str | None = None
    volume: int | VolumeRule | None = None
    weight: int | None = None  # of the counts in that time

    @property
    def replaces_the_volume(self) -> bool:
        """Whether the note's own volume stands in place of what was counted."""
        return self.volume is not None and self.volume is not VolumeRule.COUNTED

    @property
    def changes_figures(self) -> bool:
        return self.volume is not None or self.weight is not None

    def is_about(self, channel: int | None) -> bool:
        """Whether the note holds for a channel. What concerns the whole meter has None."""
        return self.channel is None or channel is None or self.channel == channel

    def overlaps(self, start: Instant, end: Instant) -> bool:
        return self.start < end and start < self.end
