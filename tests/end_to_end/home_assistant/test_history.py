"""What a plant's life does to the Energy dashboard, and to a meter's device."""

import contextlib
import time
from datetime import UTC

import pytest

from agent.naming import statistic_id
from agent.periods import DAY, HOUR, to_stamp
from agent.service import Service
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe
from tests.support.clocks import RunningClock
from tests.support.configs import config, us800_4
from tests.support.waiting import wait_for


def test_bars_are_exact_after_a_swap_with_another_weight_a_note_and_a_rename(home, real_wire, make_settings, stack):
    start = (int(time.time()) - 5 * DAY) // HOUR * HOUR
    clock = RunningClock(start + 600)
    first = SimulatedUs8004(pipes=[Pipe(10, 8)], serial=1, clock=clock)
    second = SimulatedUs8004(pipes=[Pipe(2, 1)], serial=2, clock=clock, installed=start + 1200)
    lines = {meter.serial: real_wire(meter) for meter in (first, second)}
    running = stack.enter_context(contextlib.ExitStack())
    statistic, stray = (statistic_id(home.base, meter_id, 1) for meter_id in ("v_set", "well"))

    def run(meter, meter_id, hours_later=0, **keys):
        running.close()
        clock.advance(hours_later * HOUR)
        more = {"mqtt": home.mqtt, "homeassistant": home.access, "history": {"backfill_days": 1}}
        service = Service(make_settings(config(lines[meter.serial], {meter_id: us800_4(**keys)}, **more)), clock)
        service.start()
        running.callback(service.stop)

    def archive(meter, weight, since):
        hours = range(since, int(clock.now()) - HOUR, HOUR)
        return {hour: (meter.metered(1, hour + HOUR) - meter.metered(1, hour)) * weight for hour in hours}

    def await_bars(wanted):
        def bars():
            return {hour: bar for hour, bar in home.bars(statistic).items() if bar and hour + HOUR < clock.now()}

        wait_for(lambda: bars() == pytest.approx(wanted, abs=1e-6), describe=lambda: (bars(), wanted))

    def entities():
        registry = home.call("config/entity_registry/list")
        return {e["entity_id"].partition(f".{home.base}_")[2]: e for e in registry if home.base in e["entity_id"]}

    def await_the_first_entities():
        wait_for(lambda: entities().keys() == registered.keys(), describe=entities)
        wait_for(lambda: "unavailable" not in home.states().values(), describe=home.states)
        (device,) = (own for own in home.call("config/device_registry/list") if own["id"] == flow["device_id"])
        assert (device["area_id"], entities()["v_set_1_flow"]["name"]) == (area, "Intake")

    def water_sources():
        return [source["stat_energy_from"] for source in home.call("energy/get_prefs")["energy_sources"]]

    run(first, "v_set")
    await_bars(of_the_first := archive(first, 0.001, start - DAY))
    wait_for(lambda: "v_set_1_flow" in entities() and "unavailable" not in home.states().values())
    registered, area = entities(), home.call("config/area_registry/create", name=home.base)["area_id"]
    flow = registered["v_set_1_flow"]
    home.call("config/device_registry/update", device_id=flow["device_id"], area_id=area)
    home.call("config/entity_registry/update", entity_id=flow["entity_id"], name="Intake")
    home.call("energy/save_prefs", energy_sources=[{"type": "water", "stat_energy_from": statistic}])

    # The note also covers the hour of the swap, of which neither meter has all.
    noted = dict.fromkeys(range(start - 2 * HOUR, start + 2 * HOUR, HOUR), 25)
    times = {"from": min(noted), "to": max(noted) + HOUR}
    note = {key: f"{to_stamp(at, UTC):%Y-%m-%d %H:%M}" for key, at in times.items()} | {"volume": 100}
    keys = {"weight": 0.01, "notes": [note]}

    def await_exact_bars():
        await_bars(of_the_first | archive(second, 0.01, start + HOUR) | noted)

    run(second, "v_set", 6, **keys)
    await_exact_bars()

    run(second, "well", 2, former_id="v_set", **keys)
    await_exact_bars()
    await_the_first_entities()
    assert (home.bars(stray), water_sources()) == ({}, [statistic])

    # The next id goes into use without the key, and the owner puts its statistic on the dashboard.
    run(second, "intake", 2, weight=0.01)
    stray = statistic_id(home.base, "intake", 1)
    wait_for(lambda: home.bars(stray) and "intake_1_flow" in entities() and "v_set_1_flow" not in entities())
    home.call("energy/save_prefs", energy_sources=[{"type": "water", "stat_energy_from": stray}])

    run(second, "intake", 2, former_id="well", **keys)
    await_exact_bars()
    await_the_first_entities()
    wait_for(lambda: not home.bars(stray))
    assert water_sources() == [statistic]
    unfinished = int(clock.now()) // HOUR * HOUR
    wait_for(lambda: unfinished in home.bars(statistic))
    counts = round(home.bars(statistic)[unfinished] / 0.01)
    assert 0 < counts <= second.metered(1, clock.now()) - second.metered(1, unfinished)
    assert home.call("energy/validate")["energy_sources"] == [[]]
