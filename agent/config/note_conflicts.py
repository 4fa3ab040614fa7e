"""Finds the mistakes in a meter's notes that no single key shows.

These checks also run on a draft in which the keys with mistakes of their own are None.
"""

from collections.abc import Iterator
from datetime import tzinfo
from decimal import Decimal
from itertools import combinations

from agent.config.mistakes import Mistake
from agent.meters.driver import Driver
from agent.meters.registry import find_driver
from agent.note import Note, VolumeRule
from agent.periods import to_stamp
from agent.settings import MeterSettings, NoteSettings, Settings, times


def check_notes(settings: Settings, meter_id: str, now: float) -> Iterator[Mistake]:
    """Yield the mistakes in one meter's notes. No note may end after `now`."""
    meter, zone = settings.meters[meter_id], settings.zone_of(meter_id)
    driver = find_driver(meter)
    dated: dict[str, Note] = {}
    for key, note in _keyed(meter_id, meter):
        yield from _check_content(key, note, meter)
        if driver:
            yield from _check_against_model(key, note, driver)
        if note.start and note.end and zone:
            mistakes = list(_check_times(key, note, zone, now))
            yield from mistakes
            has_bad_channel = note.channel is None and "channel" in note.model_fields_set
            if not mistakes and not has_bad_channel:
                dated[key] = Note(*note.instants(zone), note.channel)
    yield from _check_overlaps(dated, zone)


def doubt_notes(meter_id: str, meter: MeterSettings) -> Iterator[Mistake]:
    """Yield each note on a channel that is not read. It is allowed, as the channel's past may need it."""
    for key, note in _keyed(meter_id, meter):
        if note.channel is not None and note.channel not in meter.channel_numbers:
            cure = "If another channel is meant, correct it"
            yield Mistake(f"{key}.channel", f"is not read now, so the note concerns only its past. {cure}")


def _keyed(meter_id: str, meter: MeterSettings) -> Iterator[tuple[str, NoteSettings]]:
    return ((f"meters.{meter_id}.notes.{number}", note) for number, note in enumerate(meter.notes, 1))


def _check_content(key: str, note: NoteSettings, meter: MeterSettings) -> Iterator[Mistake]:
    given = note.model_fields_set
    if not note.text and not given & {"volume", "volume_weight"}:
        yield Mistake(key, "says nothing. Give it a text, a volume or a volume_weight")
    if note.volume not in (None, VolumeRule.COUNTED) and note.volume_weight is not None:
        cure = 'Remove one of the two, or set volume = "counted"'
        yield Mistake(f"{key}.volume_weight", f"has no effect, as `volume` stands in place of the counts. {cure}")
    if isinstance(note.volume, Decimal) and "channel" not in given and len(meter.channel_numbers) > 1:
        channels = " or ".join(map(str, meter.channel_numbers))
        yield Mistake(f"{key}.channel", f"is missing, and a number in `volume` is one channel's. Give {channels}")


def _check_against_model(key: str, note: NoteSettings, driver: type[Driver]) -> Iterator[Mistake]:
    if note.channel is not None and not 1 <= note.channel <= driver.channel_count:
        channels = "only channel 1" if driver.channel_count == 1 else f"channels 1 to {driver.channel_count}"
        yield Mistake(f"{key}.channel", f"the {driver.label} has {channels}. Correct it, or remove the note")
    if note.volume_weight is not None and not driver.needs_volume_weight:
        yield Mistake(f"{key}.volume_weight", f"the {driver.label} reports its own. Give a `volume` instead")
    if isinstance(note.volume, Decimal) and note.volume < 0 and not driver.can_run_backwards:
        yield Mistake(f"{key}.volume", f"is negative, and the {driver.label} counts only forwards. Give 0 or more")


def _check_times(key: str, note: NoteSettings, zone: tzinfo, now: float) -> Iterator[Mistake]:
    for name, typed in (("from", note.start), ("to", note.end)):
        if problem := times.doubt_about(typed, zone):
            yield Mistake(f"{key}.{name}", problem)
            return
    start, end = note.instants(zone)
    if end < start:
        yield Mistake(f"{key}.to", "is before `from`, so the note is reversed. Swap the two")
    elif end == start:
        cure = "A date alone is its midnight, so for one whole day give the next"
        yield Mistake(f"{key}.to", f"is the same as `from`, so the note's time is empty. {cure}")
    elif end > now:
        cure = "Make the note when its time is over. If the host's clock is wrong, set it"
        yield Mistake(f"{key}.to", f"is in the future, as it is {_shown(now, zone)} at the meter. {cure}")


def _check_overlaps(notes: dict[str, Note], zone: tzinfo) -> Iterator[Mistake]:
    """Check each pair of notes. Only a note's first overlap counts."""
    found: dict[str, Mistake] = {}
    for (_, earlier), (key, note) in combinations(notes.items(), 2):
        if key not in found and note.overlaps(earlier.start, earlier.end) and note.is_about(earlier.channel):
            other = f"the note from {_shown(earlier.start, zone)} to {_shown(earlier.end, zone)}"
            cure = "A channel has one note at a time: shorten one, join them, or give each its own channel"
            found[key] = Mistake(key, f"overlaps {other}. {cure}")
    yield from found.values()


def _shown(instant: float, zone: tzinfo) -> str:
    return f"{to_stamp(instant, zone):%Y-%m-%d %H:%M}"
