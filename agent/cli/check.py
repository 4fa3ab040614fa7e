"""`check`: tries everything that the agent depends on, and says what to fix."""

import os
from argparse import Namespace
from collections.abc import Callable
from functools import partial

from agent.bus.attribution import FIRST_LISTENING
from agent.bus.bus import Bus
from agent.cli.check_services import Remark, service_checks
from agent.cli.console import Console
from agent.config.load import SERVICE_CONFIG, config_path, load
from agent.config.mistakes import ConfigError
from agent.config.schema import Settings
from agent.errors import Failure
from agent.history.meter_clock import clock_amount
from agent.meters.driver import Ability
from agent.meters.own_time import measure_drift
from agent.periods import HOUR, to_stamp
from agent.polling.meter import Meter
from agent.polling.plant import Plant
from agent.quantities import QUANTITIES
from agent.reconciler.dating import MISDATING
from agent.service_user import out_of_its_reach, service_group

_ATTEMPTS = 3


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
    with Console(plant, _ATTEMPTS) as console:
        for bus, meters in plant.buses.items():
            results.append(_try(f"bus {bus.name}", partial(_port, console, bus)))
            if results[-1]:
                results += [_try(f"meter {meter.id}", partial(_meter, console, meter)) for meter in meters]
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


def _port(console: Console, bus: Bus) -> str:
    if console.agent_holding(bus):
        return f"{bus.port} is held by the running agent, so its meters are asked over MQTT"
    bus.line.open()
    bus.line.listen(FIRST_LISTENING)
    return f"{bus.port} opens"


def _meter(console: Console, meter: Meter) -> str:
    data = console.run(meter, "read", {})
    channels, agent = data["channels"], console.agent_holding(meter.bus)
    if not agent:
        meter.driver.check_model(console.link(meter))
    summary = "; ".join(f"channel {values['channel']}: {_values(values)}" for values in channels)
    if any(values.get("problem") for values in channels):
        raise Remark(f"{summary}. The meter reports a failure: check its sensors, and that the pipe is full")
    if Ability.CLOCK in meter.driver.abilities:
        clock = console.run(meter, "read_clock", {})
        if clock["clock_drift"] is None or abs(clock["clock_drift"]) >= MISDATING:
            cure = f"Check `timezone`, then run `flowmeter2mqtt clock {meter.id} --set --force`"
            raise Remark(f"{summary}. Its clock shows {clock['clock']}, which misdates its history. {cure}")
    elif not agent:  # a running agent has a warning for it
        drift = measure_drift(meter.driver, console.link(meter), to_stamp(meter.clock.now(), meter.zone))
        if drift and drift.seconds not in (0, -HOUR):  # a slow clock has yet to write the last hour
            side = "ahead" if drift.seconds > 0 else "behind, unless it has not been metering"
            cure = f"Check that its time zone is {meter.zone} (`timezone`), and then its clock"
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
    undated = [meter.id for meter in plant.meters.values() if Ability.ARCHIVE not in meter.driver.abilities]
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
