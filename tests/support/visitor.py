"""Clients of the agent's page: one over HTTP, and one that calls its WSGI application."""

import base64
import html
import http.client
import json
import re
from collections.abc import Mapping
from typing import NamedTuple
from urllib.parse import unquote

from tests.support.waiting import TIMEOUT


class Answer(NamedTuple):
    status: int
    headers: Mapping[str, str]
    body: bytes

    @property
    def json(self):
        return json.loads(self.body)

    @property
    def text(self):
        """What a person would read."""
        return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", self.body.decode())).split())


class Visitor:
    def __init__(self, port, password=None, address="127.0.0.1"):
        self.port, self._address = port, address
        login = base64.b64encode(f"anyone:{password}".encode()).decode()
        self._headers = {"Authorization": f"Basic {login}"} if password is not None else {}

    def get(self, path, method="GET", body=None, **headers):
        connection = http.client.HTTPConnection("127.0.0.1", self.port, TIMEOUT, (self._address, 0))
        try:
            connection.request(method, path, body, self._headers | headers)
            response = connection.getresponse()
            return Answer(response.status, response.headers, response.read())
        finally:
            connection.close()

    def page(self, path):
        answer = self.get(path)
        assert answer.status == 200, answer.text
        return answer


class WsgiVisitor(Visitor):
    """Needs no server and no socket."""

    def __init__(self, app, password=None, address="127.0.0.1"):
        super().__init__(None, password, address)
        self.app = app

    def get(self, path, method="GET", **headers):
        path, _, query = path.partition("?")
        environ = {
            "REQUEST_METHOD": method,
            "PATH_INFO": unquote(path, "latin-1"),
            "QUERY_STRING": query,
            "REMOTE_ADDR": self._address,
            "HTTP_HOST": "localhost",
        }
        environ |= {f"HTTP_{name.upper()}": value for name, value in (self._headers | headers).items()}
        started = []
        body = b"".join(self.app(environ, lambda *arguments: started.extend(arguments)))
        status, answer_headers = started
        return Answer(int(status[:3]), dict(answer_headers), body)


class ServerlessPages:
    """Keeps each agent that starts from now on from opening its page's port, and visits its application instead."""

    def __init__(self, monkeypatch):
        from agent.web.server import PageServer

        monkeypatch.setattr(PageServer, "run", lambda server: setattr(self, "_app", server.app))

    def visitor(self, password=None, address="127.0.0.1"):
        """A visitor of the agent whose page job ran last."""
        return WsgiVisitor(self._app, password, address)
