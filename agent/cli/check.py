"""`check`: tries everything that the agent depends on, and says what to fix.

Each check returns what it found, or raises a Failure that names the cure.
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
from agent.history.rules.notes import YEAR, average_pace
from agent.history.store.books import Books
from agent.history.store.database import LedgerUnavailable
from agent.history.store.ledger import Ledger
from agent.history.store.orphans import describe_orphans
from agent.homeassistant.discovery import birth_topics, config_topic, describe_agent, describe_meter, device_ids
from agent.meters.driver import Ability, measure_drift
from agent.meters.info import MeterInfo
from agent.mqtt.broker_check import BrokerCheck, Need
from agent.mqtt.topics import AGENT, TRIAL, Topics
from agent.note import Note, VolumeRule
from agent.periods import HOUR, to_stamp
from agent.polling.meter import Meter
from agent.polling.plant import Plant
from agent.quantities import QUANTITIES
from agent.settings import Settings
from agent.util.strict_json import encode

_ATTEMPTS = 3
_NEXT_LINE = "\n      "


class _Remark(Failure):
    """A finding that is worth knowing, though nothing fails because of it."""


def main(arguments: Namespace) -> bool:
    settings, path = load(arguments.config, as_visitor=True), config_path(arguments.config)
    belongs_to_the_service = path == SERVICE_CONFIG or path.stat().st_gid == service_group()
    if belongs_to_the_service:
        mistakes = list(out_of_its_reach(settings, path, is_sandboxed=path == SERVICE_CONFIG))
        if mistakes:
            raise ConfigError(path, mistakes)
    print(f"ok    configuration: {', '.join(settings.meters)}", flush=True)
    if arguments.offline:
        return True
    plant = Plant(settings)
    results = []
    with CommandRunner(plant, _ATTEMPTS) as runner:
        for bus, meters in plant.buses.items():
            results.append(_run_check(f"bus {bus.name}", partial(_check_port, runner, bus)))
            if results[-1]:
                results += [_run_check(f"meter {meter.id}", partial(_check_meter, runner, meter)) for meter in meters]
    results.append(_run_check("broker", partial(_check_broker, plant)))
    if settings.homeassistant.url:
        results.append(_run_check("Home Assistant", partial(_check_home_assistant, settings)))
    results.append(_run_check("host clock", partial(_check_host_clock, plant)))
    results.append(_run_check("state folder", partial(_check_state_dir, settings)))
    if Ledger(settings).database.may_exist():
        results.append(_run_check("history", partial(_check_history, settings)))
    for meter in plant.meters.values():
        if averages := [note for note in meter.info.notes if note.volume is VolumeRule.AVERAGE]:
            results.append(_run_check(f"notes of {meter.id}", partial(_check_averages, settings, meter.info, averages)))
    return all(results)


def _run_check(subject: str, check: Callable[[], str]) -> bool:
    """Run one check and print its line. Return False if it failed."""
    try:
        verdict, detail = "ok", check()
    except Failure as failure:
        verdict, detail = "note" if isinstance(failure, _Remark) else "FAIL", str(failure)
    print(f"{verdict:<5} {subject}: {detail}", flush=True)
    return verdict != "FAIL"


def _check_port(runner: CommandRunner, bus: Bus) -> str:
    if runner.agent_holding(bus):
        return f"{bus.port} is held by the running agent, so its meters are asked over MQTT"
    bus.line.open()
    bus.line.listen(FIRST_LISTENING)
    return f"{bus.port} opens"


def _check_meter(runner: CommandRunner, meter: Meter) -> str:
    """Read a meter, and look for a wrong model, a failure that it reports, a wrong clock and warnings."""
    data = runner.run(meter, "read", {})
    channels, agent = data["channels"], runner.agent_holding(meter.bus)
    if not agent:
        meter.driver.check_model(runner.link(meter))
    summary = "; ".join(f"channel {values['channel']}: {_values(values)}" for values in channels)
    if any(values.get("problem") for values in channels):
        raise _Remark(f"{summary}. The meter reports a failure: check its sensors, and that the pipe is full")
    if meter.info.has(Ability.CLOCK):
        clock = runner.run(meter, "read_clock", {})
        if clock["clock_drift"] is None or abs(clock["clock_drift"]) >= MISDATING:
            cure = f"Check `timezone`, then run `flowmeter2mqtt clock {meter.id} --set --force`"
            raise _Remark(f"{summary}. Its clock shows {clock['clock']}, which misdates its history. {cure}")
    elif not agent:  # A running agent has a warning of its own for this.
        drift = measure_drift(meter.driver, runner.link(meter), to_stamp(meter.clock.now(), meter.info.zone))
        if drift and drift.seconds not in (0, -HOUR):  # A slow clock has yet to write the last hour.
            side = "ahead" if drift.seconds > 0 else "behind, unless it has not been metering"
            cure = f"Check that its time zone is {meter.info.zone} (`timezone`), and then its clock"
            raise _Remark(f"{summary}. Its newest hour lies {clock_amount(int(drift.seconds))} {side}. {cure}")
    if warning := data.get("warning") or (agent and agent.warning_of(meter.id)):
        raise _Remark(f"{summary}. Warning: {warning}")
    return summary


def _values(values: dict[str, object]) -> str:
    keys = [key for key in ("flow", "volume", "level", "stored_volume") if values.get(key) is not None]
    return ", ".join(f"{values[key]} {QUANTITIES[key].unit}" for key in keys) or str(values.get("fault"))


def _check_host_clock(plant: Plant) -> str:
    if plant.clock.is_trusted():
        return "trusted, as configured" if plant.settings.clock.trust_host else "synchronised"
    undated = [meter.id for meter in plant.meters.values() if not meter.info.has(Ability.ARCHIVE)]
    loss = f", and {', '.join(undated)} will get no history" if undated else ""
    kind = Failure if undated or plant.settings.clock.auto_sync else _Remark
    raise kind(
        f"not synchronised, so it sets no meter's clock{loss}. Enable NTP (sudo timedatectl set-ntp true), "
        "or set clock.trust_host = true if the host has a battery clock"
    )


def _check_state_dir(settings: Settings) -> str:
    folder = settings.state_dir
    nearest = next(path for path in (folder, *folder.parents) if os.path.exists(path))
    if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        raise _Remark(f"this user cannot write {folder}. If the agent runs as this user, change state_dir or its owner")
    return f"{folder} can be written"


def _check_history(settings: Settings) -> str:
    with _reading_ledger(settings, next(iter(settings.meters))) as ledger:
        if orphans := describe_orphans(ledger, settings):
            raise _Remark(_NEXT_LINE.join(orphans))
    return "all of it belongs to configured meters"


def _check_averages(settings: Settings, meter: MeterInfo, notes: list[Note]) -> str:
    with _reading_ledger(settings, meter.id) as ledger:
        failures = [
            f'the note from {to_stamp(note.start, meter.zone):%Y-%m-%d %H:%M} has volume = "average", but the ledger '
            f"has no water of channel {channel} from the year before it. Give the volume in m³"
            for note in notes
            for channel in filter(note.is_about, meter.channels)
            if not _has_an_average(ledger, meter, channel, note)
        ]
    if failures:
        raise Failure(_NEXT_LINE.join(failures))
    return "each average has measured water to go on"


def _has_an_average(ledger: Ledger, meter: MeterInfo, channel: int, note: Note) -> bool:
    if not ledger.database.may_exist():
        return False
    return average_pace(Books(ledger).bookings((meter.id, channel), note.start - YEAR), note) is not None


@contextlib.contextmanager
def _reading_ledger(settings: Settings, meter_id: str) -> Iterator[Ledger]:
    """Open the ledger to read. Its failure is only a remark, as the agent may have rights that this user lacks."""
    ledger = Ledger(settings, only_reading=meter_id)
    try:
        with contextlib.closing(ledger.database):
            yield ledger
    except LedgerUnavailable as failure:
        raise _Remark(str(failure)) from failure


def _check_broker(plant: Plant) -> str:
    mqtt, topics = plant.settings.mqtt, Topics(plant.settings.mqtt.base_topic)
    with contextlib.closing(BrokerCheck(mqtt)) as broker:
        broker.subscribe(topics.command("+", "+"))
        broker.receive_commands()
        broker.publish(_live_needs(plant, topics))
        broker.publish(Need(topic, topic, b'{"rows":[]}') for topic in map(topics.history, plant.meters))
        broker.publish(Need(topics.response(name, "read"), topics.response(name, TRIAL)) for name in plant.meters)
        if plant.settings.homeassistant.discovery:
            _check_discovery(plant, broker)
    if broker.refusals:
        raise Failure(_NEXT_LINE.join(broker.refusals + broker.remarks))
    if broker.remarks:
        raise _Remark(_NEXT_LINE.join(broker.remarks))
    version = "5" if broker.capabilities.is_version_5 else "3.1.1"
    return f"{mqtt.host}:{mqtt.port} accepts the connection and the agent's topics, with MQTT {version}"


def _live_needs(plant: Plant, topics: Topics) -> Iterator[Need]:
    """Yield the topics of states and incidents, each with a harmless topic to try in its place."""
    for owner in (AGENT, *plant.meters):
        own = [topics.availability(owner), topics.state(owner)]
        if meter := plant.meters.get(owner):
            own += [topics.last_command(owner), *(topics.channel(owner, n) for n in meter.driver.channels)]
            own += [topics.incidents(owner), topics.incident(owner)]
            own += [topics.report(owner)] if plant.settings.reports.monthly else []
        yield from (Need(topic, topics.trial(owner), is_alike=False) for topic in own)


def _check_discovery(plant: Plant, broker: BrokerCheck) -> None:
    settings = plant.settings
    for topic in (config_topic(settings, "+"), *birth_topics(settings)):
        broker.subscribe(topic)
    devices = device_ids(settings)
    topics = {owner: config_topic(settings, device) for owner, device in devices.items()}
    no_device = config_topic(settings, f"{devices[AGENT]}-{TRIAL}")
    broker.publish(Need(topic, no_device, b"") for topic in topics.values())
    configs = {meter.id: describe_meter(plant, meter) for meter in plant.meters.values() if meter.device.nameplate}
    size, owner = max((len(encode(c)), owner) for owner, c in {AGENT: describe_agent(plant), **configs}.items())
    broker.fit(topics[owner], size)


def _check_home_assistant(settings: Settings) -> str:
    from agent.homeassistant.api import HomeAssistant

    with HomeAssistant(settings.homeassistant) as home:
        return f"version {home.version[0]}.{home.version[1]} accepts the token"
