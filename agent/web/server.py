"""Serves the site on its port, within limits that keep visitors from costing a reading."""

import logging
import socket
import threading
from typing import Any

from waitress.server import create_server

from agent.settings import WebSettings
from agent.util.log_once import LogOnce
from agent.util.tuning import shield_polls_from_pages
from agent.web.app import App
from agent.web.auth import MOST_WAITING
from agent.web.plant_view import PlantView

log = logging.getLogger(__name__)

_RETRY = 10.0
_LIMITS: dict[str, Any] = {
    "threads": MOST_WAITING + 4,  # most only wait, as one page is made at a time
    "connection_limit": 200,
    "channel_timeout": 10,
    "cleanup_interval": 2,
    "max_request_header_size": 16_384,
    "max_request_body_size": 1024,
    "outbuf_overflow": 131_072,
    "asyncore_use_poll": True,
    "log_socket_errors": False,
}


def serve(view: PlantView, settings: WebSettings, stopping: threading.Event) -> None:
    logging.getLogger("waitress").setLevel(logging.ERROR)  # it would log each moment in which it is busy
    if (listener := _listen(settings, stopping)) is None:
        return
    server = create_server(App(view, settings), sockets=[listener], ident=None, **_LIMITS)
    shield_polls_from_pages()
    log.info("the page is at %s", settings.url)
    while not stopping.is_set():
        try:
            server.run()
        except Exception:  # it would end the agent
            log.exception("the page's server failed, and starts again")
        stopping.wait(_RETRY)


def _listen(settings: WebSettings, stopping: threading.Event) -> socket.socket | None:
    trouble, (host, port) = LogOnce(log), settings.listen
    while not stopping.is_set():
        try:
            family = socket.AF_INET6 if ":" in host else socket.AF_INET
            return socket.create_server((host, port), family=family, backlog=256, dualstack_ipv6=host == "::")
        except (OSError, ValueError) as error:
            reason = getattr(error, "strerror", None) or str(error)
            trouble.report(
                f"cannot serve the page on port {port} of {host}: {reason.partition(' (')[0]}. In web.listen, give an "
                "address of this host and a free port above 1023. Readings go on"
            )
        stopping.wait(_RETRY)
    return None
