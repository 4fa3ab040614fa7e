"""Home Assistant's websocket API, reached from the address in a user's browser."""

import contextlib
import itertools
import json
import re
import socket
import ssl
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self
from urllib.parse import urlsplit

import websocket

from agent.errors import Failure
from agent.settings import HomeAssistantSettings
from agent.util.strict_json import encode
from agent.util.tls import explain_distrust, trusting

_TIMEOUT = 60.0
_CONNECT_TIMEOUT = 10.0
_SWITCHING_PROTOCOLS = 101
_NEW_TOKEN = "Make a long-lived access token in an administrator's profile, and set homeassistant.token"
# The paths of Home Assistant's own pages, which a copied address may end in.
_PAGES = re.compile(
    r"/(api|auth|config|dashboard-[\w-]+|developer-tools|energy|hassio|history|home|logbook|lovelace|profile)(/.*)?$"
)


class HomeAssistantUnavailable(Failure):
    """Home Assistant cannot be reached, or refuses a command."""


class NotFound(HomeAssistantUnavailable):
    """Home Assistant does not have a command, or what it asks for."""


class TokenRefused(HomeAssistantUnavailable):
    """The token is wrong, or not an administrator's."""


class HomeAssistant:
    """One connection, which a `with` block opens and logs in."""

    def __init__(self, settings: HomeAssistantSettings) -> None:
        assert settings.url is not None
        assert settings.token is not None
        self._url = settings.url
        self._token = settings.token
        self._ca_file = settings.ca_file
        self._ids = itertools.count(1)
        self._socket = websocket.WebSocket()
        self.version = (0, 0)

    def __enter__(self) -> Self:
        try:
            try:
                self._connect()
                year, month = self._receive()["ha_version"].split(".")[:2]
                self.version = (int(year), int(month))
            except (OSError, ValueError, LookupError, websocket.WebSocketException) as error:
                raise self._unreachable(error) from error
            if self._ask({"type": "auth", "access_token": self._token.get_secret_value()}).get("type") != "auth_ok":
                raise TokenRefused(f"Home Assistant at {self._url} refused the token. {_NEW_TOKEN}")
            if not self.call("auth/current_user").get("is_admin"):
                raise TokenRefused(f"the Home Assistant token is not an administrator's. {_NEW_TOKEN}")
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        self._socket.close(timeout=1)
        self._socket.shutdown()  # type: ignore[no-untyped-call]

    def call(self, command: str, **arguments: object) -> Any:
        """Send a command, and return its result."""
        answer = self._ask({"id": next(self._ids), "type": command, **arguments})
        if not answer.get("success"):
            error = answer.get("error", {})
            kind = NotFound if error.get("code") in ("not_found", "unknown_command") else HomeAssistantUnavailable
            raise kind(f"Home Assistant refused {command}: {error.get('message')}. Is its recorder on?")
        return answer["result"]

    def _connect(self) -> None:
        *likelier, last = websocket_urls(self._url)
        for url in likelier:
            with contextlib.suppress(websocket.WebSocketException):
                return self._open(url)
        return self._open(last)

    def _open(self, url: str) -> None:
        connection = _open_directly(url, self._ca_file, _CONNECT_TIMEOUT)
        self._socket.connect(url, socket=connection, redirect_limit=0)  # type: ignore[no-untyped-call]
        if self._socket.getstatus() != _SWITCHING_PROTOCOLS:
            raise websocket.WebSocketException("it redirects elsewhere")
        self._socket.settimeout(_TIMEOUT)

    def _ask(self, message: dict[str, object]) -> Any:
        try:
            self._socket.send(encode(message))
            return self._receive()
        except (OSError, ValueError, websocket.WebSocketException) as error:
            raise self._unreachable(error) from error

    def _receive(self) -> dict[str, Any]:
        if not isinstance(message := json.loads(self._socket.recv()), dict):
            raise ValueError("it does not answer like Home Assistant")
        return message

    def _unreachable(self, error: Exception) -> HomeAssistantUnavailable:
        if isinstance(error, ssl.SSLCertVerificationError):
            return HomeAssistantUnavailable(
                explain_distrust(f"Home Assistant at {self._url}", error, "homeassistant.ca_file")
            )
        if isinstance(error, ssl.SSLError) and not self._socket.connected:
            return HomeAssistantUnavailable(
                f"TLS with Home Assistant at {self._url} failed. Check that this address begins with https in "
                "your browser too, and that any homeassistant.ca_file is a certificate in PEM form"
            )
        reason = getattr(error, "strerror", None) or str(error).partition(" -+-")[0][:100]
        return HomeAssistantUnavailable(
            f"cannot reach Home Assistant at {self._url}: {reason}. Check that it runs, "
            "and that homeassistant.url is the address in your browser"
        )


OpenHomeAssistant = Callable[[HomeAssistantSettings], HomeAssistant]


def websocket_urls(url: str) -> list[str]:
    """List where the websocket may be, the likelier first.

    The path of `url` is a page of Home Assistant's, a reverse proxy's prefix, or a websocket's own.
    """
    parts = urlsplit(url)
    own = parts.path if parts.path.endswith("/websocket") else f"{_PAGES.sub('', parts.path)}/api/websocket"
    scheme = parts.scheme.replace("http", "ws")
    return [f"{scheme}://{parts.netloc}{path}" for path in dict.fromkeys((own, "/api/websocket"))]


def _open_directly(url: str, ca_file: Path | None, timeout: float) -> socket.socket:
    """Open the socket for a websocket. The library would go through any proxy that the environment names."""
    parts = urlsplit(url)
    is_secure = parts.scheme == "wss"
    context = trusting(ca_file) if is_secure else None
    connection = socket.create_connection((parts.hostname, parts.port or (443 if is_secure else 80)), timeout)
    return context.wrap_socket(connection, server_hostname=parts.hostname) if context else connection
