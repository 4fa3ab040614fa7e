"""What a sheet says in whole sentences: the alerts at its top, and the notes under its tables.

Each amount that was set aside or is in doubt is named here, with the command that would overrule it.
"""

import shlex
from collections import Counter
from collections.abc import Iterable, Iterator
from datetime import tzinfo
from decimal import Decimal

from agent import NAME
from agent.history.misweighing import Misweighing
from agent.history.rules.booking import FIRST_MINUTES, Booking
from agent.history.rules.notes import minutes_of
from agent.history.rules.steps import Cause, Caveat
from agent.history.statement import Quality, outside
from agent.language import Text
from agent.meters.driver import Ability
from agent.note import Note, VolumeRule
from agent.observation import may_be_one_meter, to_cubic_metres
from agent.periods import Instant, Interval, is_repeated, to_iso, to_stamp
from agent.reports.sheet import Sheet


class CommandLine(str):
    """A command for the owner to copy. It is never translated, and stays on one line."""


def alerts(sheet: Sheet) -> Iterator[str]:
    """Yield what nobody who signs the sheet may overlook."""
    total = sheet.statement.total
    if not sheet.is_over:
        yield Text("note.not_over", time=sheet.stamp(sheet.end))
    if sheet.quality is Quality.FETCHING:
        yield Text("note.fetching")
    if not total.bookings:
        yield Text("note.no_readings")
    if total.bookings and total.since is not None and total.since > sheet.start + FIRST_MINUTES:
        yield Text("note.lacks_start", time=sheet.stamp(total.since))
    if total.bookings and total.until is not None and total.until < sheet.end:
        yield Text("note.lacks_end", time=sheet.stamp(total.until))
    weights = sheet.evidence.changed_weights.get(sheet.channel)
    if weights and any(own.is_present for own in sheet.nameplates):
        then, now = (to_cubic_metres(weight).normalize() for weight in weights)
        yield Text("note.other_weight", then=then, now=now)
    if sheet.misweighings:
        yield Text("note.weight_in_doubt")


def footnotes(sheet: Sheet) -> Iterator[str]:
    """Yield the notes under the tables, which explain whatever makes a figure other than it seems."""
    yield from _on_the_ends(sheet)
    for note in sheet.notes:
        yield _on_a_note(sheet, note)
    if sheet.is_level:
        return
    yield from _on_changes(sheet)
    yield from _on_doubts(sheet)
    yield from _on_weights(sheet)
    if sheet.calculated is not None and sheet.difference is not None:
        yield Text("note.reconciled")
    elif sheet.adjustment:
        yield Text("note.adjusted")
    figures = [row.figure for row in sheet.rows if row.figure.water is not None]
    if any(own.since is not None and own.opening and own.opening.end < own.start for own in figures):
        yield Text("note.gaps")
    if reverse := sum(own.water for own in figures if own.water and own.water < 0):
        yield Text("note.reverse", volume=sheet.cubic_metres(reverse))
    if any(Ability.ARCHIVE not in term.model.abilities for term in sheet.terms):
        yield Text("note.no_archive")


def _on_the_ends(sheet: Sheet) -> Iterator[str]:
    """Name the readings that open and close the sheet, where they are not those of its ends."""
    total, start, end = sheet.statement.total, sheet.stamp(sheet.start), sheet.stamp(sheet.end)
    if not total.bookings or (sheet.volume is None and not sheet.is_level):
        yield Text("note.no_total")
        return
    if total.since is not None and total.since < sheet.start:
        key = "note.older_reading" if sheet.is_level else "note.gap_before"
        yield Text(key, edge=start, time=sheet.stamp(total.since))
    elif total.since is not None and total.since <= sheet.start + FIRST_MINUTES:
        yield Text("note.stand_in", edge=start, time=sheet.stamp(total.since))
    if total.until is not None:
        key = "note.older_reading" if total.until < sheet.end else "note.stand_in"
        yield Text(key, edge=end, time=sheet.stamp(total.until))


def _on_a_note(sheet: Sheet, note: Note) -> str:
    """Print one of the owner's notes: its time, its text, and what it does to the figures."""
    return _joined(Text("note.owners", start=sheet.stamp(note.start), end=sheet.stamp(note.end)), *sentences_of(note))


def sentences_of(note: Note) -> list[str]:
    """Word a note's text, and what it does to the figures."""
    parts: list[str] = [Text("note.text", text=note.text)] if note.text else []
    if isinstance(note.volume, VolumeRule):
        parts.append(Text(f"note.volume_{note.volume}"))
    elif note.volume is not None:
        parts.append(Text("note.volume_given", volume=to_cubic_metres(note.volume).normalize()))
    if note.weight is not None:
        parts.append(Text("note.weight", weight=to_cubic_metres(note.weight).normalize()))
    return parts


def _on_changes(sheet: Sheet) -> Iterator[str]:
    """Tell of each reset, replacement and rollover, with the counters around it."""
    for earlier, later in sheet.steps:
        for caveat in later.caveats or ():
            if caveat.cause in (Cause.RESET, Cause.REPLACED):
                yield from _on_a_change(sheet, caveat, earlier, later)
    for earlier, later in sheet.rollovers:
        yield _with_its_water(sheet, Text("note.rollover", **_around(sheet, earlier, later)), later)


def _on_a_change(sheet: Sheet, caveat: Caveat, earlier: Booking, later: Booking) -> Iterator[str]:
    before, after = ("—" if own is None else sheet.cubic_metres(own) for own in (caveat.before, caveat.after))
    around = {"start": sheet.stamp(caveat.start), "end": sheet.stamp(caveat.end), "before": before, "after": after}
    moved = caveat.volume or 0
    amount = sheet.cubic_metres(abs(moved))
    if caveat.cause is Cause.RESET:
        change = Text("note.set_forward" if moved > 0 else "note.set_back", **around, volume=amount)
    elif not may_be_one_meter(earlier.serial, later.serial):
        change = Text("note.replaced", **around, old=earlier.serial, new=later.serial)
    elif moved > 0:
        change = Text("note.seems_replaced", **around, volume=amount)
    else:
        change = Text("note.replaced_unnamed", **around)
    if caveat.is_settled:
        yield change
        return
    if not later.is_broken:  # The meter's own increase has given that hour's water, so nothing is in doubt.
        yield _with_its_water(sheet, change, later)
        return
    may_be_water = moved > 0  # A counter that fell has hidden the water meanwhile, and so has a swap.
    condition, volume = (
        ("note.if_water", VolumeRule.COUNTED) if may_be_water else ("note.to_estimate", VolumeRule.AVERAGE)
    )
    told, times = Text("note.not_known", change=change), minutes_of(caveat.start, caveat.end)
    absences = _still_booked(own for _, own in sheet.steps)
    if any(own.start <= caveat.start and caveat.end <= own.end for own in absences):
        yield told  # The note on the absence settles this too, and two may not overlap.
    else:
        yield from _with_its_cure(sheet, told, Text(condition), times, "--volume", volume)


def _on_doubts(sheet: Sheet) -> Iterator[str]:
    """Tell of the water that a note has replaced, and of that which may be another pipe's."""

    def told(key: str, caveat: Caveat) -> Text:
        volume = sheet.cubic_metres(caveat.volume or 0)
        return Text(key, start=sheet.stamp(caveat.start), end=sheet.stamp(caveat.end), volume=volume)

    for caveat in sheet.statement.total.caveats:
        if caveat.cause is Cause.OVERRULED and caveat.volume:
            yield told("note.overruled", caveat)
    for caveat in _still_booked(later for _, later in sheet.steps):
        times, condition = minutes_of(caveat.start, caveat.end), Text("note.if_elsewhere")
        yield from _with_its_cure(sheet, told("note.elsewhere", caveat), condition, times, "--volume", "0")


def _on_weights(sheet: Sheet) -> Iterator[str]:
    """Tell of each time whose counter does not match its flow."""
    for own in sheet.misweighings:
        weights = weights_of(own)
        told = Text("note.misweighed", start=sheet.stamp(own.start), end=sheet.stamp(own.end), **weights)
        option = "--volume-weight", f"{weights['fitting']:f}"
        yield from _with_its_cure(sheet, told, Text("note.if_misweighed"), (own.start, own.end), *option)


def weights_of(misweighing: Misweighing) -> dict[str, Decimal]:
    """The two weights in m³, by the names that the texts have for them."""
    booked, fitting = (to_cubic_metres(weight).normalize() for weight in (misweighing.booked, misweighing.fitting))
    return {"booked": booked, "fitting": fitting}


def _still_booked(bookings: Iterable[Booking]) -> list[Caveat]:
    """Add up, for each absence, the water that may be another pipe's and that no note has taken out."""
    volumes: Counter[Interval] = Counter()
    for booking in bookings:
        measured = (booking.water or 0) - (booking.calculated or 0)
        for caveat in booking.caveats or ():
            if caveat.cause is Cause.ELSEWHERE and not caveat.is_settled:
                volumes[caveat.start, caveat.end] += min(caveat.volume or 0, measured, key=abs)
    return [Caveat(Cause.ELSEWHERE, *times, volume) for times, volume in volumes.items() if volume]


def _around(sheet: Sheet, earlier: Booking, later: Booking) -> dict[str, object]:
    times = {"start": sheet.stamp(earlier.read_at), "end": sheet.stamp(later.read_at)}
    return {**times, "before": sheet.counter(earlier), "after": sheet.counter(later)}


def _with_its_water(sheet: Sheet, change: str, booking: Booking) -> str:
    return Text("note.counted", change=change, volume=sheet.cubic_metres(booking.water or 0))


def _with_its_cure(sheet: Sheet, told: str, condition: str, whole: Interval, *option: str) -> Iterator[str]:
    """Yield a doubt's words, and the commands that would overrule it. A channel that is gone takes no more notes.

    Notes may not overlap. So the commands spare a time that has its figures. A note that leaves no room gives way.
    """
    if sheet.channel not in sheet.meter.channels:
        yield told
        return
    notes = [note for note in list(sheet.meter.notes) if note.is_about(sheet.channel) and note.overlaps(*whole)]
    parts = list(outside(whole, ((note.start, note.end) for note in notes if note.changes_figures))) or [whole]
    yield _joined(told, condition)
    yield from (_note_command(sheet, part, *option) for part in parts)
    for note in notes:
        if any(note.overlaps(*part) for part in parts):
            yield Text("note.in_the_way", start=sheet.stamp(note.start), end=sheet.stamp(note.end))


def _note_command(sheet: Sheet, times: Interval, *option: str) -> CommandLine:
    meter = sheet.meter
    start, end = (_typed(instant, meter.zone) for instant in times)
    channel = ["--channel", str(sheet.channel)] if len(meter.channels) > 1 else []
    options = ["--from", start, "--to", end, *channel, *option]
    arguments = [*options, "--", meter.id] if meter.id.startswith("-") else [meter.id, *options]
    return CommandLine(shlex.join([NAME, "note", *arguments]))


def _typed(instant: Instant, zone: tzinfo) -> str:
    """An instant as a note takes it. In the hour that daylight saving repeats, it needs its offset."""
    stamp = to_stamp(instant, zone)
    return to_iso(instant, zone) if is_repeated(stamp, zone) else f"{stamp:%Y-%m-%dT%H:%M}"


def _joined(first: str, *others: str) -> str:
    """Join sentences into one text that can still be translated."""
    return Text("note.sentences", first=first, rest=_joined(*others)) if others else first
