"""A month's files as they lie on the disk: what they say, which readings they rest on, and their earlier versions.

All of it is read from the CSV, so it holds for the files of any version of the agent, with no other record.
"""

import contextlib
import csv
import io
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from datetime import datetime, timedelta, tzinfo
from itertools import count
from pathlib import Path
from typing import NamedTuple, get_args

from agent import NAME
from agent.language import Language, LanguageCode
from agent.periods import DAY, HOUR, Instant, to_instant
from agent.reports import forms
from agent.reports.span import Span
from agent.util.files import replacing

_LANGUAGES = [Language(code) for code in get_args(LanguageCode)]
_OFFSET = re.compile(r"UTC([+-])(\d\d):(\d\d)")
_UNKNOWN = "—"
_LABELLED = ("organisation", "place", "meter", "model", "serial", "channel", "period", "at_start", "at_end")
_YEARS = range(1970, 2200)  # Any other is damage.


class Stretch(NamedTuple):
    """A time within which a sheet shows that its channel was read. The two ends lie outside it."""

    after: Instant
    before: Instant


class Transcript:
    """What a report's CSV says, in any language. A damaged one says what can still be read of it."""

    def __init__(self, content: bytes) -> None:
        text = content.decode("utf-8-sig", "replace")
        separator = ";" if text.partition("\n")[0].rstrip().endswith(";") else ","
        self.made: datetime | None = None
        self._rows: list[list[str]] = []
        with contextlib.suppress(csv.Error):
            for row in filter(None, csv.reader(io.StringIO(text, newline=""), delimiter=separator)):
                if made := _time_made(row[0]):
                    self.made = made
                else:
                    self._rows.append(row)

    def says_the_same_as(self, other: "Transcript", new_names: Mapping[str, str]) -> bool:
        """Whether the two differ only in when they were made, and in a meter's name that `new_names` replaces."""
        return self._renamed(new_names) == other._rows

    def has_the_figures_of(self, other: "Transcript", new_names: Mapping[str, str]) -> bool:
        """Whether the two have the same headings, volumes, run times and counters, whatever their remarks."""
        return list(_figures(self._renamed(new_names))) == list(_figures(other._rows))

    def readings(self, span: Span, zone: tzinfo) -> dict[int, list[Stretch]]:
        """By channel, the times of its readings: one for each end of the month, and one for each day's new counter.

        A reading that is nearer to the month's end will do as well. If the zone has been corrected since, the readings
        may have moved by as much.
        """
        found: dict[int, list[Stretch]] = defaultdict(list)
        channel = shift = 0
        edges = dict(zip(("report.at_start", "report.at_end"), span.instants(zone), strict=True))
        for label, first, second, *_ in (row for row in self._rows if len(row) > 2):
            if _is(label, "report.channel") and (number := re.match(r"[0-9]{1,3}", first)):
                channel = int(number[0])
            elif _is(label, "report.period"):
                offset = span.first.replace(tzinfo=zone).utcoffset() or timedelta()
                shift = abs(_offset_in(first) - int(offset.total_seconds()))
            elif (day := _parsed(label, "format.date")) and second not in (first, _UNKNOWN):
                start = to_instant(day, zone)
                found[channel].append(Stretch(start - shift, start + DAY + HOUR + shift))
            for key, edge in edges.items():
                if _is(label, key) and (time := _parsed(first, "format.time")):
                    earlier, later = sorted((edge, to_instant(time, zone)))
                    found[channel].append(Stretch(earlier - HOUR - shift, later + HOUR + shift))
        return found

    def _renamed(self, new_names: Mapping[str, str]) -> list[list[str]]:
        return [
            [label, *(new_names.get(cell, cell) if _is(label, "report.meter") else cell for cell in cells)]
            for label, *cells in self._rows
        ]


class Filed:
    """The files of one month under one id, whether they exist or not."""

    def __init__(self, folder: Path, meter_id: str, span: Span) -> None:
        self.meter_id = meter_id
        self._csv = folder / f"{meter_id}-{span}.csv"
        self.paths = [self._csv.with_suffix(suffix) for suffix in forms.MODULES]

    def exists(self) -> bool:
        return any(path.exists() for path in self.paths)

    def missing(self) -> list[Path]:
        return [path for path in self.paths if not path.exists()]

    def transcript(self) -> Transcript:
        return Transcript(_content(self._csv))

    def keep(self, now: datetime) -> None:
        """Copy the files to names with the time at which they were made. After a kill, this goes on where it was."""
        content = _content(self._csv)
        names = self._dated_names(Transcript(content).made or now)
        kept = next(name for name in names if _is_free(name) or (content and _content(name) == content))
        for path in (self._csv, *self.paths):  # The CSV goes first, as it tells whose copies those are.
            if path.exists() and not (copy := kept.with_suffix(path.suffix)).exists():
                with replacing(copy) as file:
                    file.write(path.read_bytes())

    def _dated_names(self, made: datetime) -> Iterator[Path]:
        for number in count(1):
            yield self._csv.with_suffix(f".{made:%Y-%m-%d_%H%M}{f'-{number}' if number > 1 else ''}.csv")


def _figures(rows: Iterable[list[str]]) -> Iterator[list[str]]:
    """Yield a sheet's heading, each day's volume and run time, and the counters at its ends."""
    for row in rows:
        if _parsed(row[0], "format.date"):
            yield row[3:5]
        elif any(_is(row[0], f"report.{key}") for key in _LABELLED):
            yield row


def _is_free(name: Path) -> bool:
    return not any(name.with_suffix(suffix).exists() for suffix in forms.MODULES)


def _content(path: Path) -> bytes:
    return path.read_bytes() if path.exists() else b""


def _is(cell: str, key: str) -> bool:
    """Whether a cell is that text of the catalogue, in any language."""
    return any(cell == say(key) for say in _LANGUAGES)


def _parsed(cell: str, format_key: str) -> datetime | None:
    for say in _LANGUAGES:
        with contextlib.suppress(ValueError):
            stamp = datetime.strptime(cell, say(format_key))
            return stamp if stamp.year in _YEARS else None
    return None


def _time_made(cell: str) -> datetime | None:
    """The time in a report's footer. None for any other cell."""
    for say in _LANGUAGES:
        if footer := re.fullmatch(say("report.made", time="(.+)", program=rf"{NAME} \S+"), cell):
            return _parsed(footer[1], "format.time")
    return None


def _offset_in(period: str) -> int:
    """The seconds by which the zone that a heading names is ahead of UTC."""
    if (offset := _OFFSET.search(period)) is None:
        return 0
    sign, hours, minutes = offset.groups()
    return int(f"{sign}{int(hours) * HOUR + int(minutes) * 60}")
