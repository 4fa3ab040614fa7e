"""Meters that have lived through May 2026, for reports."""

from datetime import datetime

from agent.periods import DAY, HOUR
from agent.reports.span import Span
from agent.simulator.echo import SimulatedEcho
from agent.simulator.us800 import SimulatedUs800
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe
from tests.support.clocks import MovableClock, instant
from tests.support.configs import echo, us800, us800_4

MAY = Span.of_month(datetime(2026, 5, 1))
START, END = instant("2026-05-01T00:00Z"), instant("2026-06-01T00:00Z")
KINDS = {
    "us800-4": (SimulatedUs8004, 0.001, us800_4()),
    "echo": (SimulatedEcho, 0.1, echo()),
    "us800": (SimulatedUs800, 0.001, us800(1)),
}


def may(day, hour=0.0):
    """The instant of a day and hour in May 2026, in UTC."""
    return round(START + (day - 1) * DAY + hour * HOUR)


def make_meter(kind, now, mean=10, swing=8, *, clock_type=MovableClock, **more):
    model, weight, _ = KINDS[kind]
    return model(pipes=[Pipe(mean, swing, weight)], clock=clock_type(now), **more)


def troubled_may(wire, site, kind, **settings):
    """Live through a May with two losses of power, a fault, and a swap on the 20th. Return the site and both meters."""
    old = make_meter(kind, may(14, 9), outages=[(may(5, 10.5), may(5, 13.25)), (may(9, 20.5), may(11, 6.5))])
    line = wire(old)
    running = site(line, KINDS[kind][2] | settings.pop("meter", {}), days=15, **settings)
    for is_failing, moments in ((True, (9.5, 9.6, 9.7)), (False, (11, 11.1, 11.2))):
        old.pipes[0].is_failing, old.fault_code = is_failing, 14 if is_failing else 0
        for hour in moments:
            running.go_to(may(14, hour))
    running.go_to(may(20, 10) + 10)
    line.meters = [make_meter(kind, 0, installed=may(20, 11.5), serial="815" if kind == "echo" else 815)]
    line.meters[0].clock = old.clock
    for moment in (may(20, 11.75), may(20, 12) + 10, may(20, 13) + 10, END + 10, END + HOUR + 10):
        running.go_to(moment)
    return running, old, line.meters[0]
