"""Noise costs a line some of its polls, and gives no wrong reading. Time is simulated, so every run is the same."""

import random
import threading

import pytest

from agent.bus.line import Line
from agent.bus.replies.late import LateReplies, Sent
from agent.bus.replies.timeouts import AdaptiveTimeout
from agent.errors import BadReply, NoReply
from agent.polling.plant import Plant
from agent.polling.poller import Poller
from agent.protocols import us800_frames
from agent.protocols.dcon import read
from agent.settings import BusSettings
from agent.simulator.faults import Faults
from agent.simulator.us800_4 import SimulatedUs8004
from tests.support.clocks import MovableClock
from tests.support.configs import config, dcon, us800_4
from tests.support.memory_wire import MemoryGateway, MemoryWire, opener
from tests.support.scripted import still

NOISE = dict.fromkeys(("lose", "flip", "cut", "pad", "late"), 0.04)
COUNTS = {1: 1_205_000, 2: 2_306_000, 3: 3_407_000, 4: 4_508_000}
POLLS = 34


class WholeReplies(MemoryWire):
    """A line at 9600 baud that hands a reply over when it has ended, which costs a tenth of byte after byte."""

    def _schedule(self, start, data):
        character, self._character = self._character, 0.0
        end = super()._schedule(start + len(data) * character, data)
        self._character = character
        return end


def make_meter(kind, **more):
    return SimulatedUs8004(address=3, dcon=kind is dcon, pipes=[still(counts) for counts in COUNTS.values()], **more)


def noise(timeout, seed):
    random.seed(seed)
    return Faults(NOISE, late_by=1.2 * timeout, seed=seed)


@pytest.fixture
def poll(make_settings, stack):
    """Polls from a cold start. Gives each channel's counts, and the warnings that were shown."""

    def run(line, kind, channels, timeout, interval):
        counts, warnings, clock = {channel: [] for channel in range(1, channels + 1)}, set(), line.clock
        settings = config(line, {"m": kind(3, counts)}, interval=interval, bus={"timeout": timeout})
        plant = Plant(make_settings(settings), clock, opener(line))
        stack.callback(plant.close)
        meter = plant.meters["m"]
        meter.reading_taken.connect(lambda _, channel, reading, at: counts[channel].append(reading.counts))
        meter.state_changed.connect(lambda _: warnings.update(meter.warnings()))
        poller, end = Poller(meter.bus, [meter], threading.Event()), clock.monotonic() + POLLS * interval
        while clock.monotonic() < end:
            clock.sleep(poller.run())
        return counts, warnings

    return run


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("channels", "timeout", "interval"), [(1, 0.1, 1), (2, 0.1, 1), (2, 0.5, 5), (4, 0.1, 3)])
@pytest.mark.parametrize("is_gateway", [False, True], ids=["terminal", "gateway"])
@pytest.mark.parametrize("kind", [dcon, us800_4])
def test_half_of_the_polls_give_a_reading_and_none_is_wrong(poll, kind, is_gateway, channels, timeout, interval, seed):
    line = WholeReplies([make_meter(kind, lag=0.001)], is_gateway=is_gateway, faults=noise(timeout, seed))
    counts, warnings = poll(line, kind, channels, timeout, interval)
    for channel, values in counts.items():
        assert set(values) == {COUNTS[channel]}
        assert len(values) >= POLLS / 2
    assert not any("second master" in warning for warning in warnings)


@pytest.mark.parametrize("lag", [0.25, 0.4, 1.1, 3.5])
@pytest.mark.parametrize("kind", [dcon, us800_4])
def test_noise_does_not_hide_a_steady_lag(poll, kind, lag):
    line = WholeReplies([make_meter(kind, lag=lag)], faults=noise(0.25, seed=0))
    counts, warnings = poll(line, kind, channels=2, timeout=0.25, interval=3)
    assert all(set(values) <= {COUNTS[channel]} for channel, values in counts.items())
    assert any("late" in warning for warning in warnings)


@pytest.mark.parametrize("seed", range(3))
def test_noise_does_not_hide_a_second_master(poll, seed):
    line = MemoryGateway([make_meter(dcon)], faults=noise(0.1, seed))
    line.add_master([read(3, item).request for item in (0x01, 0xB3, 0xD7)], every=5)
    counts, warnings = poll(line, dcon, channels=2, timeout=0.1, interval=5)
    assert {channel: set(values) for channel, values in counts.items()} == {1: {COUNTS[1]}, 2: {COUNTS[2]}}
    assert any("second master" in warning for warning in warnings)


def flipped(frame, place):
    return frame[:place] + bytes([frame[place] ^ 4]) + frame[place + 1 :]


def is_owed_after(wire, stack, exchange, *mishaps):
    """Whether look-alikes are held back after a good reply to `exchange`, whose earlier replies were changed."""
    meter, mishaps = wire.meters[0], list(mishaps)
    answer, failures = meter.answer, len(mishaps)
    line = Line(BusSettings(port=wire.port, timeout=0.25), wire.clock, opener(wire))
    stack.callback(line.close)
    line.exchange(exchange, "m")
    meter.answer = lambda request: mishaps.pop(0)(answer(request)) if mishaps else answer(request)
    for _ in range(failures):
        with pytest.raises((NoReply, BadReply)):
            line.exchange(exchange, "m")
    line.exchange(exchange, "m")
    return line.ready_at(exchange) > wire.clock.monotonic()


@pytest.mark.parametrize(
    ("mishaps", "is_owed"),
    [
        pytest.param([lambda reply: flipped(reply, 1)], False, id="damaged at its start"),
        pytest.param([lambda reply: flipped(reply, 9)], False, id="damaged at its end"),
        pytest.param([lambda reply: reply[:7]], False, id="cut"),
        pytest.param([lambda reply: reply[:2]], True, id="too little of it"),
        pytest.param([lambda reply: b"\x55" * len(reply)], True, id="noise of its length"),
        pytest.param([lambda reply: None], True, id="lost"),
        pytest.param([lambda reply: None, lambda reply: reply[:7]], True, id="one lost and one cut"),
    ],
)
def test_a_reply_that_came_recognisably_damaged_is_not_waited_for(wire, stack, mishaps, is_owed):
    assert is_owed_after(wire(make_meter(dcon)), stack, read(3, 0xD6), *mishaps) == is_owed


def test_a_damaged_echo_is_no_damaged_reply(wire, stack):
    exchange = us800_frames.read_parameter(3, 0)  # Its reply begins as its request does.
    assert is_owed_after(wire(make_meter(us800_4)), stack, exchange, lambda reply: flipped(exchange.request, 9))


@pytest.mark.parametrize(
    ("is_damaged", "is_answered", "proved", "is_in_doubt"),
    [
        (True, True, None, False),
        (True, False, None, True),
        (False, True, None, True),
        (False, True, "m", False),
        (False, True, "neighbour", True),
    ],
)
def test_which_missing_replies_cast_doubt(is_damaged, is_answered, proved, is_in_doubt):
    clock = MovableClock()
    late = LateReplies(AdaptiveTimeout(BusSettings(port="/dev/simulated", timeout=0.25)), clock)
    sent = Sent(read(3, 0xB2), "m", clock.monotonic() - 1, 0.25)
    late.note_silence(sent)
    if is_damaged:
        late.note_damage(sent)
    if is_answered:
        late.note_reply(sent._replace(at=sent.at + 0.25), sent.at + 0.3, 0.05)
    if proved:
        late.note_proof(proved)
    assert late.has_given_up_on(read(3, 0xD6)) == is_in_doubt
