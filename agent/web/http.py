"""A request and a response, from and to WSGI."""

import base64
from collections.abc import Mapping
from dataclasses import dataclass, field
from http import HTTPStatus
from typing import NamedTuple, Self
from urllib.parse import parse_qsl
from wsgiref.types import StartResponse, WSGIEnvironment

_POLICY = "default-src 'none'; img-src 'self' data:; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
_HEADERS = {"X-Content-Type-Options": "nosniff", "Referrer-Policy": "no-referrer", "Cache-Control": "no-store"}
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
    """As much of a request as the site looks at."""

    method: str
    path: list[str]  # The front page's is [""].
    query: Mapping[str, str]
    address: str  # of the client
    host: str  # from the Host header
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
    """A whole response. The security headers are added when it is sent."""

    body: bytes
    suffix: str  # A file's suffix stands for the content type.
    status: HTTPStatus = HTTPStatus.OK
    headers: Mapping[str, str] = field(default_factory=dict)
    # These directives are added to the content security policy that every response has.
    policy: str = "style-src 'self'; script-src 'self'; connect-src 'self'"

    def send(self, request: HttpRequest, start_response: StartResponse) -> list[bytes]:
        own = {
            "Content-Type": _TYPES[self.suffix],
            "Content-Length": str(len(self.body)),
            "Content-Security-Policy": f"{_POLICY}; {self.policy}",
        }
        start_response(f"{self.status.value} {self.status.phrase}", list({**own, **_HEADERS, **self.headers}.items()))
        return [] if request.method == "HEAD" else [self.body]


def _password(authorization: str) -> bytes | None:
    """Take the password from an Authorization header. The user's name is ignored."""
    scheme, _, login = authorization.partition(" ")
    try:
        return base64.b64decode(login).partition(b":")[2] if scheme.lower() == "basic" else None
    except ValueError:
        return None
