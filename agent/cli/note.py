"""`note`: adds the owner's word on a stretch of time to the configuration, or lists a meter's notes."""

import contextlib
import sys
from argparse import Namespace
from collections.abc import Iterator, Sequence
from datetime import tzinfo
from decimal import Decimal
from pathlib import Path

from pydantic import ValidationError

from agent.cli.config_editor import ConfigEditor
from agent.cli.output import format_table
from agent.config.load import config_path, load
from agent.config.mistakes import ConfigError, reworded, unknown
from agent.errors import BadRequest
from agent.history.rules.notes import YEAR, average_pace
from agent.history.spec import channel_spec
from agent.history.statement import Figure, Quality, Statement, booked
from agent.history.store.books import Books
from agent.history.store.database import LedgerUnavailable
from agent.history.store.ledger import Ledger
from agent.meters.info import MeterInfo
from agent.note import Note, VolumeRule
from agent.observation import to_cubic_metres
from agent.periods import Instant, Period, to_stamp
from agent.settings import NoteSettings, Settings

# What stands on the command line for each key of a note.
_OPTIONS = {
    "from": "--from",
    "to": "--to",
    "channel": "--channel",
    "text": "TEXT",
    "volume": "--volume",
    "volume_weight": "--volume-weight",
}
_GIVE_A_NUMBER = "Give the m³ as a number"


def main(arguments: Namespace) -> bool:
    path = config_path(arguments.config)
    settings = load(path, as_visitor=True)
    if (meter_id := arguments.meter) not in settings.meters:
        raise BadRequest(f'there is no meter "{meter_id[:60]}". {unknown(meter_id[:60], settings.meters)}')
    meter = MeterInfo.of(settings, meter_id)
    values = (arguments.start, arguments.end, arguments.channel, arguments.text, arguments.volume, arguments.weight)
    if typed := {key: value for key, value in zip(_OPTIONS, values, strict=True) if value is not None}:
        _add(path, settings, meter, typed)
    else:
        _list(path, meter)
    return True


def _list(path: Path, meter: MeterInfo) -> None:
    if not meter.notes:
        print(f"{meter.id} has no notes. Add one with --from, --to and a text or a --volume.")
        return
    print(format_table([_row(note, meter.zone) for note in meter.notes]))
    print(f"\nTo take one out, delete its [[meters.{meter.id}.notes]] table from {path}.")


def _row(note: Note, zone: tzinfo) -> dict[str, object]:
    return {
        "from": _shown(note.start, zone),
        "to": _shown(note.end, zone),
        "channel": str(note.channel or "all"),
        "volume": _plain(note.volume) if isinstance(note.volume, int) else note.volume,
        "volume_weight": None if note.weight is None else _plain(note.weight),
        "text": note.text,
    }


def _add(path: Path, settings: Settings, before: MeterInfo, typed: dict[str, object]) -> None:
    editor = ConfigEditor(path)
    editor.add_note(before.id, _entry(typed, before))
    after = _with_the_draft(editor, before)
    note = next((note for note in after.notes if note not in before.notes), None)
    if note is None:
        raise BadRequest(f"the environment sets the notes of {before.id}, so the file's do not count. Add it there")
    totals = _totals(settings, before, after, note)
    editor.save()
    print(f"Added to {path}. A running agent follows it within seconds.\n")
    print(format_table([_row(note, after.zone)]))
    if totals:
        print(f"\n{format_table(totals)}")
    print(f"\nTo take it out, delete its [[meters.{before.id}.notes]] table. The figures are then as they were.")


def _entry(typed: dict[str, object], meter: MeterInfo) -> dict[str, object]:
    """Check each option on its own, and give the note's keys as the file is to have them."""
    if not {"from", "to"} <= typed.keys():
        raise BadRequest('a note needs its time, as in --from "2026-10-05 08:00" --to "2026-10-19 17:30"')
    try:
        note = NoteSettings.model_validate(typed)
    except ValidationError as invalid:
        problems = (f"{_OPTIONS[str(error['loc'][0])]}: {reworded(error)}" for error in invalid.errors())
        raise BadRequest("\n".join(problems)) from None
    if note.channel is not None and note.channel not in meter.channels:
        channels = ", ".join(map(str, meter.channels))
        raise BadRequest(f"--channel: {meter.id} has no channel {note.channel}. Choose from: {channels}")
    volume = note.volume.normalize() if isinstance(note.volume, Decimal) else note.volume
    entry = typed | {"text": note.text or None, "volume": volume, "volume_weight": note.volume_weight}
    return {key: entry[key] for key in _OPTIONS if entry.get(key) is not None}


def _with_the_draft(editor: ConfigEditor, meter: MeterInfo) -> MeterInfo:
    """The meter with its new note. The file was sound, so each mistake is that note's, and is named by its option."""
    try:
        return MeterInfo.of(editor.settings(), meter.id)
    except ConfigError as error:
        problems = (f"{_OPTIONS.get(key.rpartition('.')[2], 'the note')}: {text}" for key, text in error.mistakes)
        raise BadRequest("\n".join(problems)) from None


def _totals(settings: Settings, before: MeterInfo, after: MeterInfo, note: Note) -> list[dict[str, object]]:
    """Compare each channel's water without the note and with it. Only an average cannot do without the ledger."""
    channels = [channel for channel in after.channels if note.is_about(channel)]
    ledger = Ledger(settings, only_reading=after.id)
    try:
        if not ledger.database.may_exist():
            raise LedgerUnavailable(f"there is no history in {settings.state_dir}")
        with contextlib.closing(ledger.database):
            books = Books(ledger)
            if note.changes_figures:
                _check_for_a_counter(books, before, channels, note)
            if note.volume is VolumeRule.AVERAGE:
                _check_average(books, before, channels, note)
            return [row for channel in channels for row in _compared(books, before, after, channel, note)]
    except LedgerUnavailable as failure:
        if note.volume is VolumeRule.AVERAGE:
            raise BadRequest(f"--volume: an average has nothing to go on, as {failure}. {_GIVE_A_NUMBER}") from None
        print(f"Note: no totals can be shown, as {failure}", file=sys.stderr)
        return []


def _check_for_a_counter(books: Books, meter: MeterInfo, channels: Sequence[int], note: Note) -> None:
    """Refuse a volume for a level meter's time. Only the ledger knows which kind of ЭХО served then."""
    for channel in channels:
        around = booked(books, (meter.id, channel), channel_spec(meter, channel), note.start, note.end)
        read = [booking for booking in around if booking.is_level or booking.counts is not None]
        if read and all(booking.counts is None for booking in read):
            raise BadRequest(f"--volume: {meter.id} is a level meter, and counts no water. Give the note only a text")


def _check_average(books: Books, meter: MeterInfo, channels: Sequence[int], note: Note) -> None:
    for channel in channels:
        past = booked(books, (meter.id, channel), channel_spec(meter, channel), note.start - YEAR, note.start)
        if average_pace(past, note) is None:
            start = _shown(note.start, meter.zone)
            cause = f"channel {channel} has no measured water in the year before {start}, or none is fetched yet"
            raise BadRequest(f"--volume: an average has nothing to go on, as {cause}. {_GIVE_A_NUMBER}")


def _compared(
    books: Books, before: MeterInfo, after: MeterInfo, channel: int, note: Note
) -> Iterator[dict[str, object]]:
    """Yield a row for the note's hours, and one for each month that it touches or changes."""
    key, zone = (after.id, channel), after.zone
    following = next(books.bookings(key, note.end), None)  # The water of a gap is booked where the gap ends.
    hours = _edges(Period.HOUR, note.start, note.end, zone)
    months = _edges(Period.MONTH, note.start, following.end if following else note.end, zone)
    old, new = (
        Statement.read(books, key, channel_spec(own, channel), months[0], months[-1]) for own in (before, after)
    )
    places = -min(old.resolution, new.resolution).adjusted()

    def row(period: str, was: Figure, now: Figure) -> dict[str, object]:
        return {"channel": channel, "period": period, "before": _water(was, places), "after": _water(now, places)}

    span = hours[0], hours[-1]
    yield row(" to ".join(_shown(edge, zone) for edge in span), next(old.rows(span)), next(new.rows(span)))
    for was, now in zip(old.rows(months), new.rows(months), strict=True):
        if was.water != now.water or (was.water is not None and note.overlaps(was.start, was.end)):
            yield row(f"{to_stamp(was.start, zone):%Y-%m}", was, now)


def _edges(period: Period, start: Instant, end: Instant, zone: tzinfo) -> list[Instant]:
    """The edges of the whole periods that hold a stretch of time."""
    first, last = period.floor(to_stamp(start, zone)), period.ceil(to_stamp(end, zone))
    return period.edges(first, last if period.occurs(last, zone) else period.shift(last, 1), zone)


def _water(figure: Figure, places: int) -> str | None:
    if figure.water is None:
        return None
    mark = "" if figure.quality is Quality.WHOLE else f" ({figure.quality})"
    return f"{to_cubic_metres(figure.water):.{places}f} m³{mark}"


def _shown(instant: Instant, zone: tzinfo) -> str:
    return f"{to_stamp(instant, zone):%Y-%m-%d %H:%M}"


def _plain(millilitres: int) -> str:
    return f"{to_cubic_metres(millilitres).normalize():f}"
