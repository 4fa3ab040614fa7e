"""Home Assistant's websocket API."""

import itertools
import json
from typing import Any, Self

import websocket

from agent.config.schema import HomeAssistantSettings
from agent.errors import Failure
from agent.strict_json import encode

_TIMEOUT = 60.0
_CONNECT_TIMEOUT = 10.0
_NEW_TOKEN = "Make a long-lived access token in an administrator's profile, and set homeassistant.token"


class HomeAssistantUnavailable(Failure):
    pass


class TokenRefused(HomeAssistantUnavailable):
    pass


class HomeAssistant:
    def __init__(self, settings: HomeAssistantSettings) -> None:
        assert settings.url is not None
        assert settings.token is not None
        self._url = settings.url
        self._token = settings.token
        self._ids = itertools.count(1)
        self._socket = websocket.WebSocket()
        self.version = (0, 0)

    def __enter__(self) -> Self:
        address = self._url.replace("http", "ws", 1) if self._url.startswith("http") else self._url
        try:
            try:
                self._socket.connect(  # type: ignore[no-untyped-call]
                    f"{address.removesuffix('/api/websocket')}/api/websocket",
                    timeout=_CONNECT_TIMEOUT,
                    redirect_limit=0,
                )
                self._socket.settimeout(_TIMEOUT)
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
            reason = answer.get("error", {}).get("message")
            raise HomeAssistantUnavailable(f"Home Assistant refused {command}: {reason}. Is its recorder on?")
        return answer["result"]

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
        reason = getattr(error, "strerror", None) or str(error).partition(" -+-")[0][:100]
        return HomeAssistantUnavailable(
            f"cannot reach Home Assistant at {self._url}: {reason}. Check that it runs, and homeassistant.url"
        )
