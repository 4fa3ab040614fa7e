"""The part of `check` that tries the broker and Home Assistant."""

from collections.abc import Callable, Iterator
from functools import partial

from agent.config.schema import Settings
from agent.errors import Failure
from agent.mqtt.session import Session, visitor_id
from agent.polling.plant import Plant


class Remark(Failure):
    """Worth knowing, though nothing fails because of it."""


def service_checks(plant: Plant) -> Iterator[tuple[str, Callable[[], str]]]:
    """Each subject with its check, which returns what it found or raises what to fix."""
    yield "broker", partial(_broker, plant.settings)
    if plant.settings.homeassistant.url:
        yield "Home Assistant", partial(_home_assistant, plant.settings)


def _broker(settings: Settings) -> str:
    Session(settings.mqtt, visitor_id(settings.mqtt), lambda message: None).close()
    return f"{settings.mqtt.host}:{settings.mqtt.port} accepts the connection"


def _home_assistant(settings: Settings) -> str:
    from agent.homeassistant.websocket_api import HomeAssistant

    with HomeAssistant(settings.homeassistant) as home:
        return f"version {home.version[0]}.{home.version[1]} accepts the token"
