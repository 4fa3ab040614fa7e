"""One meter's month as files under `state_dir`, and as the payload that announces them."""

from datetime import datetime
from pathlib import Path
from typing import Self

from agent.errors import BadRequest
from agent.history.store.books import Books
from agent.meters.info import MeterInfo
from agent.periods import to_iso, to_stamp
from agent.reports import forms
from agent.reports.evidence import Evidence
from agent.reports.forms import terminal
from agent.reports.page import made_on, page_of
from agent.reports.sheet import NothingKnown, Sheet, sheets_of
from agent.reports.span import Span
from agent.settings import Settings
from agent.util.files import replacing


class MonthFiles:
    """A finished month's report in every form. Nothing is rendered until it is asked for."""

    def __init__(self, settings: Settings, sheets: list[Sheet]) -> None:
        self._state_dir = settings.state_dir
        self._sheets = sheets
        self._pages = [page_of(sheet, settings) for sheet in sheets]
        self._meter, self._span = sheets[0].meter, sheets[0].evidence.span
        folder = Path(settings.state_path("reports").name)
        self._files = [folder / f"{self._meter.id}-{self._span}{suffix}" for suffix in forms.MODULES]

    @classmethod
    def of(cls, books: Books, settings: Settings, meter: MeterInfo, month: datetime, now: float) -> Self | None:
        """Read a month from the books. Return None unless it is over, and something is known of it."""
        try:
            sheets = sheets_of(Evidence.read(books, meter, Span.of_month(month), meter.channels, now))
        except (NothingKnown, BadRequest):
            return None
        return cls(settings, sheets) if sheets[0].is_over else None

    def content(self) -> str:
        """All that the files say as plain text, without the time at which they were made."""
        return terminal.render(self._pages, "")

    def is_on_disk(self) -> bool:
        return all((self._state_dir / name).exists() for name in self._files)

    def write(self) -> None:
        made = made_on(self._meter.language, to_stamp(self._sheets[0].evidence.now, self._meter.zone))
        for path in (self._state_dir / name for name in self._files):
            path.parent.mkdir(exist_ok=True)
            with replacing(path) as file:
                file.write(forms.render(path.suffix, self._pages, made))

    def payload(self) -> dict[str, object]:
        """Make the payload of the meter's report topic."""
        start, end = (to_iso(instant, self._meter.zone) for instant in self._span.instants(self._meter.zone))
        channels = [_figures(sheet) for sheet in self._sheets]
        return {
            "month": str(self._span),
            "from": start,
            "to": end,
            "channels": channels,
            "files": list(map(str, self._files)),
        }


def _figures(sheet: Sheet) -> dict[str, object]:
    figures: dict[str, object] = {"channel": sheet.channel}
    for side, booking in (("opening", sheet.opening), ("closing", sheet.closing)):
        figures[side] = sheet.counter(booking)
        figures[f"{side}_time"] = to_iso(booking.read_at, sheet.meter.zone) if booking else None
    return figures | {
        "volume": sheet.volume,
        "adjustment": sheet.adjustment,
        "run_time": sheet.run_time,
        "downtime": sheet.downtime,
        "unknown_time": sheet.unknown_hours,
    }
