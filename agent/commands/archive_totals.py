"""A channel's figure over the range of `archive`: as an entry of `totals`, and in words for `notes`."""

from collections.abc import Iterator

from agent.commands.context import Data
from agent.history.misweighing import Misweighing
from agent.history.rules.notes import minutes_of
from agent.history.rules.steps import Cause, Caveat
from agent.history.statement import Figure, Quality
from agent.meters.info import MeterInfo
from agent.observation import to_cubic_metres
from agent.periods import Instant, Interval, to_iso, to_stamp


def as_total(channel: int, figure: Figure, meter: MeterInfo) -> Data | None:
    """A channel's volume, with the counters at its ends and what else went into it. None if no water was booked."""
    first, last, water = figure.opening, figure.closing, figure.water
    if first is None or last is None or water is None:
        return None
    total: Data = {"channel": channel, "volume": to_cubic_metres(water)}
    for side, booking in (("opening", first), ("closing", last)):
        total[side] = None if booking.counter is None else to_cubic_metres(booking.counter)
        total[f"{side}_time"] = to_iso(booking.read_at, meter.zone)
    total["adjustment"] = to_cubic_metres(water - ((last.counter or 0) - (first.counter or 0)))
    if figure.quality is not Quality.WHOLE:
        total["quality"] = figure.quality.value
    if figure.calculated is not None:
        total["calculated"] = to_cubic_metres(figure.calculated)
    if figure.caveats:
        total["caveats"] = [_as_data(caveat, meter) for caveat in figure.caveats]
    return total


def remarks(channel: int, figure: Figure, meter: MeterInfo) -> Iterator[str]:
    """Yield what must be said of a channel's total, and the texts of the owner's notes on its range."""
    if figure.water is not None:
        if figure.since is not None:
            yield f"the total is partial: it counts from the reading of {_time(figure.since, meter)}"
        if figure.until is not None:
            yield f"the total is partial: it ends with the reading of {_time(figure.until, meter)}"
    if figure.calculated is not None:
        yield f"{_volume(figure.calculated)} of the total are calculated, as the owner's notes give them"
    for caveat in figure.caveats:
        if not caveat.is_settled:
            yield f"{_span(caveat.start, caveat.end, meter)}, {_in_words(caveat)}{_cure(channel, caveat, meter)}"
    for note in meter.notes:
        if note.text and note.is_about(channel) and note.overlaps(figure.start, figure.end):
            yield f"{_span(note.start, note.end, meter)}, the owner notes: {note.text}"


def on_a_misweighing(channel: int, misweighing: Misweighing, meter: MeterInfo) -> str:
    """Tell of a time whose counter does not match its flow, with the note that would correct it."""
    start, end, booked, fitting = misweighing
    told = f"the counter does not match the flow: a weight of {_volume(fitting)} would fit, not {_volume(booked)}"
    command = _note_command(channel, (start, end), meter, f"--volume-weight {_plain(fitting)}")
    return f"{_span(start, end, meter)}, {told}. To correct that: {command}"


def _as_data(caveat: Caveat, meter: MeterInfo) -> Data:
    return {
        "cause": caveat.cause.value,
        "from": to_iso(caveat.start, meter.zone),
        "to": to_iso(caveat.end, meter.zone),
        "volume": None if caveat.volume is None else to_cubic_metres(caveat.volume),
        "settled": caveat.is_settled,
    }


def _in_words(caveat: Caveat) -> str:
    if caveat.volume is None:
        return "the meter was replaced, and no water is counted"
    volume = _volume(caveat.volume)
    return {
        Cause.REPLACED: f"the meter seems to have been replaced, so the counter's change by {volume} is not counted",
        Cause.RESET: f"the counter seems to have been reset or set, so its change by {volume} is not counted",
        Cause.ELSEWHERE: f"{volume} are counted that may have passed elsewhere, between two losses of power",
        Cause.OVERRULED: f"a note replaces the {volume} that the meter counted",
    }[caveat.cause]


def _cure(channel: int, caveat: Caveat, meter: MeterInfo) -> str:
    """A sentence with the note that would overrule a caveat. It is empty if the caveat is a note's own."""
    if caveat.cause is Cause.OVERRULED:
        return ""
    volume = "0" if caveat.cause is Cause.ELSEWHERE else "counted" if (caveat.volume or 0) > 0 else "average"
    command = _note_command(channel, minutes_of(caveat.start, caveat.end), meter, f"--volume {volume}")
    return f". To overrule that: {command}"


def _note_command(channel: int, times: Interval, meter: MeterInfo, option: str) -> str:
    start, end = (_time(at, meter) for at in times)
    return f'note {meter.id} --from "{start}" --to "{end}" --channel {channel} {option}'


def _span(start: Instant, end: Instant, meter: MeterInfo) -> str:
    return f"from {_time(start, meter)} to {_time(end, meter)}"


def _time(instant: Instant, meter: MeterInfo) -> str:
    return f"{to_stamp(instant, meter.zone):%Y-%m-%d %H:%M}"


def _volume(millilitres: int) -> str:
    return f"{_plain(millilitres)} m³"


def _plain(millilitres: int) -> str:
    return f"{to_cubic_metres(millilitres).normalize():f}"
