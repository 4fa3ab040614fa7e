"""The part of `check` that tries the broker and Home Assistant."""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial

from agent.config.schema import Settings
from agent.errors import Failure
from agent.homeassistant.discovery import birth_topics, config_topic, describe_agent, describe_meter, device_id
from agent.mqtt.topics import AGENT, TRIAL, Topics
from agent.mqtt.trial import Need, Trial
from agent.polling.plant import Plant
from agent.strict_json import encode

_NEXT_LINE = "\n      "


class Remark(Failure):
    """Worth knowing, though nothing fails because of it."""


def service_checks(plant: Plant) -> Iterator[tuple[str, Callable[[], str]]]:
    """Each subject with its check, which returns what it found or raises what to fix."""
    yield "broker", partial(_broker, plant)
    if plant.settings.homeassistant.url:
        yield "Home Assistant", partial(_home_assistant, plant.settings)


def _broker(plant: Plant) -> str:
    mqtt, topics = plant.settings.mqtt, Topics(plant.settings.mqtt.base_topic)
    with contextlib.closing(Trial(mqtt)) as trial:
        trial.subscribe(topics.command("+", "+"))
        trial.receive_commands()
        trial.publish(_live_needs(plant, topics))
        trial.publish(Need(topic, topic, b'{"rows":[]}') for topic in map(topics.history, plant.meters))
        trial.publish(Need(topics.response(name, "read"), topics.response(name, TRIAL)) for name in plant.meters)
        if plant.settings.homeassistant.discovery:
            _try_discovery(plant, trial)
    if trial.refusals:
        raise Failure(_NEXT_LINE.join(trial.refusals + trial.remarks))
    if trial.remarks:
        raise Remark(_NEXT_LINE.join(trial.remarks))
    version = "5" if trial.terms.is_version_5 else "3.1.1"
    return f"{mqtt.host}:{mqtt.port} accepts the connection and the agent's topics, with MQTT {version}"


def _live_needs(plant: Plant, topics: Topics) -> Iterator[Need]:
    for owner in (AGENT, *plant.meters):
        own = [topics.availability(owner), topics.state(owner)]
        if meter := plant.meters.get(owner):
            own += [topics.last_command(owner), *(topics.channel(owner, n) for n in meter.driver.channels)]
            own += [topics.incidents(owner), topics.incident(owner)]
            own += [topics.report(owner)] if plant.settings.reports.monthly else []
        yield from (Need(topic, topics.trial(owner), is_alike=False) for topic in own)


def _try_discovery(plant: Plant, trial: Trial) -> None:
    settings = plant.settings
    for topic in (config_topic(settings, "+"), *birth_topics(settings)):
        trial.subscribe(topic)
    topics = {owner: config_topic(settings, device_id(settings, owner)) for owner in (AGENT, *plant.meters)}
    no_device = config_topic(settings, f"{device_id(settings, AGENT)}-{TRIAL}")
    trial.publish(Need(topic, no_device, b"") for topic in topics.values())
    configs = {meter.id: describe_meter(plant, meter) for meter in plant.meters.values() if meter.details.nameplate}
    size, owner = max((len(encode(c)), owner) for owner, c in {AGENT: describe_agent(plant), **configs}.items())
    trial.fit(topics[owner], size)


def _home_assistant(settings: Settings) -> str:
    from agent.homeassistant.websocket_api import HomeAssistant

    with HomeAssistant(settings.homeassistant) as home:
        return f"version {home.version[0]}.{home.version[1]} accepts the token"
