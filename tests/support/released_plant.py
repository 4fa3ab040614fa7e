"""The plant whose ledger the first release wrote. It lives through the end of daylight saving."""

from zoneinfo import ZoneInfo

from agent.simulator.echo import SimulatedEcho
from agent.simulator.us800 import SimulatedUs800
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe
from tests.support.clocks import MovableClock, instant
from tests.support.configs import echo, us800, us800_4

HOUR, ZONE = 3600, "Europe/Berlin"
START = instant("2026-10-24T12:00Z")
METERS = {"heating": us800(1), "well": us800_4(1), "sewer": echo(), "sump": echo()}
_SET_BACK = {"earlier_drifts": [(START - 15.5 * HOUR, 0), (START - 8.5 * HOUR, 3 * HOUR)]}


def hours_of_its_life(name):
    """The meter at each hour in which the agent runs: with an outage, a reset, a swap, a set clock and reverse flow."""
    clock = MovableClock(START + 1)
    model, more = {
        "heating": (SimulatedUs800, {"frame_silence": 0}),
        "well": (SimulatedUs8004, {"outages": [(START + 2.5 * HOUR, START + 5.2 * HOUR)]}),
        "sewer": (SimulatedEcho, {"outages": [(START - 24.5 * HOUR, START - 22.2 * HOUR)], **_SET_BACK}),
        "sump": (SimulatedEcho, {"is_level_meter": True}),
    }[name]
    pipes = [Pipe(3, 8)] if name in ("heating", "well") else [Pipe(50, 30, 0.1)]
    meter = model(pipes=pipes, clock=clock, zone=ZoneInfo(ZONE), **more)
    for hour in range(40):
        clock.set(START + hour * HOUR + 1)
        if hour == 9:
            pipes[0].jumps.append((clock.now() - 600, -meter.counts(1, clock.now() - 600)))
        if hour == 26:
            serial = {"well": {"serial": 9}, "sewer": {"serial": "9"}}.get(name, {})
            meter = model(pipes=pipes, clock=clock, zone=ZoneInfo(ZONE), installed=1_400_000_000, **more | serial)
        if not 17 <= hour < 20:
            yield meter
