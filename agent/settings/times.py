"""Reads times as people type them: "2026-01-31", "31.01.2026 08:00". Each error's text includes the cure."""

import re
from datetime import date, datetime, time, tzinfo

from agent.periods import Instant, exists, is_repeated, to_instant

_YEARS = range(1970, 2200)
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d([.,]\d{1,9})?)?(Z|[+-]\d\d(:?\d\d)?)?)?", re.ASCII)
_DOTTED = re.compile(r"(\d\d?)\.(\d\d?)\.(\d{4})(?: (\d\d?):(\d\d))?", re.ASCII)


def parse_time(text: object, zone: tzinfo) -> Instant:
    """Return the instant that an ISO or a dotted time names in this zone. Raise ValueError unless there is just one."""
    typed = moment(text)
    if problem := doubt_about(typed, zone):
        raise ValueError(problem)
    return instant_of(typed, zone)


def moment(value: object) -> date:
    """Read a day, or a time as a `datetime`, which may have an offset. TOML's own dates and times are taken too."""
    typed = value if isinstance(value, date) else _from_text(value.strip() if isinstance(value, str) else "")
    if typed.year not in _YEARS:
        raise ValueError(f"the year must be from {_YEARS[0]} to {_YEARS[-1]}")
    return typed


def _from_text(text: str) -> date:
    dotted = _DOTTED.fullmatch(text)
    if not (dotted or _ISO.fullmatch(text)):
        raise ValueError("write a time as 2026-01-31, 2026-01-31T08:00, 31.01.2026 or 31.01.2026 08:00")
    try:
        if dotted:
            day, month, year, hour, minute = (int(part or 0) for part in dotted.groups())
            typed = datetime(year, month, day, hour, minute)
        else:
            typed = datetime.fromisoformat(text)
    except ValueError as error:
        raise ValueError(f"there is no {text}: {error}") from None
    return typed if ":" in text else typed.date()


def doubt_about(typed: date, zone: tzinfo) -> str | None:
    """Say why a time is not one instant in this zone, if daylight saving skips or repeats it. A day always begins."""
    if not isinstance(typed, datetime) or typed.tzinfo is not None:
        return None
    text = f"{typed:%Y-%m-%d %H:%M}"
    if not exists(typed, zone):
        return f"daylight saving skips {text} in {zone}. Give another time, or add an offset"
    if is_repeated(typed, zone):
        example = typed.replace(tzinfo=zone).isoformat(timespec="minutes")
        return f"{text} is ambiguous, as daylight saving repeats it in {zone}. Add an offset, as in {example}"
    return None


def instant_of(typed: date, zone: tzinfo) -> Instant:
    """The instant of a time, or of a day's midnight. The zone applies unless the time has an offset of its own."""
    if not isinstance(typed, datetime):
        return to_instant(datetime.combine(typed, time()), zone)
    return to_instant(typed, typed.tzinfo or zone)
