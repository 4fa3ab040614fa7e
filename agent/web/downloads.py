"""A report from the ledger alone, as a response."""

import base64
import hashlib
from collections.abc import Mapping

from flask import Response

from agent.errors import BadRequest
from agent.language.text import Text
from agent.periods import Period, to_stamp
from agent.polling.meter import Meter
from agent.reports import forms
from agent.reports.evidence import Evidence
from agent.reports.page import made_on, page_of
from agent.reports.sheet import NothingKnown, Sheet
from agent.reports.span import Span, parse_day, parse_month
from agent.web.plant_view import PlantView

_MOST_DAYS = {Period.DAY: 366, Period.HOUR: 31}
_TYPES = {
    ".xlsx": "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
    ".html": "text/html",
    ".csv": "text/csv",
}


def download(view: PlantView, meter: Meter, ending: str, query: Mapping[str, str]) -> Response:
    span, pages, is_known = _span(query, meter), [], False
    for channel in meter.driver.channels if meter.history_until is not None else ():  # one at a time in memory
        sheet = Sheet(Evidence.read(view.books, meter, span, [channel], as_stored=True), channel)
        is_known |= sheet.evidence.has_begun
        pages.append(page_of(sheet, view.plant.settings))
    if not is_known:
        raise NothingKnown
    content = forms.render(ending, pages, made_on(meter.language, to_stamp(meter.clock.now(), meter.zone)))
    response = Response(content, mimetype=_TYPES[ending])
    name = f"{meter.id}-{span}{ending}".replace(" to ", "_")
    response.headers["Content-Disposition"] = f'{"inline" if ending == ".html" else "attachment"}; filename="{name}"'
    if ending == ".html":
        style = content.partition(b"<style>")[2].partition(b"</style>")[0]
        digest = base64.b64encode(hashlib.sha256(style).digest()).decode()
        response.headers["Content-Security-Policy"] = f"style-src 'sha256-{digest}'"
    return response


def _span(query: Mapping[str, str], meter: Meter) -> Span:
    if (period := query.get("period", Period.DAY)) not in _MOST_DAYS:
        raise BadRequest(Text("range.period"))
    first, last = (parse_day(query[key]) if key in query else None for key in ("from", "to"))
    month = parse_month(query["month"]) if "month" in query else None
    span = Span.asked(month, first, last, Period(period), to_stamp(meter.clock.now(), meter.zone))
    if (span.after - span.first).days > _MOST_DAYS[span.period]:
        raise BadRequest(Text("range.too_long", days=_MOST_DAYS[span.period]))
    return span
