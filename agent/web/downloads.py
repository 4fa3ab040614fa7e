"""A report from the ledger alone, as a response."""

import base64
import hashlib
from collections.abc import Mapping

from agent.errors import BadRequest
from agent.language.text import Text
from agent.periods import Period, to_stamp
from agent.polling.meter import Meter
from agent.reports import forms
from agent.reports.evidence import Evidence
from agent.reports.page import Page, made_on, page_of
from agent.reports.sheet import NothingKnown, Sheet
from agent.reports.span import Span, parse_day, parse_month
from agent.web.messages import Response
from agent.web.plant_view import PlantView

_MOST_DAYS = {Period.DAY: 92, Period.HOUR: 7}  # for memory's sake. The command line takes more


def download(view: PlantView, meter: Meter, ending: str, query: Mapping[str, str]) -> Response:
    span = _span(query, meter)
    channels = meter.driver.channels if meter.history_until is not None else ()
    pages = [_page(view, meter, span, channel) for channel in channels]  # one channel's hours at a time in memory
    if not any(has_begun for _, has_begun in pages):
        raise NothingKnown
    made = made_on(meter.language, to_stamp(meter.clock.now(), meter.zone))
    content, name = (
        forms.render(ending, [page for page, _ in pages], made),
        f"{meter.id}-{span}{ending}".replace(" ", "_"),
    )
    if ending != ".html":
        return Response(content, ending, headers={"Content-Disposition": f'attachment; filename="{name}"'})
    style = content.partition(b"<style>")[2].partition(b"</style>")[0]
    return Response(
        content, ending, allowed=f"style-src 'sha256-{base64.b64encode(hashlib.sha256(style).digest()).decode()}'"
    )


def _page(view: PlantView, meter: Meter, span: Span, channel: int) -> tuple[Page, bool]:
    evidence = Evidence.read(view.books, meter, span, [channel], as_stored=True)
    return page_of(Sheet(evidence, channel), view.plant.settings), evidence.has_begun


def _span(query: Mapping[str, str], meter: Meter) -> Span:
    if (period := query.get("period", Period.DAY)) not in _MOST_DAYS:
        raise BadRequest(Text("range.period"))
    first, last = (parse_day(query[key]) if key in query else None for key in ("from", "to"))
    month = parse_month(query["month"]) if "month" in query else None
    span = Span.asked(month, first, last, Period(period), to_stamp(meter.clock.now(), meter.zone))
    if (span.after - span.first).days > _MOST_DAYS[span.period]:
        raise BadRequest(Text("range.too_long", days=_MOST_DAYS[span.period]))
    return span
