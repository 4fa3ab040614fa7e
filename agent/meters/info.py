"""What the configuration says about one meter. It is all that a report or the ledger needs, and touches no bus."""

from dataclasses import dataclass, field
from datetime import tzinfo
from decimal import Decimal
from typing import Self

from agent.language import Language, Text
from agent.meters.driver import Ability, Driver
from agent.meters.registry import find_driver
from agent.note import Note, VolumeRule
from agent.observation import to_millilitres
from agent.settings import MeterSettings, NoteSettings, Settings


@dataclass(frozen=True, eq=False)
class MeterInfo:
    id: str
    name: str
    zone: tzinfo
    interval: float  # seconds between polls
    language: Language  # of its operator
    channels: tuple[int, ...]
    model: type[Driver]
    settings: MeterSettings
    # Oldest first. They alone may change while the agent runs, and are then replaced in one step.
    notes: list[Note] = field(default_factory=list)

    @classmethod
    def of(cls, settings: Settings, meter_id: str) -> Self:
        """Describe one meter of settings that have been validated."""
        own = settings.meters[meter_id]
        model = find_driver(own)
        assert model is not None, "the configuration was validated"
        return cls(
            id=meter_id,
            name=own.name or meter_id,
            zone=settings.zone_of(meter_id),
            interval=own.interval or settings.interval,
            language=Language(settings.language),
            channels=own.channel_numbers,
            model=model,
            settings=own,
            notes=notes_of(own, settings.zone_of(meter_id)),
        )

    def has(self, ability: Ability) -> bool:
        return ability in self.model.abilities

    def channel_name(self, channel: int) -> str | None:
        """The name that the owner gave to a channel, if any."""
        settings = self.settings.channels.get(channel)
        return settings.name if settings else None

    def channel_label(self, channel: int) -> str:
        """A channel's name or number for display. It is empty for a model's only channel, unless that has a name."""
        unnamed = "" if self.model.channel_count == 1 else Text("entity.channel", number=channel)
        return self.channel_name(channel) or unnamed

    def title(self, channel: int | None) -> str:
        """The meter's name and the channel's, in the operator's language."""
        label = "" if channel is None else self.channel_label(channel)
        return self.language("entity.of_meter", meter=self.name, channel=label) if label else self.name


def notes_of(meter: MeterSettings, zone: tzinfo) -> list[Note]:
    """A meter's notes, oldest first."""
    notes = (to_note(note, meter, zone) for note in meter.notes)
    return sorted(notes, key=lambda note: (note.start, note.channel or 0))


def to_note(note: NoteSettings, meter: MeterSettings, zone: tzinfo) -> Note:
    """Apply the zone to a note. A number of m³ is one channel's, though the meter may once have had others."""
    start, end = note.instants(zone)
    text, weight = note.text or None, to_millilitres(note.volume_weight) if note.volume_weight else None
    if isinstance(note.volume, Decimal):
        return Note(start, end, note.channel or meter.channel_numbers[0], text, to_millilitres(note.volume), weight)
    return Note(start, end, note.channel, text, VolumeRule(note.volume) if note.volume else None, weight)
