"""The `read` command, when a value is in doubt."""

from itertools import cycle

import pytest

from agent.errors import BadReply
from agent.polling.plausibility import LASTING_SECONDS
from agent.simulator.us800_4 import SimulatedUs8004
from tests.support.clocks import MovableClock
from tests.support.configs import us800_4
from tests.support.scripted import still


@pytest.fixture
def meter():
    return SimulatedUs8004(pipes=[still(500_000)], clock=MovableClock())


def test_a_fallen_counter_is_given_only_once_it_has_lasted(wire, connect, meter):
    ask = connect(wire(meter), us800_4())
    assert ask("read")["channels"][0]["volume"] == 500
    meter.pipes, began = [still(7)], meter.clock.monotonic()
    assert ask("read")["channels"][0]["volume"] == 0.007
    assert LASTING_SECONDS <= meter.clock.monotonic() - began < LASTING_SECONDS + 1.5


def test_a_counter_that_never_settles_is_an_error_after_twice_that_time(wire, connect, meter):
    ask = connect(wire(meter), us800_4())
    ask("read")
    began, counters = meter.clock.monotonic(), cycle([7, 200_000])
    meter.counts = lambda channel, at: next(counters)
    with pytest.raises(BadReply, match="reads implausibly"):
        ask("read")
    assert 2 * LASTING_SECONDS < meter.clock.monotonic() - began < 2 * LASTING_SECONDS + 1.5
