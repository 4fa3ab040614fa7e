import contextlib
import time
from zoneinfo import ZoneInfo

import pytest

from agent.homeassistant.api import HomeAssistant
from agent.naming import statistic_id
from agent.periods import DAY, HOUR
from agent.service import Service
from agent.simulator.echo import SimulatedEcho
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe
from tests.support.clocks import RunningClock, instant
from tests.support.configs import config, echo, us800_4
from tests.support.waiting import TIMEOUT, wait_for


class Calls:
    """Notes which statistics the agent has asked Home Assistant about, and of which it has imported a finished hour."""

    def __init__(self, last_hour):
        self._last_hour = last_hour
        self.asked, self.imported = set(), set()

    def connect(self, settings):
        connection = HomeAssistant(settings)
        call = connection.call

        def note_and_call(command, **arguments):
            if command == "recorder/statistics_during_period":
                self.asked.update(arguments["statistic_ids"])
            elif command == "recorder/import_statistics" and instant(arguments["stats"][0]["start"]) <= self._last_hour:
                self.imported.add(arguments["metadata"]["statistic_id"])
            return call(command, **arguments)

        connection.call = note_and_call
        return connection


def test_every_bar_equals_the_meters_archive_after_five_hours_and_thirty_days_off(
    home, real_wire, make_settings, tmp_path
):
    start = (int(time.time()) - 40 * DAY) // HOUR * HOUR
    clock = RunningClock(start + 600)
    well = SimulatedUs8004(pipes=[Pipe(10, 8), Pipe(0, 3)], clock=clock)
    well.pipes[0].jumps.append((start + 9.5 * DAY, -well.counts(1, start + 9.5 * DAY)))  # a reset
    sewer = SimulatedEcho(address=4, pipes=[Pipe(50, 30)], over_modbus=True, clock=clock, installed=start - 99 * DAY)
    settings = config(
        real_wire(well, sewer),
        {"well": us800_4(1, [1, 2]), "sewer": echo(4)},
        mqtt=home.mqtt,
        homeassistant=home.access | {"discovery": False},
        history={"backfill_days": 1},
    )
    channels = {
        statistic_id(home.base, name, n): (meter, n)
        for name, meter, n in (("well", well, 1), ("well", well, 2), ("sewer", sewer, 1))
    }

    def bars():
        unfinished = int(clock.now()) // HOUR * HOUR
        return {own: {hour: bar for hour, bar in home.bars(own).items() if hour != unfinished} for own in channels}

    def archive(meter, n, hours):
        volumes = {hour: (meter.metered(n, hour + HOUR) - meter.metered(n, hour)) / 1000 for hour in hours}
        return pytest.approx({hours[0] - HOUR: 0, **volumes}, abs=1e-6)

    earlier_hours = None
    for hours_off, ledger in ((0, "a"), (5, "a"), (0, "a"), (30 * 24, "a"), (5, "lost and refilled")):
        clock.advance(hours_off * HOUR)
        hours = range(start - DAY, int(clock.now()) - HOUR, HOUR)
        calls = Calls(hours[-1])
        archives = {statistic: archive(meter, n, hours) for statistic, (meter, n) in channels.items()}
        service = Service(
            make_settings(settings | {"state_dir": str(tmp_path / ledger)}), clock, open_home_assistant=calls.connect
        )
        (importing,) = (worker for worker in service.workers if worker.name == "statistics")
        service.start()
        try:
            wait_for(lambda calls=calls: calls.asked == channels.keys())
            wait_for(lambda archives=archives: bars() == archives, describe=bars)
            importing.stop()
            assert importing.join(TIMEOUT)  # The run that has asked also imports whatever differs.
        finally:
            service.stop()
        assert bars() == archives
        assert calls.imported == (set() if hours == earlier_hours else channels.keys())
        earlier_hours = hours

    sources = [{"type": "water", "stat_energy_from": statistic} for statistic in channels]
    home.call("energy/save_prefs", energy_sources=sources)
    assert home.call("energy/validate")["energy_sources"] == [[], [], []]


def test_a_corrected_weight_and_zone_and_a_deleted_statistic_are_put_right(home, real_wire, make_settings, stack):
    last = (int(time.time()) - DAY) // HOUR * HOUR
    well = SimulatedUs8004(pipes=[Pipe(10, 8)], clock=RunningClock(last + 600), zone=ZoneInfo("Europe/Moscow"))
    line, statistic = real_wire(well), statistic_id(home.base, "well", 1)
    running = stack.enter_context(contextlib.ExitStack())
    hours = range(last - 2 * DAY, last, HOUR)
    exact = {hour: (well.metered(1, hour + HOUR) - well.metered(1, hour)) / 1000 for hour in hours}

    def start(weight, zone):
        running.close()
        more = {"homeassistant": home.access | {"discovery": False}, "history": {"backfill_days": 2}}
        settings = config(line, {"well": us800_4(weight=weight)}, mqtt=home.mqtt, timezone=zone, **more)
        service = Service(make_settings(settings), well.clock)
        service.start()
        running.callback(service.stop)

    def await_bars(factor, shift):
        unfinished = (last, last + shift)
        wanted = pytest.approx({hour + shift: factor * bar for hour, bar in exact.items()}, abs=1e-6)
        wait_for(lambda: {h: bar for h, bar in home.bars(statistic).items() if bar and h not in unfinished} == wanted)

    start(0.01, "Asia/Vladivostok")
    await_bars(10, -7 * HOUR)
    start(0.001, "Asia/Vladivostok")
    await_bars(1, -7 * HOUR)
    start(0.001, "Europe/Moscow")
    await_bars(1, 0)
    home.call("recorder/clear_statistics", statistic_ids=[statistic])
    wait_for(lambda: not home.bars(statistic))
    home.control("HA_RESTART")
    await_bars(1, 0)


def test_a_refused_token_is_named_once_and_stops_nothing_else(home, real_wire, agent):
    access = home.access | {"token": "wrong-secret"}
    line = real_wire(SimulatedUs8004(pipes=[Pipe(2.5)]))
    running = agent(
        config(line, {"well": us800_4()}, mqtt=home.mqtt, homeassistant=access, history={"backfill_days": 1})
    )
    running.await_log("refused the token")
    wait_for(lambda: home.states().get("well_1_flow") == "2.5")
    assert (running.log.count("refused the token"), "wrong-secret" in running.log) == (1, False)
