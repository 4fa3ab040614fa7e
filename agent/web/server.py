"""Serves the site on its port, within limits that keep visitors from costing a reading."""

import logging
import socket
from typing import Any

from waitress.server import BaseWSGIServer, MultiSocketServer, create_server

from agent.settings import WebSettings
from agent.util.log_once import LogOnce
from agent.util.tuning import shield_polls_from_pages
from agent.web.app import App
from agent.web.auth import MOST_WAITING
from agent.web.plant_view import PlantView

log = logging.getLogger(__name__)

_RETRY = 10.0
_LIMITS: dict[str, Any] = {
    "threads": MOST_WAITING + 4,  # Most only wait, as one page is made at a time.
    "connection_limit": 200,
    "channel_timeout": 10,
    "cleanup_interval": 2,
    "max_request_header_size": 16_384,
    "max_request_body_size": 1024,
    "outbuf_overflow": 131_072,
    "asyncore_use_poll": True,
    "log_socket_errors": False,
}


class PageServer:
    """The job that serves the page. A run lasts for as long as the server does."""

    def __init__(self, view: PlantView, settings: WebSettings) -> None:
        self.app = App(view, settings)
        self._settings = settings
        self._port_log = LogOnce(log)
        self._server: BaseWSGIServer | MultiSocketServer | None = None
        logging.getLogger("waitress").setLevel(logging.ERROR)  # It would log each moment in which it is busy.

    def run(self) -> float:
        """Serve. If the port cannot be had, return the seconds until the next try."""
        self._server = self._server or self._open()
        if self._server:
            self._server.run()
        return _RETRY

    def _open(self) -> BaseWSGIServer | MultiSocketServer | None:
        """Take the port. Return None, and say why, if that is not possible now."""
        host, port = self._settings.listen
        try:
            family = socket.AF_INET6 if ":" in host else socket.AF_INET
            listener = socket.create_server((host, port), family=family, backlog=256, dualstack_ipv6=host == "::")
        except (OSError, ValueError) as error:
            reason = getattr(error, "strerror", None) or str(error)
            self._port_log.report(
                f"cannot serve the page on port {port} of {host}: {reason.partition(' (')[0]}. In web.listen, give an "
                "address of this host and a free port above 1023. Readings go on"
            )
            return None
        server = create_server(self.app, sockets=[listener], ident=None, **_LIMITS)
        shield_polls_from_pages()
        log.info("the page is at %s", self._settings.url)
        return server
