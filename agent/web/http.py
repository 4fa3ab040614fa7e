"""A request and a response, from and to WSGI."""

import base64
from collections.abc import Mapping
from dataclasses import dataclass, field
from http import HTTPStatus
from typing import NamedTuple, Self
from urllib.parse import parse_qsl
from wsgiref.types import StartResponse, WSGIEnvironment

_POLICY = "default-src 'none'; img-src 'self' data:; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
_ALWAYS = {"X-Content-Type-Options": "nosniff", "Referrer-Policy": "no-referrer", "Cache-Control": "no-store"}
_TYPES = {
    ".css": "text/css; charset=utf-8",
    ".csv": "text/csv; charset=utf-8",
    ".html": "text/html; charset=utf-8",
    ".js": "text/javascript; charset=utf-8",
    ".json": "application/json",
    ".svg": "image/svg+xml",
    ".txt": "text/plain; charset=utf-8",
    ".xlsx": "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
}


class HttpRequest(NamedTuple):
    method: str
    path: list[str]
    query: Mapping[str, str]
    address: str
    host: str
    password: bytes | None

    @classmethod
    def of(cls, environ: WSGIEnvironment) -> Self:
        return cls(
            environ["REQUEST_METHOD"],
            environ["PATH_INFO"].split("/")[1:],
            dict(parse_qsl(environ.get("QUERY_STRING", ""))),
            environ.get("REMOTE_ADDR", ""),
            environ.get("HTTP_HOST", ""),
            _password(environ.get("HTTP_AUTHORIZATION", "")),
        )


@dataclass
class HttpResponse:
    body: bytes
    ending: str  # as of a file of its type
    status: HTTPStatus = HTTPStatus.OK
    headers: Mapping[str, str] = field(default_factory=dict)
    allowed: str = "style-src 'self'; script-src 'self'; connect-src 'self'"  # by its content security policy

    def send(self, request: HttpRequest, start_response: StartResponse) -> list[bytes]:
        own = {
            "Content-Type": _TYPES[self.ending],
            "Content-Length": str(len(self.body)),
            "Content-Security-Policy": f"{_POLICY}; {self.allowed}",
        }
        start_response(f"{self.status.value} {self.status.phrase}", list({**own, **_ALWAYS, **self.headers}.items()))
        return [] if request.method == "HEAD" else [self.body]


def _password(authorization: str) -> bytes | None:
    scheme, _, login = authorization.partition(" ")
    try:
        return base64.b64decode(login).partition(b":")[2] if scheme.lower() == "basic" else None
    except ValueError:
        return None
