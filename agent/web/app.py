"""The routes, as a WSGI application. Flask would take the agent past its 60 MB."""

import logging
from functools import partial
from http import HTTPStatus
from pathlib import Path
from wsgiref.types import StartResponse, WSGIEnvironment

from agent import NAME, __version__
from agent.config.schema import WebSettings
from agent.errors import BadRequest
from agent.history.database import LedgerUnavailable
from agent.language.text import Language, Text, capitalised, cause_of
from agent.reports.sheet import NothingKnown
from agent.strict_json import encode
from agent.templating import templates_in
from agent.web.clerk import Clerk
from agent.web.doorman import Doorman, Verdict
from agent.web.downloads import download
from agent.web.history_view import HistoryView
from agent.web.messages import Request, Response
from agent.web.plant_view import PlantView
from agent.web.window import Window

log = logging.getLogger(__name__)

_HERE = Path(__file__).parent
_REFUSALS = {
    Verdict.FOREIGN_HOST: (HTTPStatus.FORBIDDEN, "web.foreign_host", {}),
    Verdict.WHO_IS_IT: (
        HTTPStatus.UNAUTHORIZED,
        "web.password",
        {"WWW-Authenticate": f'Basic realm="{NAME}", charset="UTF-8"'},
    ),
    Verdict.TOO_MANY: (HTTPStatus.TOO_MANY_REQUESTS, "web.busy", {"Retry-After": "10"}),
}


class App:
    def __init__(self, view: PlantView, settings: WebSettings) -> None:
        self._view = view
        self._say = Language(view.plant.settings.language)
        self._doorman = Doorman(settings.password.get_secret_value() if settings.password else None)
        self._templates = templates_in(_HERE / "templates")
        self._templates.globals |= {
            "say": self._say,
            "capitalised": capitalised,
            "program": NAME,
            "version": __version__,
        }
        self._files = {path.name: Response(path.read_bytes(), path.suffix) for path in (_HERE / "static").iterdir()}
        self._clerk = Clerk()

    def __call__(self, environ: WSGIEnvironment, start_response: StartResponse) -> list[bytes]:
        request = Request.of(environ)
        return self._respond(request).send(request, start_response)

    def _respond(self, request: Request) -> Response:
        if (verdict := self._doorman.judge(request.address, request.host, request.password)) in _REFUSALS:
            return self._refusal(*_REFUSALS[verdict])
        if request.method not in ("GET", "HEAD"):
            return self._refusal(HTTPStatus.METHOD_NOT_ALLOWED, "web.read_only", {"Allow": "GET, HEAD"})
        match request.path:
            case ["static", name] if name in self._files:
                return self._files[name]
        response = self._clerk.make(partial(self._route_or_explain, request))
        return response or self._refusal(HTTPStatus.SERVICE_UNAVAILABLE, "web.busy", {"Retry-After": "10"})

    def _route_or_explain(self, request: Request) -> Response:
        try:
            return self._route(request)
        except BadRequest as mistake:
            return self._failure(request, HTTPStatus.BAD_REQUEST, cause_of(mistake))
        except NothingKnown:
            return self._failure(request, HTTPStatus.NOT_FOUND, Text("web.nothing_known"))
        except LedgerUnavailable:
            return self._failure(request, HTTPStatus.SERVICE_UNAVAILABLE, Text("web.no_ledger"))
        except Exception:
            log.exception("a request for the page failed unexpectedly")
            return self._failure(request, HTTPStatus.INTERNAL_SERVER_ERROR, Text("web.bug"))

    def _route(self, request: Request) -> Response:
        view, meters = self._view, self._view.plant.meters
        match request.path:
            case [""]:
                cards, owner = [view.card(meter) for meter in meters.values()], view.plant.settings.reports.organisation
                return self._page(request, "overview.html", cards=cards, parts=view.parts(), organisation=owner)
            case ["meters", name] if meter := meters.get(name):
                history = HistoryView(view.books, meter, Window.asked(request.query, meter))
                return self._page(
                    request, "meter.html", card=view.card(meter), history=history, nameplate=view.nameplate(meter)
                )
            case ["meters", name, "report.xlsx" | "report.html" | "report.csv" as file] if meter := meters.get(name):
                return download(view, meter, file.removeprefix("report"), request.query)
            case ["api", "meters"]:
                return Response(encode({meter.id: view.state(meter) for meter in meters.values()}), ".json")
        return self._failure(request, HTTPStatus.NOT_FOUND, Text("web.no_such_page"))

    def _refusal(self, status: HTTPStatus, key: str, headers: dict[str, str]) -> Response:
        return Response(capitalised(self._say(key)).encode(), ".txt", status, headers)

    def _failure(self, request: Request, status: HTTPStatus, message: str) -> Response:
        return self._page(request, "failure.html", status, message=capitalised(self._say.show(message)))

    def _page(self, request: Request, template: str, status: HTTPStatus = HTTPStatus.OK, **values: object) -> Response:
        """Links are relative, so that a proxy may put a prefix before them."""
        root = "../" * (len(request.path) - 1) or "./"
        return Response(self._templates.get_template(template).render(values, root=root).encode(), ".html", status)
