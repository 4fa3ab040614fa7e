"""Home Assistant's websocket API."""

import contextlib
import itertools
import json
import ssl
from typing import Any, Self

import websocket

from agent.config.schema import HomeAssistantSettings
from agent.errors import Failure
from agent.homeassistant.address import open_directly, websocket_urls
from agent.strict_json import encode
from agent.tls import explain_distrust

_TIMEOUT = 60.0
_CONNECT_TIMEOUT = 10.0
_SWITCHING_PROTOCOLS = 101
_NEW_TOKEN = "Make a long-lived access token in an administrator's profile, and set homeassistant.token"


class HomeAssistantUnavailable(Failure):
    pass


class NotFound(HomeAssistantUnavailable):
    pass


class TokenRefused(HomeAssistantUnavailable):
    pass


class HomeAssistant:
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
        answer = self._ask({"id": next(self._ids), "type": command, **arguments})
        if not answer.get("success"):
            error = answer.get("error", {})
            kind = NotFound if error.get("code") == "not_found" else HomeAssistantUnavailable
            raise kind(f"Home Assistant refused {command}: {error.get('message')}. Is its recorder on?")
        return answer["result"]

    def _connect(self) -> None:
        *likelier, last = websocket_urls(self._url)
        for url in likelier:
            with contextlib.suppress(websocket.WebSocketException):
                return self._open(url)
        return self._open(last)

    def _open(self, url: str) -> None:
        connection = open_directly(url, self._ca_file, _CONNECT_TIMEOUT)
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
