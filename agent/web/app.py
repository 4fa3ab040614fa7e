"""The site's routes, as a WSGI application. Flask would take the agent past its 60 MB.

A request passes `BasicAuth`, waits in the `RenderQueue`, and is answered from memory and the ledger alone.
"""

import base64
import hashlib
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from functools import partial
from http import HTTPStatus
from pathlib import Path
from wsgiref.types import StartResponse, WSGIEnvironment

from agent import NAME, __version__
from agent.clock import Clock
from agent.errors import BadRequest
from agent.history.statement import Quality
from agent.history.store.database import LedgerUnavailable
from agent.language import Language, Text, capitalised, cause_of
from agent.meters.info import MeterInfo
from agent.periods import Period, to_stamp
from agent.polling.meter import Meter
from agent.reports import forms
from agent.reports.evidence import Evidence, channels_of
from agent.reports.page import Page, made_on, page_of
from agent.reports.sheet import NothingKnown, Sheet
from agent.reports.span import Span, parse_day, parse_month
from agent.settings import WebSettings
from agent.util.strict_json import encode
from agent.util.templating import templates_in
from agent.util.tuning import release_memory
from agent.web.auth import Access, BasicAuth
from agent.web.history_view import HistoryView, Window
from agent.web.http import HttpRequest, HttpResponse
from agent.web.plant_view import PlantView

_HERE = Path(__file__).parent
_RETRY_LATER = {"Retry-After": "10"}
_CHALLENGE = {"WWW-Authenticate": f'Basic realm="{NAME}", charset="UTF-8"'}
_MOST_DAYS = {Period.DAY: 92, Period.HOUR: 7}  # in a report, for memory's sake. The command line takes more.
_LONGEST_WAIT = 5.0  # seconds in the queue
_WORTH_A_COLLECTION = 0.02  # seconds of work on one page


class App:
    """The WSGI application. An unexpected error spoils only its own page, and is one of the agent's troubles."""

    def __init__(self, view: PlantView, settings: WebSettings) -> None:
        self._view = view
        self._clock = view.plant.clock
        self._say = Language(view.plant.settings.language)
        self._auth = BasicAuth(settings.password.get_secret_value() if settings.password else None, self._clock)
        self._render_queue = RenderQueue(self._clock)
        self._templates = templates_in(_HERE / "templates")
        self._templates.globals |= {
            "say": self._say,
            "capitalised": capitalised,
            "program": NAME,
            "version": __version__,
        }
        files = (_HERE / "static").iterdir()
        self._static = {path.name: HttpResponse(path.read_bytes(), path.suffix) for path in files}

    def __call__(self, environ: WSGIEnvironment, start_response: StartResponse) -> list[bytes]:
        request = HttpRequest.of(environ)
        return self._respond(request).send(request, start_response)

    def _respond(self, request: HttpRequest) -> HttpResponse:
        match self._auth.check(request.address, request.host, request.password):
            case Access.FOREIGN_HOST:
                return self._refusal(HTTPStatus.FORBIDDEN, "web.foreign_host", {})
            case Access.UNAUTHORIZED:
                return self._refusal(HTTPStatus.UNAUTHORIZED, "web.password", _CHALLENGE)
            case Access.TOO_MANY_ATTEMPTS:
                return self._refusal(HTTPStatus.TOO_MANY_REQUESTS, "web.busy", _RETRY_LATER)
        if request.method not in ("GET", "HEAD"):
            return self._refusal(HTTPStatus.METHOD_NOT_ALLOWED, "web.read_only", {"Allow": "GET, HEAD"})
        match request.path:
            case ["static", name] if name in self._static:
                return self._static[name]
        response = self._render_queue.render(partial(self._route_or_explain, request))
        return response or self._refusal(HTTPStatus.SERVICE_UNAVAILABLE, "web.busy", _RETRY_LATER)

    def _route_or_explain(self, request: HttpRequest) -> HttpResponse:
        """Make the page that is asked for, or one that says why that is not possible."""
        with self._view.troubles.boundary(f"page /{'/'.join(request.path)}"):
            try:
                return self._route(request)
            except BadRequest as mistake:
                return self._error_page(request, HTTPStatus.BAD_REQUEST, cause_of(mistake))
            except NothingKnown:
                return self._error_page(request, HTTPStatus.NOT_FOUND, Text("web.nothing_known"))
            except LedgerUnavailable:
                return self._error_page(request, HTTPStatus.SERVICE_UNAVAILABLE, Text("web.no_ledger"))
        return self._error_page(request, HTTPStatus.INTERNAL_SERVER_ERROR, Text("web.bug"))

    def _route(self, request: HttpRequest) -> HttpResponse:
        meters = self._view.plant.meters
        match request.path:
            case [""]:
                return self._front_page(request)
            case ["meters", name] if name in meters:
                return self._meter_page(request, meters[name])
            case ["meters", name, "report.xlsx" | "report.html" | "report.csv" as file] if name in meters:
                return self._report(request, meters[name].info, Path(file).suffix)
            case ["api", "meters"]:
                return HttpResponse(encode({meter.id: self._view.state(meter) for meter in meters.values()}), ".json")
        return self._error_page(request, HTTPStatus.NOT_FOUND, Text("web.no_such_page"))

    def _front_page(self, request: HttpRequest) -> HttpResponse:
        view = self._view
        cards = [view.card(meter) for meter in view.plant.meters.values()]
        organisation = view.plant.settings.reports.organisation
        return self._html(request, "overview.html", cards=cards, parts=view.parts(), organisation=organisation)

    def _meter_page(self, request: HttpRequest, meter: Meter) -> HttpResponse:
        view, now = self._view, self._clock.now()
        window = Window.asked(request.query, to_stamp(now, meter.info.zone))
        history = HistoryView(view.books, meter.info, view.histories[meter.id], window, now)
        return self._html(request, "meter.html", card=view.card(meter), history=history, facts=view.nameplate(meter))

    def _report(self, request: HttpRequest, meter: MeterInfo, suffix: str) -> HttpResponse:
        """Make a report from the ledger alone. The printable form opens in the browser, and the others are saved."""
        now = to_stamp(self._clock.now(), meter.zone)
        span = _asked_span(request.query, now)
        content = forms.render(suffix, self._report_pages(meter, span), made_on(meter.language, now))
        if suffix == ".html":
            return HttpResponse(content, suffix, policy=_allowing_its_style(content))
        name = f"{meter.id}-{span}{suffix}".replace(" ", "_")
        return HttpResponse(content, suffix, headers={"Content-Disposition": f'attachment; filename="{name}"'})

    def _report_pages(self, meter: MeterInfo, span: Span) -> list[Page]:
        """Make the page of each channel that has history in the span, or is about to get some."""
        view, status, now = self._view, self._view.histories[meter.id], self._clock.now()
        if status.until is None:  # The books may still be those of another weight or zone.
            raise NothingKnown
        pages = []
        for channel in channels_of(view.books, meter, span):
            evidence = Evidence.read(view.books, meter, span, [channel], now, as_stored=True, status=status)
            sheet = Sheet(evidence, channel)
            if evidence.has_begun or sheet.quality is Quality.FETCHING:
                pages.append(page_of(sheet, view.plant.settings))
            del evidence, sheet  # Only one channel's hours are in memory at a time.
        if not pages:
            raise NothingKnown
        return pages

    def _refusal(self, status: HTTPStatus, key: str, headers: dict[str, str]) -> HttpResponse:
        """Refuse in plain text, which costs no turn in the queue."""
        return HttpResponse(capitalised(self._say(key)).encode(), ".txt", status, headers)

    def _error_page(self, request: HttpRequest, status: HTTPStatus, message: str) -> HttpResponse:
        return self._html(request, "failure.html", status, message=capitalised(self._say.show(message)))

    def _html(
        self, request: HttpRequest, template: str, status: HTTPStatus = HTTPStatus.OK, **values: object
    ) -> HttpResponse:
        """Render a template. Its links are relative to `root`, so that a proxy may put a prefix before them."""
        depth = len(request.path) - 1
        root = "../" * depth if depth > 0 else "./"
        return HttpResponse(self._templates.get_template(template).render(values, root=root).encode(), ".html", status)


def _asked_span(query: Mapping[str, str], now: datetime) -> Span:
    period = query.get("period", Period.DAY)
    if period not in _MOST_DAYS:
        raise BadRequest(Text("range.period"))
    first, last = (parse_day(query[key]) if key in query else None for key in ("from", "to"))
    month = parse_month(query["month"]) if "month" in query else None
    span = Span.asked(month, first, last, Period(period), now)
    if (span.after - span.first).days > _MOST_DAYS[span.period]:
        raise BadRequest(Text("range.too_long", days=_MOST_DAYS[span.period]))
    return span


def _allowing_its_style(html: bytes) -> str:
    """Make the content security policy that allows a document's one inline style sheet, by its hash."""
    _, _, rest = html.partition(b"<style>")
    style, _, _ = rest.partition(b"</style>")
    return f"style-src 'sha256-{base64.b64encode(hashlib.sha256(style).digest()).decode()}'"


class RenderQueue:
    """Makes one page at a time, and always in the same thread, since each thread keeps memory of its own."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._thread = ThreadPoolExecutor(1, "pages")
        self._last_done_at = self._last_took = 0.0

    def render(self, make_page: Callable[[], HttpResponse]) -> HttpResponse | None:
        """Wait for a turn, and make the page. Return None if the wait was too long."""
        return self._thread.submit(self._take_turn, make_page, self._clock.monotonic()).result()

    def _take_turn(self, make_page: Callable[[], HttpResponse], asked_at: float) -> HttpResponse | None:
        if self._clock.monotonic() > asked_at + _LONGEST_WAIT:
            return None
        if asked_at < self._last_done_at:  # While there is a queue, the polls get the processor for half the time.
            self._clock.sleep(self._last_took)
        started = self._clock.monotonic()
        response = make_page()
        self._last_done_at = self._clock.monotonic()
        self._last_took = self._last_done_at - started
        if self._last_took > _WORTH_A_COLLECTION:
            release_memory()
        return response
