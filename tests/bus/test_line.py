"""What a bad line does, and that none of it becomes a value."""

from itertools import pairwise
from types import SimpleNamespace

import pytest

from agent.errors import BadReply
from agent.simulator.echo import SimulatedEcho
from agent.simulator.faults import Faults
from agent.simulator.us800 import SimulatedUs800
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe
from tests.support.clocks import MovableClock
from tests.support.configs import dcon, echo, us800, us800_4
from tests.support.scripted import Transcript


def pipes():
    return [Pipe(10), Pipe(-20)]


KINDS = {
    "us800": (lambda: SimulatedUs800(address=2, pipes=pipes()), us800(2, [1, 2])),
    "us800-4": (lambda: SimulatedUs8004(pipes=pipes()), us800_4(1, [1, 2])),
    "dcon": (lambda: SimulatedUs8004(address=3, pipes=pipes(), dcon=True), dcon(3, [1, 2])),
    "echo": (lambda: SimulatedEcho(pipes=pipes()[:1]), echo()),
    "echo over modbus": (lambda: SimulatedEcho(pipes=pipes()[:1], over_modbus=True), echo(1)),
}


def assert_true_values(ask, meter):
    channels = ask("read")["channels"]
    assert len(channels) == len(meter.pipes)
    for values, pipe in zip(channels, meter.pipes, strict=True):
        assert values["flow"] == pytest.approx(pipe.mean, abs=1e-4)
        assert values["volume"] == pytest.approx(
            meter.counts(values["channel"], meter.clock.now()) * pipe.weight, abs=0.2
        )


@pytest.mark.parametrize("echoes", [False, True], ids=["", "adapter echoes"])
@pytest.mark.parametrize("fault", ["lose", "flip", "cut", "pad", "split", "late"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_fault_costs_no_reading_and_makes_no_wrong_one(wire, connect, kind, fault, echoes):
    make, settings = KINDS[kind]
    meter, faults = make(), Faults(late_by=0.4)
    faults.script = [fault]
    assert_true_values(connect(wire(meter, echoes=echoes, faults=faults), settings), meter)
    assert faults.injected[fault] == 1


@pytest.mark.parametrize("kind", ["us800-4", "dcon"])
def test_the_reply_to_a_repeated_request_is_not_credited_to_the_next_channel(wire, connect, kind):
    make, settings = KINDS[kind]
    meter, faults = make(), Faults(late_by=0.45)
    faults.script = ["late"] * 3
    assert_true_values(connect(wire(meter, faults=faults), settings), meter)


@pytest.mark.parametrize("local_echo", [{}, {"local_echo": True}, {"local_echo": False}])
def test_no_echo_is_taken_for_a_parameter_whatever_is_configured(wire, connect, local_echo):
    ask = connect(wire(SimulatedUs8004(pipes=pipes()), echoes=True), us800_4(), bus=local_echo)
    assert [row["value"] for row in ask("parameters", numbers=[0, 8, 60])["rows"]] == [123456, 0, 28]


def test_a_reply_that_equals_its_request_is_read_where_there_is_no_echo(wire, connect):
    ask = connect(wire(SimulatedUs8004(pipes=pipes()), faults=Faults({"pad": 1})), us800_4())
    assert ask("parameters", numbers=[8])["rows"][0]["value"] == 0


def test_an_echos_reply_may_contain_its_request(wire, connect):
    meter = SimulatedEcho(pipes=[Pipe(0, weight=1, jumps=[(0, 0x0102AA)])])
    assert connect(wire(meter), echo())("read")["channels"][0]["volume"] == 0x0102AA


def test_a_dcon_counter_is_not_torn_by_a_carry(wire, connect):
    for carry_after in range(1, 12):
        meter = SimulatedUs8004(address=3, dcon=True, pipes=[Pipe(0, weight=1, jumps=[(0, 199_999)])])
        answer, asked = meter.answer, []

        def carry_midway(request, meter=meter, answer=answer, asked=asked, carry_after=carry_after):
            asked.append(request)
            if len(asked) == carry_after:
                meter.pipes[0].jumps.append((0, 1))
            return answer(request)

        meter.answer = carry_midway
        ask = connect(wire(meter), dcon(weight=1))
        assert ask.meter.driver.read_channel(SimpleNamespace(ask=ask.meter.bus.line.exchange), 1).counts in (
            199_999,
            200_000,
        )


@pytest.mark.parametrize("counts", [-61, -100_000, -1_234_567, 9_999_999_999])
def test_dcon_counters_keep_their_sign_and_size(wire, connect, counts):
    meter = SimulatedUs8004(address=3, dcon=True, pipes=[Pipe(0, jumps=[(0, counts)])])
    assert connect(wire(meter), dcon())("read")["channels"][0]["volume"] == counts / 1000


@pytest.mark.parametrize(("baud", "gap"), [(9600, 0.00401), (19200, 0.002), (115200, 0.00175)])
def test_every_frame_has_its_silence_before_it(wire, connect, baud, gap):
    line = wire(SimulatedUs8004(pipes=pipes()), baud=baud)
    connect(line, us800_4(1, [1, 2]))("parameters", numbers=list(range(20)))
    assert min(heard.silence for heard in line.heard) >= gap


def test_a_us800_in_gsm_mode_gets_five_seconds(wire, connect):
    meter = SimulatedUs800(address=2, pipes=[Pipe(10)], frame_silence=5)
    assert_true_values(connect(wire(meter), us800(gsm=True), commands={"attempts": 1}), meter)


@pytest.mark.parametrize(("strict_rest", "rests"), [(False, False), (True, True)])
def test_an_echos_archive_pages_rest_only_on_request(wire, connect, strict_rest, rests):
    line = wire(SimulatedEcho(pipes=[Pipe(5)], clock=MovableClock()))
    ask = connect(line, echo(strict_rest=strict_rest))
    ask("archive", period="hour", last=1)
    ask("archive", period="hour", last=1)
    first, second = (heard.at for heard in line.heard if heard.request[1] == 4)
    assert (second - first > 100 * (5 + 3 * 8 + 2) * 10 / 9600) == rests


def test_backoff_grows(wire, connect):
    faults = Faults()
    faults.script = ["lose"] * 4
    line = wire(SimulatedUs8004(pipes=pipes()), faults=faults)
    connect(line, us800_4(), bus={"timeout": 0.05})("read_clock")
    gaps = [later.at - earlier.at for earlier, later in pairwise(line.heard)]
    assert len(gaps) >= 4
    assert all(gap >= 0.1 * 2**attempt for attempt, gap in enumerate(gaps))


def test_a_line_that_never_falls_silent_is_named(wire, connect):
    line = wire(Transcript(frames={}))
    line.repeat(lambda at: line.send(b"\x55", at), every=0.001)
    with pytest.raises(BadReply, match="never falls silent"):
        connect(line, us800_4(), bus={"frame_gap": 1}, commands={"attempts": 1})("read")
