"""The routes, as a WSGI application. Flask would take the agent past its 60 MB.

A report from the ledger alone, as a response.

Makes one page at a time.
"""

import base64
import hashlib
import logging
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from http import HTTPStatus
from pathlib import Path
from wsgiref.types import StartResponse, WSGIEnvironment

from agent import NAME, __version__
from agent.errors import BadRequest
from agent.history.store.database import LedgerUnavailable
from agent.language import Language, Text, capitalised, cause_of
from agent.periods import Period, to_stamp
from agent.polling.meter import Meter
from agent.reports import forms
from agent.reports.evidence import Evidence
from agent.reports.page import Page, made_on, page_of
from agent.reports.sheet import NothingKnown, Sheet
from agent.reports.span import Span, parse_day, parse_month
from agent.settings import WebSettings
from agent.util.log_once import LogOnce
from agent.util.strict_json import encode
from agent.util.templating import templates_in
from agent.util.tuning import release_memory
from agent.web.auth import Access, BasicAuth
from agent.web.history_view import HistoryView, Window
from agent.web.http import HttpRequest, HttpResponse
from agent.web.plant_view import PlantView

log = logging.getLogger(__name__)


_HERE = Path(__file__).parent
_REFUSALS = {
    Access.FOREIGN_HOST: (HTTPStatus.FORBIDDEN, "web.foreign_host", {}),
    Access.WHO_IS_IT: (
        HTTPStatus.UNAUTHORIZED,
        "web.password",
        {"WWW-Authenticate": f'Basic realm="{NAME}", charset="UTF-8"'},
    ),
    Access.TOO_MANY: (HTTPStatus.TOO_MANY_REQUESTS, "web.busy", {"Retry-After": "10"}),
}

_MOST_DAYS = {Period.DAY: 92, Period.HOUR: 7}  # for memory's sake. The command line takes more

_LONGEST_WAIT = 5.0
_WORTH_A_COLLECTION = 0.02  # seconds of work


class App:
    def __init__(self, view: PlantView, settings: WebSettings) -> None:
        self._view = view
        self._say = Language(view.plant.settings.language)
        self._auth = BasicAuth(settings.password.get_secret_value() if settings.password else None)
        self._templates = templates_in(_HERE / "templates")
        self._templates.globals |= {
            "say": self._say,
            "capitalised": capitalised,
            "program": NAME,
            "version": __version__,
        }
        self._files = {path.name: HttpResponse(path.read_bytes(), path.suffix) for path in (_HERE / "static").iterdir()}
        self._bug_log = LogOnce(log)
        self._render_queue = RenderQueue()

    def __call__(self, environ: WSGIEnvironment, start_response: StartResponse) -> list[bytes]:
        request = HttpRequest.of(environ)
        return self._respond(request).send(request, start_response)

    def _respond(self, request: HttpRequest) -> HttpResponse:
        if (verdict := self._auth.judge(request.address, request.host, request.password)) in _REFUSALS:
            return self._refusal(*_REFUSALS[verdict])
        if request.method not in ("GET", "HEAD"):
            return self._refusal(HTTPStatus.METHOD_NOT_ALLOWED, "web.read_only", {"Allow": "GET, HEAD"})
        match request.path:
            case ["static", name] if name in self._files:
                return self._files[name]
        response = self._render_queue.make(partial(self._route_or_explain, request))
        return response or self._refusal(HTTPStatus.SERVICE_UNAVAILABLE, "web.busy", {"Retry-After": "10"})

    def _route_or_explain(self, request: HttpRequest) -> HttpResponse:
        try:
            return self._route(request)
        except BadRequest as mistake:
            return self._failure(request, HTTPStatus.BAD_REQUEST, cause_of(mistake))
        except NothingKnown:
            return self._failure(request, HTTPStatus.NOT_FOUND, Text("web.nothing_known"))
        except LedgerUnavailable:
            return self._failure(request, HTTPStatus.SERVICE_UNAVAILABLE, Text("web.no_ledger"))
        except Exception as error:
            self._bug_log.report_bug("a request for the page failed unexpectedly", error)
            return self._failure(request, HTTPStatus.INTERNAL_SERVER_ERROR, Text("web.bug"))

    def _route(self, request: HttpRequest) -> HttpResponse:
        view, meters = self._view, self._view.plant.meters
        match request.path:
            case [""]:
                cards, owner = [view.card(meter) for meter in meters.values()], view.plant.settings.reports.organisation
                return self._page(request, "overview.html", cards=cards, parts=view.parts(), organisation=owner)
            case ["meters", name] if meter := meters.get(name):
                now = meter.clock.now()
                window = Window.asked(request.query, to_stamp(now, meter.info.zone))
                history = HistoryView(view.books, meter.info, view.histories[name], window, now)
                return self._page(
                    request, "meter.html", card=view.card(meter), history=history, nameplate=view.nameplate(meter)
                )
            case ["meters", name, "report.xlsx" | "report.html" | "report.csv" as file] if meter := meters.get(name):
                return download(view, meter, file.removeprefix("report"), request.query)
            case ["api", "meters"]:
                return HttpResponse(encode({meter.id: view.state(meter) for meter in meters.values()}), ".json")
        return self._failure(request, HTTPStatus.NOT_FOUND, Text("web.no_such_page"))

    def _refusal(self, status: HTTPStatus, key: str, headers: dict[str, str]) -> HttpResponse:
        return HttpResponse(capitalised(self._say(key)).encode(), ".txt", status, headers)

    def _failure(self, request: HttpRequest, status: HTTPStatus, message: str) -> HttpResponse:
        return self._page(request, "failure.html", status, message=capitalised(self._say.show(message)))

    def _page(
        self, request: HttpRequest, template: str, status: HTTPStatus = HTTPStatus.OK, **values: object
    ) -> HttpResponse:
        """Links are relative, so that a proxy may put a prefix before them."""
        root = "../" * (len(request.path) - 1) or "./"
        return HttpResponse(self._templates.get_template(template).render(values, root=root).encode(), ".html", status)


def download(view: PlantView, meter: Meter, ending: str, query: Mapping[str, str]) -> HttpResponse:
    span = _span(query, meter)
    channels = meter.driver.channels if view.histories[meter.id].until is not None else ()
    pages = [_page(view, meter, span, channel) for channel in channels]  # one channel's hours at a time in memory
    if not any(has_begun for _, has_begun in pages):
        raise NothingKnown
    made = made_on(meter.info.language, to_stamp(meter.clock.now(), meter.info.zone))
    content, name = (
        forms.render(ending, [page for page, _ in pages], made),
        f"{meter.id}-{span}{ending}".replace(" ", "_"),
    )
    if ending != ".html":
        return HttpResponse(content, ending, headers={"Content-Disposition": f'attachment; filename="{name}"'})
    style = content.partition(b"<style>")[2].partition(b"</style>")[0]
    return HttpResponse(
        content, ending, allowed=f"style-src 'sha256-{base64.b64encode(hashlib.sha256(style).digest()).decode()}'"
    )


def _page(view: PlantView, meter: Meter, span: Span, channel: int) -> tuple[Page, bool]:
    evidence = Evidence.read(view.books, meter.info, span, [channel], meter.clock.now(), as_stored=True)
    return page_of(Sheet(evidence, channel), view.plant.settings), evidence.has_begun


def _span(query: Mapping[str, str], meter: Meter) -> Span:
    if (period := query.get("period", Period.DAY)) not in _MOST_DAYS:
        raise BadRequest(Text("range.period"))
    first, last = (parse_day(query[key]) if key in query else None for key in ("from", "to"))
    month = parse_month(query["month"]) if "month" in query else None
    span = Span.asked(month, first, last, Period(period), to_stamp(meter.clock.now(), meter.info.zone))
    if (span.after - span.first).days > _MOST_DAYS[span.period]:
        raise BadRequest(Text("range.too_long", days=_MOST_DAYS[span.period]))
    return span


class RenderQueue:
    """It has one thread, as each thread that makes pages keeps memory of its own."""

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "pages")
        self._done_at = self._took = 0.0

    def make(self, page: Callable[[], HttpResponse]) -> HttpResponse | None:
        """None if it would have to wait too long."""
        return self._thread.submit(self._make, page, time.monotonic()).result()

    def _make(self, page: Callable[[], HttpResponse], asked_at: float) -> HttpResponse | None:
        if time.monotonic() > asked_at + _LONGEST_WAIT:
            return None
        if asked_at < self._done_at:  # there is a queue, and polls are to have the processor for half the time
            time.sleep(self._took)
        started = time.monotonic()
        response = page()
        self._done_at = time.monotonic()
        self._took = self._done_at - started
        if self._took > _WORTH_A_COLLECTION:
            release_memory()
        return response
