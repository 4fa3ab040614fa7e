"""The routes, and what every response has in common."""

import logging
import threading
from typing import Any

from flask import Flask, Response, g, render_template, request
from werkzeug.exceptions import HTTPException, NotFound, ServiceUnavailable

from agent import NAME, __version__
from agent.config.schema import WebSettings
from agent.errors import BadRequest
from agent.history.database import LedgerUnavailable
from agent.language.text import Language, Text, capitalised, cause_of
from agent.polling.meter import Meter
from agent.reports.sheet import NothingKnown
from agent.strict_json import encode
from agent.web.doorman import Doorman, Verdict
from agent.web.downloads import download
from agent.web.history_view import HistoryView
from agent.web.plant_view import PlantView
from agent.web.window import Window

log = logging.getLogger(__name__)

_PATIENCE = 5.0
_POLICY = "default-src 'none'; img-src 'self' data:; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
_OWN_FILES = "style-src 'self'; script-src 'self'; connect-src 'self'"
_REFUSALS = {
    Verdict.FOREIGN_HOST: (403, "web.foreign_host", {}),
    Verdict.WHO_IS_IT: (401, "web.password", {"WWW-Authenticate": f'Basic realm="{NAME}", charset="UTF-8"'}),
    Verdict.TOO_MANY: (429, "web.busy", {"Retry-After": "10"}),
}


def make_app(view: PlantView, settings: WebSettings) -> Flask:
    app, say = Flask(__name__), Language(view.plant.settings.language)
    app.url_map.merge_slashes = False  # its redirect would lose a proxy's prefix
    app.jinja_env.trim_blocks = app.jinja_env.lstrip_blocks = True
    app.jinja_env.globals |= {"say": say, "capitalised": capitalised, "program": NAME, "version": __version__}
    _guard(app, Doorman(settings.password.get_secret_value() if settings.password else None), say)
    _explain_failures(app, say)

    def meter_named(meter_id: str) -> Meter:
        if meter_id not in view.plant.meters:
            raise NotFound
        return view.plant.meters[meter_id]

    @app.get("/")
    def overview() -> str:
        cards = [view.card(meter) for meter in view.plant.meters.values()]
        return _page(
            "overview.html", cards=cards, parts=view.parts(), organisation=view.plant.settings.reports.organisation
        )

    @app.get("/meters/<meter_id>")
    def one_meter(meter_id: str) -> str:
        meter = meter_named(meter_id)
        history = HistoryView(view.books, meter, Window.asked(request.args, meter))
        return _page("meter.html", card=view.card(meter), history=history, nameplate=view.nameplate(meter))

    @app.get("/meters/<meter_id>/report.<any(xlsx, html, csv):form>")
    def report(meter_id: str, form: str) -> Response:
        return download(view, meter_named(meter_id), f".{form}", request.args)

    @app.get("/api/meters")
    def states() -> Response:
        return Response(encode({m.id: view.state(m) for m in view.plant.meters.values()}), mimetype="application/json")

    return app


def _guard(app: Flask, doorman: Doorman, say: Language) -> None:
    one_at_a_time = threading.Lock()

    @app.before_request
    def admit() -> Response | None:
        password = request.authorization.get("password") if request.authorization else None
        verdict = doorman.judge(request.remote_addr or "", request.headers.get("Host", ""), password)
        if verdict in _REFUSALS:
            status, key, headers = _REFUSALS[verdict]
            return Response(say(key), status, headers, mimetype="text/plain")
        if request.endpoint not in (None, "static"):
            g.has_turn = one_at_a_time.acquire(timeout=_PATIENCE)
            if not g.has_turn:
                raise ServiceUnavailable
        return None

    @app.teardown_request
    def give_way(error: BaseException | None) -> None:
        if g.get("has_turn"):
            one_at_a_time.release()

    @app.after_request
    def harden(response: Response) -> Response:
        response.headers["Content-Security-Policy"] = (
            f"{_POLICY}; {response.headers.get('Content-Security-Policy', _OWN_FILES)}"
        )
        response.headers.update({"X-Content-Type-Options": "nosniff", "Referrer-Policy": "no-referrer"})
        response.headers.setdefault("Cache-Control", "no-store")
        return response


def _explain_failures(app: Flask, say: Language) -> None:
    @app.errorhandler(Exception)
    def explain(error: Exception) -> tuple[str, int]:
        match error:
            case BadRequest():
                status, message = 400, cause_of(error)
            case NothingKnown():
                status, message = 404, Text("web.nothing_known")
            case LedgerUnavailable():
                status, message = 503, Text("web.no_ledger")
            case ServiceUnavailable():
                status, message = 503, Text("web.busy")
            case HTTPException():
                status, message = error.code or 400, Text("web.no_such_page")
            case _:
                log.error("a request for the page failed unexpectedly", exc_info=error)
                status, message = 500, Text("web.bug")
        return _page("failure.html", message=capitalised(say.show(message))), status


def _page(template: str, **values: Any) -> str:
    """Links are relative, so that a proxy may put a prefix before them."""
    return render_template(template, root="../" * (request.path.count("/") - 1) or "./", **values)
