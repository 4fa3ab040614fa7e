"""The response of `archive` for people: a table for each channel, with its total and remarks on its gaps."""

from collections.abc import Iterator
from datetime import datetime
from decimal import Decimal
from typing import Any

from agent.cli.output import exact, format_table
from agent.meters.info import MeterInfo
from agent.periods import Period

_SUMMED = ("run_time", "powered_time")
_LABELS = {Period.HOUR: "%Y-%m-%d %H:%M", Period.DAY: "%Y-%m-%d", Period.MONTH: "%Y-%m"}

Data = dict[str, Any]


def archive_report(meter: MeterInfo, period: Period, data: Data) -> str:
    span = f"{_time(data['from'])} to {_time(data['to'])}"
    sections = []
    for channel, rows, total in _channels(data):
        title = ", ".join(filter(None, (meter.name, f"channel {channel}", meter.channel_name(channel))))
        counters = f", counter {_volume(total['opening'])} to {_volume(total['closing'])}" if total else ""
        lines = [_table(rows, period, total), *_gaps(meter, period, data, rows, total), *_remarks(data, channel)]
        sections.append("\n".join([f"{title}: {span}{counters}", "", *lines]))
    return "\n\n".join(sections) or f"{meter.name} has no rows {_asked(data)}."


def csv_warnings(meter: MeterInfo, period: Period, data: Data) -> Iterator[str]:
    """Yield the remarks as warnings, for those who add up a CSV column of volumes and see no table."""
    for channel, rows, total in _channels(data):
        for gaps in _gaps(meter, period, data, rows, total):
            amount = f" The total is {_volume(total['volume'])}." if total else ""
            yield f"channel {channel} has gaps, so its rows may not add up.{amount} {gaps}"
        yield from (note for note in data["notes"] if note.startswith(_prefix(channel)))
    if not data["rows"]:
        yield f"there are no rows {_asked(data)}."


def other_notes(data: Data) -> list[str]:
    """The response's notes without the remarks that stand under a channel's table, or among the warnings."""
    prefixes = tuple(_prefix(channel) for channel, _, _ in _channels(data))
    return [note for note in data["notes"] if not note.startswith(prefixes)]


def _prefix(channel: int) -> str:
    return f"channel {channel}: "


def _asked(data: Data) -> str:
    return str(data.get("asked", f"from {_time(data['from'])} to {_time(data['to'])}"))


def _channels(data: Data) -> Iterator[tuple[int, list[Data], Data | None]]:
    """Yield each channel's number, rows and total."""
    totals = {total["channel"]: total for total in data.get("totals", ())}  # An older agent sends no totals.
    for channel in sorted({*totals, *(row["channel"] for row in data["rows"])}):
        yield channel, [row for row in data["rows"] if row["channel"] == channel], totals.get(channel)


def _table(rows: list[Data], period: Period, total: Data | None) -> str:
    lines = [
        {period.value: datetime.fromisoformat(row["start"]).strftime(_LABELS[period])}
        | {key: value for key, value in row.items() if key not in ("channel", "start", "end", "source")}
        for row in rows
    ]
    sums: Data = {key: _sum(rows, key) for key in _SUMMED if rows and key in rows[0]}
    if not rows or "volume" in rows[0]:
        sums["volume"] = exact(total["volume"]) if total else None
    if total and "quality" in total:
        sums["quality"] = total["quality"]
    return format_table([*lines, {period.value: "Total", **sums}] if sums else lines)


def _gaps(meter: MeterInfo, period: Period, data: Data, rows: list[Data], total: Data | None) -> Iterator[str]:
    """Yield a sentence if some of a channel's periods have no value."""
    start, end = (datetime.fromisoformat(data[key]).replace(tzinfo=None) for key in ("from", "to"))
    expected = len(period.edges(start, end, meter.zone)) - 1
    known = [row for row in rows if "volume" not in row or row["volume"] is not None]
    unknown = expected - len(known)
    if unknown > 0 and total:
        yield f"{unknown} of {expected} {period}s have no volume of their own. The total includes what is booked."
    elif unknown > 0:
        yield f"{unknown} of {expected} {period}s have no value."


def _remarks(data: Data, channel: int) -> Iterator[str]:
    """Yield the response's notes on one channel, as sentences."""
    for note in data["notes"]:
        if (text := note.removeprefix(_prefix(channel))) != note:
            yield text[0].upper() + text[1:]


def _sum(rows: list[Data], key: str) -> Decimal | None:
    known = [exact(row[key]) for row in rows if row[key] is not None]
    return sum(known, Decimal(0)) if known else None


def _time(text: str) -> str:
    return f"{datetime.fromisoformat(text):%Y-%m-%d %H:%M}"


def _volume(number: float | None) -> str:
    return "unknown" if number is None else f"{exact(number).normalize():f} m³"
