"""An archive as the report that goes to the water utility: a table for each channel, with its total."""

from datetime import datetime
from decimal import Decimal
from typing import Any

from agent.cli.table import exact, format_table
from agent.periods import Period
from agent.polling.meter import Meter

_SUMMED = ("volume", "run_time", "powered_time")
_LABELS = {Period.HOUR: "%Y-%m-%d %H:%M", Period.DAY: "%Y-%m-%d", Period.MONTH: "%Y-%m"}


def archive_report(meter: Meter, period: Period, data: dict[str, Any]) -> str:
    start, end = (datetime.fromisoformat(data[key]) for key in ("from", "to"))
    span = f"{start:%Y-%m-%d %H:%M} to {end:%Y-%m-%d %H:%M}"
    boundaries = period.boundaries(start.replace(tzinfo=None), end.replace(tzinfo=None), meter.zone)
    expected = sum(1 for _ in boundaries) - 1
    sections = []
    for channel in sorted({row["channel"] for row in data["rows"]}):
        title = ", ".join(filter(None, (meter.name, f"channel {channel}", meter.channel_name(channel))))
        rows = [row for row in data["rows"] if row["channel"] == channel]
        sections.append(f"{title}: {span}\n\n{_section(rows, period, expected)}")
    return "\n\n".join(sections) or f"{meter.name} has no rows from {span}."


def _section(rows: list[dict[str, Any]], period: Period, expected: int) -> str:
    lines = [
        {period.value: datetime.fromisoformat(row["start"]).strftime(_LABELS[period])}
        | {key: value for key, value in row.items() if key not in ("channel", "start", "end", "source")}
        for row in rows
    ]
    sums = {key: _sum(rows, key) for key in _SUMMED if key in rows[0]}
    table = format_table([*lines, {period.value: "Total", **sums}] if sums else lines)
    unknown = expected - sum(row.get("volume") is not None for row in rows)
    if "volume" in sums and unknown > 0:
        table += f"\nThe total leaves out {unknown} of {expected} {period}s, whose volume is unknown: see the counter."
    return table


def _sum(rows: list[dict[str, Any]], key: str) -> Decimal | None:
    known = [exact(row[key]) for row in rows if row[key] is not None]
    return sum(known, Decimal(0)) if known else None
