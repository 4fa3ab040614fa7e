"""No lost hours: catching up, the agent's own rows, and their way to the broker."""

from decimal import Decimal
from itertools import pairwise
from zoneinfo import ZoneInfo

import pytest

from agent.history.rules.counter import difference
from agent.periods import DAY, HOUR
from agent.simulator.echo import SimulatedEcho
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe
from tests.support.clocks import MovableClock, RunningClock, instant
from tests.support.configs import config, dcon, echo, us800_4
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


def archive_requests(line):
    return [heard.request for heard in line.heard if heard.request[0] == 0x23 and heard.request[2] in (11, 12)]


def test_a_first_start_backfills_and_each_later_hour_costs_one_exchange_a_counter(wire, site):
    meter = SimulatedUs8004(pipes=[Pipe(10, 8), Pipe(-5, 3)], clock=MovableClock())
    line = wire(meter)
    running = site(line, us800_4(1, [1, 2]), days=2)
    assert len(archive_requests(line)) <= 3 * 49 + 2 * 2 + 20  # with the midnights' run times, and the firmware
    line.heard.clear()
    running.live(3)
    running.step()
    assert len(archive_requests(line)) == 3 * 3
    for channel in (1, 2):
        rows = running.consumers.latest_rows(channel)
        assert list(rows) == list(range(NOON - 47 * HOUR, NOON + 4 * HOUR, HOUR))
        for end, row in rows.items():
            assert row["volume"] * 1000 == meter.counts(channel, end) - meter.counts(channel, end - HOUR)
    assert len(running.consumers.messages) == 2 * 51
    assert running.state()["history_until"] == "2026-06-15T15:00:00+00:00"


def test_the_run_time_is_kept_for_each_midnight(wire, site):
    meter = make_meter("us800-4", outages=[(NOON - 30 * HOUR, NOON - 28 * HOUR)])
    midnights = [b.run_time for b in site(wire(meter), us800_4(), days=3).bookings() if b.end % DAY == 0]
    assert [round((later - earlier) / 10_000) for earlier, later in pairwise(midnights)] == [24, 22]


def test_backfill_days_0_brings_no_old_row(wire, site):
    line = wire(make_meter("us800-4"))
    running = site(line, us800_4())
    assert (running.rows(), running.history.until) == ([], NOON)
    assert len(archive_requests(line)) < 10  # the counter to begin with, and how it is dated


def test_hours_that_the_meter_lacks_are_asked_for_once(wire, site):
    line = wire(make_meter("us800-4", outages=[(NOON - 9.5 * HOUR, NOON - 0.5 * HOUR)]))
    running = site(line, us800_4(), days=1)
    line.heard.clear()
    running.step(600)
    assert (len(running.rows()), archive_requests(line)) == (15, [])
    assert running.counted() == line.meters[0].counts(1, NOON) - line.meters[0].counts(1, NOON - DAY)


def test_a_channel_that_is_added_later_gets_its_own_backfill(wire, site):
    line = wire(SimulatedUs8004(pipes=[Pipe(10), Pipe(5)], clock=MovableClock()))
    site(line, us800_4(), days=1).live(2)
    running = site(line, us800_4(1, [1, 2]), days=1)
    assert (len(running.rows(1)), len(running.rows(2))) == (26, 24)


@every_kind
def test_water_across_a_gap_is_counted_once(wire, site, kind):
    meter = make_meter(kind)
    running = site(wire(meter), KINDS[kind][2])
    running.live(2)
    running.skip(5 * HOUR)
    running.live(2)
    assert running.counted() == pytest.approx(
        meter.counts(1, NOON + 9 * HOUR) - meter.counts(1, NOON), abs=50 * (kind == "dcon")
    )
    whole = [row.is_whole for row in running.rows()]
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
    rows = running.rows()[-6:]
    assert [row.end for row in rows] == list(range(NOON + HOUR, NOON + 7 * HOUR, HOUR))
    assert all(2000 < row.water / 1000 < 20000 for row in rows if row.is_whole)
    assert [abs(row.water) < 100_000 for row in rows if not row.is_whole] in ([], [True])


@pytest.mark.parametrize("kind", ["us800-4", "dcon"])
def test_reverse_flow_subtracts_even_through_zero(wire, site, kind):
    meter = make_meter(kind, Pipe(-10), installed=NOON - DAY)
    meter.pipes[0].jumps.append((0, 265_000))
    running = site(wire(meter), KINDS[kind][2])
    running.live(5)
    assert running.rows()[-1].counts < 0
    assert running.counted() == pytest.approx(-50_000, abs=5)


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize(("flow", "more"), [(1.5, 0.3), (150, 60), (1, 1.5)])
def test_a_flow_that_quickens_as_the_counter_crosses_zero_is_no_reset(wire, site, direction, flow, more):
    class Quickening(Pipe):
        def passed(self, at):
            return super().passed(at) + direction * more * max(0, at - (NOON - HOUR)) / HOUR

    meter = make_meter("us800-4", pipe := Quickening(direction * flow, flow / 10), installed=NOON - 2 * DAY)
    litres = meter.metered(1, NOON) - meter.metered(1, NOON - HOUR)
    pipe.jumps.append((0, direction * round(900 * flow) - meter.counts(1, NOON)))
    assert meter.counts(1, NOON - HOUR) * meter.counts(1, NOON) < 0
    newest = site(wire(meter), us800_4(), days=1).rows()[-1]
    assert (newest.end, newest.is_whole, newest.water) == (NOON, True, litres * 1000)


def test_newer_rules_send_only_the_hour_that_they_put_right(wire, site):
    line = wire(meter := make_meter("us800-4", Pipe(0, 300), now=(end := instant("2026-11-14T10:00Z")) + 600))

    def no_crossing(earlier, later):
        return None if later.at == end else difference(earlier, later)

    with pytest.MonkeyPatch.context() as older:
        older.setattr("agent.history.store.revision.RULES_VERSION", 1)
        older.setattr("agent.history.rules.steps.difference", no_crossing)
        older.setattr("agent.history.rules.steps.own_increase", lambda *points: None)
        assert site(line, us800_4(), days=1).rows()[-1].is_broken
    site.consumers.messages.clear()
    site(line, us800_4(), days=1)
    litres = meter.metered(1, end) - meter.metered(1, end - HOUR)
    assert [(instant(row["end"]), row["volume"] * 1000) for row in site.consumers.messages] == [(end, litres)]


@pytest.mark.parametrize("kind", ["us800-4", "echo"])
@pytest.mark.parametrize("step", [-3 * HOUR, -600, 600, 3 * HOUR])
def test_a_changed_meter_clock_neither_loses_nor_doubles_water(wire, site, kind, step):
    meter = make_meter(kind, now=NOON + 900)
    running = site(wire(meter), KINDS[kind][2])
    running.live(2)
    meter.set_drift(step)
    running.live(8)
    assert running.counted() == running.bookings()[-1].counts - meter.counts(1, NOON)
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
    assert sum(row["volume"] or 0 for row in running.consumers.messages) == pytest.approx(60, abs=Decimal("0.01"))


def test_a_corrected_weight_applies_to_the_stored_counts(wire, site):
    line = wire(make_meter("dcon", Pipe(10)))
    site(line, dcon(1, weight=0.01)).live(1)
    running = site(line, dcon(1, weight=0.001))
    running.live(1)
    assert [round(row["volume"]) for row in list(running.consumers.latest_rows().values())[1:]] == [10, 10]


def test_an_unsynchronised_host_or_a_late_reading_dates_no_row(wire, site):
    meter = make_meter("dcon")
    meter.clock.trusted = False
    running = site(wire(meter), dcon(1))
    meter.clock.trusted = True
    running.skip(120)
    running.live(1)
    assert [(row["total"], row["volume"]) for row in running.consumers.messages] == [(None, None)]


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
    assert volumes("day") == [240, None, None]  # The second has an hour's water, and no closing reading.
    assert volumes("month") == [31 * 240]


def test_the_running_agent_reads_on_the_hour_and_fetches_after_it(wire, site):
    clock = MovableClock(NOON - 100)
    meters = [
        SimulatedUs8004(address=n, pipes=[Pipe(3600)], clock=clock, dcon=n == 3, installed=NOON - DAY) for n in (1, 3)
    ]
    running = site(wire(*meters), meters={"a": us800_4(), "b": dcon()}, interval=600, steps=False)
    running.run_for(104)
    (own,) = site.consumers.messages
    assert (own["end"], own["source"], own["volume"]) == ("2026-06-15T12:00:00+00:00", "agent", None)
    assert own["total"] == pytest.approx(86400, abs=3)
    running.run_for(4)
    assert (own.pop("quality"), own.pop("booked")) == ("partial", pytest.approx(100, abs=3))
    assert site.consumers.messages[1:] == [own | {"source": "meter", "volume": 3600, "total": 86400}]
    assert running.state("b")["history_until"] == own["end"]


def test_rows_from_a_broker_outage_arrive_after_it_and_only_once(real_wire, service, broker, mqtt):
    meter = SimulatedUs8004(pipes=[Pipe(10, 8)], clock=RunningClock(NOON + 600))
    settings = config(real_wire(meter), {"m": us800_4()}, history={"backfill_days": 1})
    broker.kill()
    first = service(settings, meter.clock)
    wait_for(lambda: first.bookkeeper.statuses["m"].until == NOON)
    first.stop()
    broker.start()
    wait_for(lambda: mqtt.client.publish("probe", "x") and mqtt.on("/probe"))  # The listener is subscribed again.
    for count in (24, 25):
        running = service(settings, meter.clock)
        wait_for(lambda count=count: len(mqtt.history("m")) >= count)
        wait_for(lambda running=running: not running.bookkeeper.books.unsent(("m", 1), 1, None))
        running.stop()
        meter.clock.advance(HOUR)
    assert [instant(row["end"]) for row in mqtt.history("m")] == list(range(NOON - 23 * HOUR, NOON + 2 * HOUR, HOUR))
