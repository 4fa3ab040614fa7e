"""Noise costs a line some of its polls, and gives no wrong reading. Time is simulated, so every run is the same."""

import heapq
import random
import time

import pytest

from agent.bus import attribution
from agent.bus.replies.late import LateReplies, Sent
from agent.bus.replies.timeouts import AdaptiveTimeout
from agent.polling.plant import Plant
from agent.polling.poller import Poller
from agent.protocols.dcon import read
from agent.settings import BusSettings
from agent.simulator.faults import Faults
from agent.simulator.us800_4 import SimulatedUs8004
from tests.support.clocks import MovableClock
from tests.support.configs import config, dcon, us800_4
from tests.support.scripted import still

DEVICE, GATEWAY = "/dev/simulated", "socket://127.0.0.1:1"
NOISE = dict.fromkeys(("lose", "flip", "cut", "pad", "late"), 0.04)
COUNTS = {1: 1_205_000, 2: 2_306_000, 3: 3_407_000, 4: 4_508_000}
POLLS = 34
TIMED_MODULES = (
    *(f"bus.{name}" for name in ("attribution", "late_replies", "line", "unasked")),
    *(f"polling.{name}" for name in ("details", "identity", "meter", "plausibility", "poll_link", "poller")),
)


class SimulatedLine:
    """Stands in for the port, for `time`, and for the event that stops the poller. Waiting moves the time on."""

    baud = 9600

    def __init__(self, port, meter, faults, lag, seconds):
        self.port, self.meter, self.faults, self.lag = port, meter, faults, lag
        self.now, self.end = 10_000.0, 10_000.0 + seconds
        self.coming = []

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds + 1e-6

    def is_set(self):
        return self.now > self.end

    def wait(self, seconds):
        self.sleep(seconds)
        return self.is_set()

    def write(self, request):
        if reply := self.meter.answer(request):
            due = self.now + (len(request) + len(reply)) * 10 / self.baud + self.lag
            for pause, piece in self.faults.apply(reply):
                heapq.heappush(self.coming, (due + pause, piece))

    def read(self, timeout):
        if self.coming and self.coming[0][0] <= self.now + timeout:
            due, piece = heapq.heappop(self.coming)
            self.now = max(self.now, due)
            return piece
        self.sleep(timeout)
        return b""

    def close(self):
        pass


@pytest.fixture
def poll(make_settings, monkeypatch):
    """Polls from a cold start. Gives each channel's counts, and the warnings that were shown."""

    def run(kind, port, channels, timeout, interval, seed, lag=0.005):
        clock, pipes = MovableClock(), [still(counts) for counts in COUNTS.values()]
        simulated = SimulatedUs8004(address=3, dcon=kind is dcon, pipes=pipes, clock=clock)
        line = SimulatedLine(port, simulated, Faults(NOISE, late_by=1.2 * timeout, seed=seed), lag, POLLS * interval)
        for module in TIMED_MODULES:
            monkeypatch.setattr(f"agent.{module}.time", line)
        monkeypatch.setattr(attribution, "random", random.Random(seed))
        monkeypatch.setattr("agent.bus.connector.Connector._new_port", lambda _: line)
        counts, warnings = {channel: [] for channel in range(1, channels + 1)}, set()
        settings = config(line, {"m": kind(3, counts)}, interval=interval, bus={"timeout": timeout})
        meter = Plant(make_settings(settings), clock).meters["m"]
        meter.on_reading.append(lambda _, channel, reading, at: counts[channel].append(reading.counts))
        meter.on_state.append(lambda _: warnings.update(meter.warnings()))
        Poller(meter.bus, [meter], line).run()
        return counts, warnings

    return run


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("channels", "timeout", "interval"), [(1, 0.1, 1), (2, 0.5, 5), (4, 0.1, 3)])
@pytest.mark.parametrize("port", [DEVICE, GATEWAY])
@pytest.mark.parametrize("kind", [dcon, us800_4])
def test_half_of_the_polls_give_a_reading_and_none_is_wrong(poll, kind, port, channels, timeout, interval, seed):
    counts, warnings = poll(kind, port, channels, timeout, interval, seed)
    for channel, values in counts.items():
        assert set(values) == {COUNTS[channel]}
        assert len(values) >= POLLS / 2
    assert not any("second master" in warning for warning in warnings)


@pytest.mark.parametrize("lag", [0.4, 1.1, 3.5])
@pytest.mark.parametrize("kind", [dcon, us800_4])
def test_noise_does_not_hide_a_steady_lag(poll, kind, lag):
    counts, warnings = poll(kind, DEVICE, channels=2, timeout=0.25, interval=3, seed=0, lag=lag)
    assert all(set(values) <= {COUNTS[channel]} for channel, values in counts.items())
    assert any("late" in warning for warning in warnings)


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
    late = LateReplies(AdaptiveTimeout(BusSettings(port=DEVICE, timeout=0.25)))
    sent = Sent(read(3, 0xB2), "m", time.monotonic() - 1, 0.25)
    late.note_silence(sent)
    if is_damaged:
        late.note_damage(sent)
    if is_answered:
        late.note_reply(sent._replace(at=sent.at + 0.25), sent.at + 0.3, 0.05)
    if proved:
        late.note_proof(proved)
    assert late.has_given_up_on(read(3, 0xD6)) == is_in_doubt
