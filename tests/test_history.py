"""No lost hours: catching up, the agent's own rows, and their way to the broker."""

import contextlib
import tempfile
import threading
from decimal import Decimal
from pathlib import Path
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agent.config.load import validate
from agent.errors import BadReply, ExchangeFailure
from agent.history.courier import Courier
from agent.periods import DAY, HOUR
from agent.simulator.echo import SimulatedEcho
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.wire import Wire
from agent.simulator.world import Pipe
from tests.support.clocks import MovableClock, instant
from tests.support.configs import config, dcon, echo, us800_4
from tests.support.site import Site
from tests.support.waiting import wait_for

NOON = instant("2026-06-15T12:00Z")
KINDS = {
    "us800-4": (SimulatedUs8004, {}, us800_4()),
    "echo": (SimulatedEcho, {}, echo()),
    "dcon": (SimulatedUs8004, {"dcon": True}, dcon(1)),
}
every_kind = pytest.mark.parametrize("kind", KINDS)


def make_meter(kind, pipe=None, now=NOON + 10, **more):
    model, options, _ = KINDS[kind]
    return model(pipes=[pipe or Pipe(10, 8)], clock=MovableClock(now), **options, **more)


@pytest.fixture(autouse=True)
def _no_rest(monkeypatch):
    monkeypatch.setattr("agent.bus.line._REST_FACTOR", 0)  # the hours pass in no time here


@pytest.fixture
def site(stack, make_settings):
    def start(line, meter_settings, days=0, **overrides):
        settings = make_settings(config(line, {"m": meter_settings}, history={"backfill_days": days}, **overrides))
        started = stack.enter_context(Site(settings, line.meters[0].clock))
        started.catch_up()
        return started

    return start


def archive_requests(line):
    return [heard.request for heard in line.heard if heard.request[0] == 0x23 and heard.request[2] in (11, 12)]


def test_a_first_start_backfills_and_each_later_hour_costs_one_exchange_a_counter(wire, site):
    meter = SimulatedUs8004(pipes=[Pipe(10, 8), Pipe(0, 3)], clock=MovableClock())
    line = wire(meter)
    running = site(line, us800_4(1, [1, 2]), days=2)
    assert len(archive_requests(line)) <= 3 * 49 + 5
    line.heard.clear()
    running.live(3)
    running.catch_up()
    assert len(archive_requests(line)) == 3 * 3
    for channel in (1, 2):
        rows = running.rows(channel)
        assert [row.end for row in rows] == list(range(NOON - 47 * HOUR, NOON + 4 * HOUR, HOUR))
        assert all(
            row.volume * 1000 == meter.counts(channel, row.end) - meter.counts(channel, row.start) for row in rows
        )
    assert running.meter.state()["history_until"] == "2026-06-15T15:00:00+00:00"


def test_backfill_days_0_reads_nothing_old(wire, site):
    line = wire(make_meter("us800-4"))
    assert site(line, us800_4()).rows() == []
    assert not line.heard


def test_hours_that_the_meter_lacks_are_asked_for_once(wire, site):
    line = wire(make_meter("us800-4", outages=[(NOON - 9.5 * HOUR, NOON - 0.5 * HOUR)]))
    running = site(line, us800_4(), days=1)
    line.heard.clear()
    running.catch_up()
    assert (len(running.rows()), len(line.heard)) == (15, 0)
    assert running.counted() == line.meters[0].counts(1, NOON) - line.meters[0].counts(1, NOON - DAY)


def test_a_channel_that_is_added_later_gets_its_own_backfill(wire, site):
    line = wire(SimulatedUs8004(pipes=[Pipe(10), Pipe(5)], clock=MovableClock()))
    with site(line, us800_4(), days=1) as running:
        running.live(2)
    running = site(line, us800_4(1, [1, 2]), days=1)
    assert (len(running.rows(1)), len(running.rows(2))) == (26, 24)


def test_a_misdated_archive_stores_nothing(wire, site):
    with pytest.raises(BadReply, match="disagree"):
        site(wire(make_meter("us800-4", increases_named_by_end=True)), us800_4(), days=1)


@every_kind
def test_water_across_a_gap_is_counted_once(wire, site, kind):
    meter = make_meter(kind)
    running = site(wire(meter), KINDS[kind][2])
    running.live(2)
    meter.clock.advance(5 * HOUR)
    running.live(2)
    assert running.counted() == pytest.approx(
        meter.counts(1, NOON + 9 * HOUR) - meter.counts(1, NOON), abs=50 * (kind == "dcon")
    )
    whole = [row.volume is not None for row in running.rows()]
    assert whole == ([False, True, True, False, True] if kind == "dcon" else [True] * 9)


@every_kind
@pytest.mark.parametrize("event", ["reset", "replaced by a newer one", "replaced by an older one"])
def test_a_new_counter_is_not_booked_as_water(wire, site, kind, event):
    line = wire(meter := make_meter(kind))
    running = site(line, KINDS[kind][2])
    running.live(3)
    if event == "reset":
        meter.pipes[0].jumps.append((meter.clock.now() + 60, -meter.counts(1, meter.clock.now())))
    else:
        installed = NOON - 30 * DAY if "newer" in event else 1_400_000_000
        line.meters = [make_meter(kind, installed=installed, serial="9" if kind == "echo" else 9)]
        line.meters[0].clock = meter.clock
    running.live(3)
    steps = [row.step for row in running.rows()[-6:]]
    assert all(2000 < step < 20000 for step in steps if step is not None)
    assert steps.count(None) <= 1


@pytest.mark.parametrize("kind", ["us800-4", "dcon"])
def test_reverse_flow_subtracts_even_through_zero(wire, site, kind):
    meter = make_meter(kind, Pipe(-10), installed=NOON - DAY)
    meter.pipes[0].jumps.append((0, 265_000))
    running = site(wire(meter), KINDS[kind][2])
    running.live(5)
    assert running.rows()[-1].total < 0
    assert running.counted() == pytest.approx(-50_000, abs=5)


@pytest.mark.parametrize("kind", ["us800-4", "echo"])
@pytest.mark.parametrize("step", [-3 * HOUR, -600, 600, 3 * HOUR])
def test_a_changed_meter_clock_neither_loses_nor_doubles_water(wire, site, kind, step):
    meter = make_meter(kind, now=NOON + 900)
    running = site(wire(meter), KINDS[kind][2])
    running.live(2)
    meter.set_drift(step)
    running.live(8)
    assert running.counted() == running.rows()[-1].counts - meter.counts(1, NOON)
    assert running.rows()[-1].end >= NOON + 7 * HOUR


@every_kind
@pytest.mark.parametrize(
    ("zone", "start"),
    [
        ("Europe/Berlin", "2026-03-28T22:00Z"),
        ("Europe/Berlin", "2026-10-24T22:00Z"),
        ("Asia/Kolkata", "2026-06-15T12:30Z"),
    ],
)
def test_daylight_saving_and_half_hour_zones(wire, site, kind, zone, start):
    meter = make_meter(kind, Pipe(10), instant(start) + 10, zone=ZoneInfo(zone))
    running = site(wire(meter), KINDS[kind][2], timezone=zone)
    running.live(6)
    assert sum(row.volume or 0 for row in running.rows()) == pytest.approx(60, abs=Decimal("0.01"))


def test_a_corrected_weight_applies_to_the_stored_counts(wire, site):
    line = wire(make_meter("dcon", Pipe(10)))
    with site(line, dcon(1, weight=0.01)) as running:
        running.live(1)
    running = site(line, dcon(1, weight=0.001))
    running.live(1)
    assert [round(row.volume) for row in running.rows()[1:]] == [10, 10]


def test_an_unsynchronised_host_or_a_late_reading_dates_no_row(wire, site):
    meter = make_meter("dcon")
    meter.clock.trusted = False
    running = site(wire(meter), dcon(1))
    meter.clock.trusted = True
    meter.clock.advance(120)
    running.live(1)
    assert running.rows() == []


def test_the_archive_command_serves_the_ledger(wire, site, connect):
    line = wire(make_meter("dcon", Pipe(10), instant("2026-05-01T00:00:01Z")))
    with site(line, dcon(1)) as running:
        running.live(25)
        line.meters[0].clock.set("2026-05-31T23:00:01Z")
        running.live(2)
    ask = connect(line, dcon(1))

    def volumes(period):
        rows = ask("archive", period=period, from_="2026-05-01")["rows"]
        assert {row["source"] for row in rows} == {"agent"}
        return [row["volume"] and round(row["volume"]) for row in rows]

    assert volumes("hour") == [10] * 25 + [None, 10]
    assert volumes("day") == [240, None]
    assert volumes("month") == [31 * 240]


def test_the_running_agent_reads_on_the_hour_and_fetches_after_it(wire, service, mqtt):
    clock = MovableClock(NOON - 3)
    meters = [
        SimulatedUs8004(address=n, pipes=[Pipe(3600)], clock=clock, dcon=n == 3, installed=NOON - DAY) for n in (1, 3)
    ]
    service(config(wire(*meters), {"a": us800_4(), "b": dcon()}, interval=600), clock)
    (own,), (archived,) = (wait_for(lambda meter=meter: mqtt.history(meter)) for meter in "ba")
    assert (own["end"], own["source"], own["volume"]) == ("2026-06-15T12:00:00+00:00", "agent", None)
    assert own["total"] == pytest.approx(86400, abs=3)
    assert archived == own | {"source": "meter", "volume": 3600, "total": 86400}
    assert mqtt.state("b/state", lambda state: state["history_until"])["history_until"] == own["end"]


def test_rows_from_a_broker_outage_arrive_after_it_and_only_once(wire, service, broker, mqtt):
    meter = make_meter("us800-4", now=NOON + 600)
    settings = config(wire(meter), {"m": us800_4()}, history={"backfill_days": 1})
    broker.kill()
    first = service(settings, meter.clock)
    wait_for(lambda: first.plant.meters["m"].history_until == NOON)
    first.stop()
    broker.start()
    wait_for(mqtt.client.is_connected)
    for count in (24, 25):
        running = service(settings, meter.clock)
        wait_for(lambda count=count: len(mqtt.history("m")) >= count)
        mqtt.ask("m", "read")
        running.stop()
        meter.clock.advance(HOUR)
    assert [instant(row["end"]) for row in mqtt.history("m")] == list(range(NOON - 23 * HOUR, NOON + 2 * HOUR, HOUR))


class Killed(BaseException):
    pass


EVENTS = st.one_of(
    st.tuples(st.just("hours pass"), st.integers(1, 40)),
    st.tuples(
        st.sampled_from(["kill in a download", "kill in a delivery", "meter fails in a download"]), st.integers(0, 30)
    ),
    st.tuples(st.sampled_from(["broker down", "broker up", "work"]), st.just(0)),
)


@settings(max_examples=25)
@pytest.mark.parametrize("kind", ["us800-4", "echo"])
@given(events=st.lists(EVENTS, min_size=3, max_size=10))
def test_kills_and_outages_in_any_order_lose_no_row(kind, events):
    meter, received, broker_is_up = make_meter(kind, now=NOON + 600), [], True
    with (
        tempfile.TemporaryDirectory() as folder,
        Wire([meter], baud=4_000_000, is_paced=False) as line,
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setattr("agent.history.catch_up._SAVE_ROWS", 5)
        patch.setattr("agent.history.courier._BATCH", 3)
        data = config(line, {"m": KINDS[kind][2]}, state_dir=folder, commands={"attempts": 1})
        for event, number in [("work", 0), *events, ("broker up", 0)]:
            meter.clock.advance(number * HOUR * (event == "hours pass"))
            broker_is_up = {"broker down": False, "broker up": True}.get(event, broker_is_up)
            steps = iter(range(number))

            def stumble(during, event=event, steps=steps):
                if event.endswith(during) and next(steps, None) is None:
                    raise Killed if event.startswith("kill") else ExchangeFailure

            def deliver(meter, payload, is_up=broker_is_up, stumble=stumble):
                stumble("delivery")
                received.extend(payload["rows"] * is_up)
                return is_up

            with Site(validate(data, Path("test")), meter.clock) as running, contextlib.suppress(Killed):
                exchange = running.meter.bus.line.exchange
                running.meter.bus.line.exchange = lambda e, stumble=stumble, real=exchange: (
                    stumble("download") or real(e)
                )
                if event != "hours pass":
                    with contextlib.suppress(ExchangeFailure):
                        running.catch_up()
                    Courier([running.meter], running.ledger, deliver, threading.Event()).deliver_all()
    first_seen = {instant(row["end"]): row["volume"] * 1000 for row in received}
    ends = range(NOON + HOUR, int(meter.clock.now()), HOUR)
    assert list(first_seen.items()) == [(end, meter.counts(1, end) - meter.counts(1, end - HOUR)) for end in ends]
