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
        lines = [_table(rows, period, total), *_remarks(meter, period, data, rows, total)]
        sections.append("\n".join([f"{title}: {span}{counters}", "", *lines]))
    return "\n\n".join(sections) or f"{meter.name} has no rows {_asked(data)}."


def gap_warnings(meter: MeterInfo, period: Period, data: Data) -> Iterator[str]:
    """Yield the remarks as warnings, for those who add up a CSV column of volumes and see no table."""
    for channel, rows, total in _channels(data):
        if remarks := list(_remarks(meter, period, data, rows, total)):
            amount = f" The total is {_volume(total['volume'])}." if total else ""
            yield f"channel {channel} has gaps, so its rows may not add up.{amount} {' '.join(remarks)}"
    if not data["rows"]:
        yield f"there are no rows {_asked(data)}."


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
    sums = {key: _sum(rows, key) for key in _SUMMED if rows and key in rows[0]}
    if not rows or "volume" in rows[0]:
        sums["volume"] = exact(total["volume"]) if total else None
    return format_table([*lines, {period.value: "Total", **sums}] if sums else lines)


def _remarks(meter: MeterInfo, period: Period, data: Data, rows: list[Data], total: Data | None) -> Iterator[str]:
    """Yield a sentence for each reason why a channel's rows may not add up to its total."""
    start, end = (datetime.fromisoformat(data[key]).replace(tzinfo=None) for key in ("from", "to"))
    expected = len(period.edges(start, end, meter.zone)) - 1
    known = [row for row in rows if "volume" not in row or row["volume"] is not None]
    unknown = expected - len(known)
    if unknown > 0 and total:
        yield f"{unknown} of {expected} {period}s have no volume of their own. The total is taken from the counters."
    elif unknown > 0:
        yield f"{unknown} of {expected} {period}s have no value."
    if total is None:
        return
    for side, edge in (("opening", "from"), ("closing", "to")):
        if total[f"{side}_time"] != data[edge]:
            yield f"There is no reading at {_time(data[edge])}. That of {_time(total[f'{side}_time'])} stands in."
    if total["adjustment"]:
        yield f"The counter was reset or replaced. The total adds the {_volume(total['adjustment'])} that this took."


def _sum(rows: list[Data], key: str) -> Decimal | None:
    known = [exact(row[key]) for row in rows if row[key] is not None]
    return sum(known, Decimal(0)) if known else None


def _time(text: str) -> str:
    return f"{datetime.fromisoformat(text):%Y-%m-%d %H:%M}"


def _volume(number: float) -> str:
    return f"{exact(number).normalize():f} m³"
