"""`check`: tries everything that the agent depends on, and says what to fix.

The part of `check` that tries the broker and Home Assistant.
"""

import contextlib
import os
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial

from agent.bus.attribution import FIRST_LISTENING
from agent.bus.bus import Bus
from agent.cli.runner import CommandRunner
from agent.cli.systemd import out_of_its_reach, service_group
from agent.config.load import SERVICE_CONFIG, config_path, load
from agent.config.mistakes import ConfigError
from agent.errors import Failure
from agent.history.collect.meter_clock import clock_amount
from agent.history.rules.dating import MISDATING
from agent.homeassistant.discovery import birth_topics, config_topic, describe_agent, describe_meter, device_id
from agent.meters.driver import Ability, measure_drift
from agent.mqtt.broker_check import BrokerCheck, Need
from agent.mqtt.topics import AGENT, TRIAL, Topics
from agent.periods import HOUR, to_stamp
from agent.polling.meter import Meter
from agent.polling.plant import Plant
from agent.quantities import QUANTITIES
from agent.settings import Settings
from agent.util.strict_json import encode

_ATTEMPTS = 3

_NEXT_LINE = "\n      "


def main(arguments: Namespace) -> bool:
    settings, path = load(arguments.config, as_visitor=True), config_path(arguments.config)
    is_the_services = path == SERVICE_CONFIG or path.stat().st_gid == service_group()
    if is_the_services and (mistakes := list(out_of_its_reach(settings, path, is_sandboxed=path == SERVICE_CONFIG))):
        raise ConfigError(path, mistakes)
    print(f"ok    configuration: {', '.join(settings.meters)}", flush=True)
    if arguments.offline:
        return True
    plant = Plant(settings)
    results = []
    with CommandRunner(plant, _ATTEMPTS) as runner:
        for bus, meters in plant.buses.items():
            results.append(_try(f"bus {bus.name}", partial(_port, runner, bus)))
            if results[-1]:
                results += [_try(f"meter {meter.id}", partial(_meter, runner, meter)) for meter in meters]
    results += [_try(subject, check) for subject, check in service_checks(plant)]
    results.append(_try("host clock", partial(_host_clock, plant)))
    results.append(_try("state folder", partial(_state_dir, settings)))
    return all(results)


def _try(subject: str, check: Callable[[], str]) -> bool:
    try:
        verdict, detail = "ok", check()
    except Failure as failure:
        verdict, detail = "note" if isinstance(failure, Remark) else "FAIL", str(failure)
    print(f"{verdict:<5} {subject}: {detail}", flush=True)
    return verdict != "FAIL"


def _port(runner: CommandRunner, bus: Bus) -> str:
    if runner.agent_holding(bus):
        return f"{bus.port} is held by the running agent, so its meters are asked over MQTT"
    bus.line.open()
    bus.line.listen(FIRST_LISTENING)
    return f"{bus.port} opens"


def _meter(runner: CommandRunner, meter: Meter) -> str:
    data = runner.run(meter, "read", {})
    channels, agent = data["channels"], runner.agent_holding(meter.bus)
    if not agent:
        meter.driver.check_model(runner.link(meter))
    summary = "; ".join(f"channel {values['channel']}: {_values(values)}" for values in channels)
    if any(values.get("problem") for values in channels):
        raise Remark(f"{summary}. The meter reports a failure: check its sensors, and that the pipe is full")
    if meter.info.has(Ability.CLOCK):
        clock = runner.run(meter, "read_clock", {})
        if clock["clock_drift"] is None or abs(clock["clock_drift"]) >= MISDATING:
            cure = f"Check `timezone`, then run `flowmeter2mqtt clock {meter.id} --set --force`"
            raise Remark(f"{summary}. Its clock shows {clock['clock']}, which misdates its history. {cure}")
    elif not agent:  # a running agent has a warning for it
        drift = measure_drift(meter.driver, runner.link(meter), to_stamp(meter.clock.now(), meter.info.zone))
        if drift and drift.seconds not in (0, -HOUR):  # a slow clock has yet to write the last hour
            side = "ahead" if drift.seconds > 0 else "behind, unless it has not been metering"
            cure = f"Check that its time zone is {meter.info.zone} (`timezone`), and then its clock"
            raise Remark(f"{summary}. Its newest hour lies {clock_amount(int(drift.seconds))} {side}. {cure}")
    if warning := data.get("warning") or (agent and agent.warning_of(meter.id)):
        raise Remark(f"{summary}. Warning: {warning}")
    return summary


def _values(values: dict[str, object]) -> str:
    keys = [key for key in ("flow", "volume", "level", "stored_volume") if values.get(key) is not None]
    return ", ".join(f"{values[key]} {QUANTITIES[key].unit}" for key in keys) or str(values.get("fault"))


def _host_clock(plant: Plant) -> str:
    if plant.clock.is_trusted():
        return "trusted, as configured" if plant.settings.clock.trust_host else "synchronised"
    undated = [meter.id for meter in plant.meters.values() if not meter.info.has(Ability.ARCHIVE)]
    loss = f", and {', '.join(undated)} will get no history" if undated else ""
    kind = Failure if undated or plant.settings.clock.auto_sync else Remark
    raise kind(
        f"not synchronised, so it sets no meter's clock{loss}. Enable NTP (sudo timedatectl set-ntp true), "
        "or set clock.trust_host = true if the host has a battery clock"
    )


def _state_dir(settings: Settings) -> str:
    folder = settings.state_dir
    nearest = next(path for path in (folder, *folder.parents) if os.path.exists(path))
    if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        raise Remark(f"this user cannot write {folder}. If the agent runs as this user, change state_dir or its owner")
    return f"{folder} can be written"


class Remark(Failure):
    """Worth knowing, though nothing fails because of it."""


def service_checks(plant: Plant) -> Iterator[tuple[str, Callable[[], str]]]:
    """Each subject with its check, which returns what it found or raises what to fix."""
    yield "broker", partial(_broker, plant)
    if plant.settings.homeassistant.url:
        yield "Home Assistant", partial(_home_assistant, plant.settings)


def _broker(plant: Plant) -> str:
    mqtt, topics = plant.settings.mqtt, Topics(plant.settings.mqtt.base_topic)
    with contextlib.closing(BrokerCheck(mqtt)) as trial:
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
    version = "5" if trial.capabilities.is_version_5 else "3.1.1"
    return f"{mqtt.host}:{mqtt.port} accepts the connection and the agent's topics, with MQTT {version}"


def _live_needs(plant: Plant, topics: Topics) -> Iterator[Need]:
    for owner in (AGENT, *plant.meters):
        own = [topics.availability(owner), topics.state(owner)]
        if meter := plant.meters.get(owner):
            own += [topics.last_command(owner), *(topics.channel(owner, n) for n in meter.driver.channels)]
            own += [topics.incidents(owner), topics.incident(owner)]
            own += [topics.report(owner)] if plant.settings.reports.monthly else []
        yield from (Need(topic, topics.trial(owner), is_alike=False) for topic in own)


def _try_discovery(plant: Plant, trial: BrokerCheck) -> None:
    settings = plant.settings
    for topic in (config_topic(settings, "+"), *birth_topics(settings)):
        trial.subscribe(topic)
    topics = {owner: config_topic(settings, device_id(settings, owner)) for owner in (AGENT, *plant.meters)}
    no_device = config_topic(settings, f"{device_id(settings, AGENT)}-{TRIAL}")
    trial.publish(Need(topic, no_device, b"") for topic in topics.values())
    configs = {meter.id: describe_meter(plant, meter) for meter in plant.meters.values() if meter.device.nameplate}
    size, owner = max((len(encode(c)), owner) for owner, c in {AGENT: describe_agent(plant), **configs}.items())
    trial.fit(topics[owner], size)


def _home_assistant(settings: Settings) -> str:
    from agent.homeassistant.api import HomeAssistant

    with HomeAssistant(settings.homeassistant) as home:
        return f"version {home.version[0]}.{home.version[1]} accepts the token"
