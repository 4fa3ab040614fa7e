"""One meter's month as files under `state_dir`, and as the payload that announces them."""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from datetime import datetime
from itertools import takewhile
from pathlib import Path
from typing import Self

from agent.errors import BadRequest
from agent.history.rules.steps import Cause
from agent.history.statement import Quality
from agent.history.store.books import Books
from agent.history.store.ledger import Key
from agent.meters.info import MeterInfo
from agent.periods import HOUR, to_iso, to_stamp
from agent.reports import forms
from agent.reports.evidence import Evidence, channels_of
from agent.reports.filed import Filed, Stretch, Transcript
from agent.reports.forms import terminal
from agent.reports.page import made_on, page_of
from agent.reports.sheet import NothingKnown, Sheet, sheets_of
from agent.reports.span import Span
from agent.settings import Settings
from agent.util.files import replacing


class MonthFiles:
    """A finished month's report in every form, as the books give it now. Nothing is rendered until it is asked for."""

    def __init__(self, settings: Settings, sheets: list[Sheet]) -> None:
        self._state_dir = settings.state_dir
        self._sheets = sheets
        self._pages = [page_of(sheet, settings) for sheet in sheets]
        evidence = sheets[0].evidence
        self._meter, self._span = evidence.meter, evidence.span
        self._now = to_stamp(evidence.now, self._meter.zone)
        ids = filter(None, (self._meter.id, self._meter.settings.former_id))
        self._own, *former = (Filed(settings.state_path("reports"), meter_id, self._span) for meter_id in ids)
        # The month's present files are those under the meter's former id, until it has some under its own.
        self.filed = next((filed for filed in (self._own, *former) if filed.exists()), self._own)

    @classmethod
    def of(cls, books: Books, settings: Settings, meter: MeterInfo, month: datetime, now: float) -> Self | None:
        """Read a month from the books. Return None unless it is over, and something is known of it."""
        span = Span.of_month(month)
        try:
            sheets = sheets_of(Evidence.read(books, meter, span, channels_of(books, meter, span), now))
        except (NothingKnown, BadRequest):
            return None
        return cls(settings, sheets) if sheets[0].is_over else None

    def content(self) -> str:
        """All that the files say as plain text, without the time at which they were made."""
        return terminal.render(self._pages, "")

    def says_the_same(self, *, in_any_words: bool) -> bool:
        """Whether the files on the disk say what new ones would. A new id that stands for a name is no news.

        `in_any_words` is for an earlier agent's files, which knew nothing of notes or of water that is in doubt.
        """
        meter = self._meter
        new_names = {meter.settings.former_id: meter.id} if meter.settings.former_id and meter.name == meter.id else {}
        filed, new = self.filed.transcript(), Transcript(self._render(".csv"))
        if in_any_words and not any(map(_has_notes_or_doubts, self._sheets)):
            return filed.has_the_figures_of(new, new_names)
        return filed.says_the_same_as(new, new_names)

    def knows_less(self, books: Books) -> bool:
        """Whether the books lack a reading that the files on the disk show."""
        channels = {sheet.channel for sheet in self._sheets}
        return not all(
            channel in channels and _has_readings(books, (self._meter.id, channel), stretches)
            for channel, stretches in self.filed.transcript().readings(self._span, self._meter.zone).items()
        )

    def keep_earlier(self) -> None:
        """Copy the files that `write` would replace to dated names."""
        self._own.keep(self._now)

    def write(self) -> None:
        self._write(self._own.paths)
        self.filed = self._own

    def write_missing(self) -> None:
        self._write(self.filed.missing())

    def payload(self) -> dict[str, object]:
        """Make the payload of the meter's report topic."""
        start, end = (to_iso(instant, self._meter.zone) for instant in self._span.instants(self._meter.zone))
        channels = [_figures(sheet) for sheet in self._sheets]
        return {
            "month": str(self._span),
            "from": start,
            "to": end,
            "channels": channels,
            "files": [str(path.relative_to(self._state_dir)) for path in self.filed.paths],
        }

    def _render(self, suffix: str) -> bytes:
        return forms.render(suffix, self._pages, made_on(self._meter.language, self._now))

    def _write(self, paths: Iterable[Path]) -> None:
        for path in paths:
            path.parent.mkdir(exist_ok=True)
            with replacing(path) as file:
                file.write(self._render(path.suffix))


def _has_notes_or_doubts(sheet: Sheet) -> bool:
    return bool(sheet.notes) or any(caveat.cause is Cause.ELSEWHERE for caveat in sheet.statement.total.caveats)


def _has_readings(books: Books, key: Key, stretches: Sequence[Stretch]) -> bool:
    """Whether a channel was read within each stretch. An hour that only a note tells of has no reading of its own."""
    after, before = min(own.after for own in stretches), max(own.before for own in stretches)
    bookings = takewhile(lambda booking: booking.end <= before + HOUR, books.bookings(key, after - HOUR))
    times = sorted(booking.read_at for booking in bookings if booking.counts is not None or booking.is_level)
    return all(bisect_right(times, own.after) < bisect_right(times, own.before - 1) for own in stretches)


def _figures(sheet: Sheet) -> dict[str, object]:
    figures: dict[str, object] = {"channel": sheet.channel}
    for side, booking in (("opening", sheet.opening), ("closing", sheet.closing)):
        figures[side] = sheet.counter(booking)
        figures[f"{side}_time"] = to_iso(booking.read_at, sheet.meter.zone) if booking else None
    figures |= {
        "volume": sheet.volume,
        "adjustment": sheet.adjustment,
        "run_time": sheet.run_time,
        "downtime": sheet.downtime,
        "unknown_time": sheet.unknown_hours,
    }
    if sheet.quality is not Quality.WHOLE:
        figures["quality"] = sheet.quality.value
    if sheet.calculated is not None:
        figures["calculated"] = sheet.calculated
    return figures
