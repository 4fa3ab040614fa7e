"""What is fetched from the meters through a plant's mishaps. The meters pass 6.6 m³ an hour."""

from collections import Counter
from itertools import permutations, takewhile
from zoneinfo import ZoneInfo

import pytest

from agent.history.store.ledger import Addition
from agent.history.store.logbook import Logbook
from agent.meters.values import NOT_KNOWN
from agent.observation import Observation, Source
from agent.periods import DAY, HOUR, to_seconds, to_stamp
from agent.simulator.echo import SimulatedEcho
from agent.simulator.us800 import SimulatedUs800
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe
from tests.support.clocks import MovableClock, instant
from tests.support.configs import dcon, echo, us800, us800_4
from tests.support.scripted import still

NOON = instant("2026-06-15T12:00Z")
KINDS = {"us800-4": (SimulatedUs8004, us800_4(1)), "echo": (SimulatedEcho, echo()), "us800": (SimulatedUs800, us800(1))}
LIVE = 0.1  # m³ that pass in the seconds which polls and rests take
with_an_archive = pytest.mark.parametrize("kind", ["us800-4", "echo"])
JUNK = ("zeros", "ones", "old", "silence")


def make_meter(kind, clock=None, serial=None, pipes=None, **more):
    if serial and kind != "us800":
        more["serial"] = str(serial) if kind == "echo" else serial
    return KINDS[kind][0](
        pipes=pipes or [Pipe(6.6, 3)], clock=clock or MovableClock(NOON + 10), frame_silence=0, **more
    )


def passed(meter, start, end):
    return (meter.metered(1, end) - meter.metered(1, start)) / 1000


def slots(running, channel=1, source=Source.HOURLY):
    ledger, key = running.books.ledger, ("m", channel)
    extent = ledger.extents(key).get(source)
    return list(ledger.read(key, source, extent.first, extent.last)) if extent else []


def entries(running, channel=1, source=Source.HOURLY):
    return [entry for _, entry in slots(running, channel, source) if not entry.is_blank]


def dates(running, channel=1):
    return [entry.date for entry in entries(running, channel)]


def hours(first, last):
    return list(range(first, last + 1, HOUR))


def assert_nothing_is_stored_twice(running):
    stored = Counter((entry.serial, entry.date, entry.counts) for entry in entries(running))
    assert [entry for entry, times in stored.items() if times > 1] == []


def incidents(running):
    return [incident.kind for incident in Logbook(running.books.ledger).incidents("m", 0, 2**40)]


def restart_clock(meter, shown):
    meter.set_drift(instant(shown) - meter.clock.now())


@pytest.mark.parametrize(
    ("kind", "year", "junk"),
    [("echo", 2000, None), ("echo", 2005, None), ("us800-4", 2000, "old"), ("us800-4", 2005, "zeros")],
)
@pytest.mark.parametrize("hours_off", [0, 90])
def test_a_clock_that_restarts_and_is_set_four_days_later(wire, site, kind, year, junk, hours_off):
    line = wire(meter := make_meter(kind, **({"junk": junk} if junk else {})))
    running = site(line, KINDS[kind][1], days=2)
    running.live(2)
    running.step(1200)
    restart_clock(meter, f"{year}-01-01T00:00Z")
    running.step(HOUR - 1200)
    running.live(2)
    running.stop()
    meter.clock.advance(hours_off * HOUR)
    running = site(line, KINDS[kind][1], days=2)
    for _ in range((96 - hours_off) // 6):
        running.step(5 * HOUR)
        running.live(1)
    assert running.history.clock_error == pytest.approx(meter.drift, abs=2 * HOUR)
    assert "behind the host's" in running.state()["warning"]
    # The meter's hours no longer end with the host's, so the last may be short.
    so_far = [passed(meter, NOON - 2 * DAY, NOON + hour * HOUR + 120) for hour in (100, 101)]
    assert so_far[0] < running.consumers.home.total() < so_far[1]

    running.step(1200)
    meter.set_drift(0)
    running.step(HOUR - 1200)
    running.live(4)
    assert (running.history.clock_error, running.state()["warning"]) == (0, "none")
    assert running.consumers.home.total() == pytest.approx(passed(meter, NOON - 2 * DAY, NOON + 106 * HOUR), abs=LIVE)
    assert min(date for date in dates(running) if date > NOON - 999 * DAY) == NOON - 2 * DAY
    assert_nothing_is_stored_twice(running)
    assert incidents(running) == ["clock"]


@pytest.mark.parametrize(
    ("kind", "firmware"), [("echo", {}), ("us800-4", {"junk": "zeros", "files_skipped_periods": False})]
)
@pytest.mark.parametrize(("year", "hours_wrong"), [(2000, 100), (2005, 100), (2005, 14), (2035, 100)])
@pytest.mark.parametrize("ran_before", [False, True])
@pytest.mark.slow
def test_a_clock_that_is_set_right_while_the_agent_is_off(wire, site, kind, firmware, year, hours_wrong, ran_before):
    line = wire(meter := make_meter(kind, installed=NOON - 200 * DAY, **firmware))
    if ran_before:
        site(line, KINDS[kind][1], days=2).stop()
    meter.clock.advance(1200)
    restart_clock(meter, f"{year}-01-01T00:20Z")
    meter.clock.advance(10 * HOUR - 1200)
    running = site(line, KINDS[kind][1], days=2)
    running.live(2)
    assert running.history.clock_error == pytest.approx(meter.drift, abs=HOUR)
    running.stop()
    meter.clock.advance((hours_wrong - 13) * HOUR + 1200)
    meter.set_drift(0)
    meter.clock.advance(HOUR - 1200)
    running = site(line, KINDS[kind][1], days=2)
    running.live(2)
    assert_nothing_is_stored_twice(running)
    first = entries(running)[0].counts
    assert not ran_before or first == meter.counts(1, NOON - 2 * DAY)
    last = meter.counts(1, NOON + (hours_wrong + 2) * HOUR)
    assert running.consumers.home.total() == pytest.approx((last - first) / 1000, abs=LIVE)
    assert (running.history.has_all_the_past, running.state()["warning"]) == (True, "none")
    assert incidents(running) == ["clock"]


@with_an_archive
def test_a_clock_that_is_ten_days_behind_for_four_days(wire, site, kind):
    meter = make_meter(kind)
    running = site(wire(meter), KINDS[kind][1], days=12)
    running.step(1200)
    meter.set_drift(-10 * DAY)
    running.step(HOUR - 1200)
    for _ in range(8):
        running.step(12 * HOUR)
    running.step(1200)
    meter.set_drift(0)
    running.step(HOUR - 1200)
    running.live(2)
    assert_nothing_is_stored_twice(running)
    assert running.consumers.home.total() == pytest.approx(passed(meter, NOON - 12 * DAY, NOON + 100 * HOUR), abs=LIVE)


@pytest.mark.parametrize("shown", [None, "2000-01-01T00:20Z", "2005-01-01T00:20Z"])
def test_an_echo_whose_archive_is_wiped_goes_on(wire, site, shown):
    meter = make_meter("echo")
    running = site(wire(meter), echo(), days=2)
    running.step(1200)
    written = meter._written
    meter._written = lambda period: takewhile(lambda row: row[0] > NOON + 1200, written(period))
    if shown:
        restart_clock(meter, shown)
    running.step(HOUR - 1200)
    running.live(5)
    assert bool(running.history.clock_error) == bool(shown)
    running.step(1200)
    meter.set_drift(0)
    running.step(HOUR - 1200)
    running.live(2)
    assert dates(running)[-3:] == hours(NOON + 7 * HOUR, NOON + 9 * HOUR)
    assert_nothing_is_stored_twice(running)
    assert running.consumers.home.total() == pytest.approx(passed(meter, NOON - 2 * DAY, NOON + 9 * HOUR), abs=LIVE)


@with_an_archive
@pytest.mark.parametrize("lost", [slice(-30, None), slice(-200, None), slice(20, 220), slice(100), slice(None)])
@pytest.mark.slow
def test_entries_that_the_ledger_has_lost_are_fetched_again_and_only_those(wire, site, kind, lost):
    line = wire(meter := make_meter(kind))
    running = site(line, KINDS[kind][1], days=10)
    positions = [position for position, _ in slots(running)[lost]]
    running.books.ledger.add([Addition(("m", 1), Source.HOURLY, [Observation()] * len(positions), positions[0])])
    running = site(line, KINDS[kind][1], days=10)
    running.live(8)
    assert [date for date in dates(running) if date >= NOON - 10 * DAY] == hours(NOON - 10 * DAY, NOON + 8 * HOUR)
    assert_nothing_is_stored_twice(running)
    assert running.history.has_all_the_past
    assert running.consumers.home.total() == pytest.approx(passed(meter, dates(running)[0], NOON + 8 * HOUR))


@pytest.mark.parametrize("junk", JUNK)
@pytest.mark.parametrize("is_by_end", [False, True])
@pytest.mark.parametrize("is_closing", [False, True])
@pytest.mark.parametrize("is_filed", [False, True])
@pytest.mark.parametrize(("minute", "swing"), [(0, 0), (0, 3), (30, 0)])
@pytest.mark.slow
def test_a_first_hour_gets_its_own_water_or_none(wire, site, junk, is_by_end, is_closing, is_filed, minute, swing):
    firmware = {"junk": junk, "increases_named_by_end": is_by_end, "closing_counters_under_start": is_closing}
    started, pipes = NOON - 11 * HOUR + minute * 60, [Pipe(6.6, swing)]
    meter = make_meter("us800-4", pipes=pipes, installed=started, files_its_first_period=is_filed, **firmware)
    metered = meter.metered
    meter.metered = lambda channel, at: metered(channel, at) + 2000 * (at > started + 60)  # The pipe fills.
    running = site(wire(meter), us800_4(), days=2)
    for _ in range(3):
        rows = [row for row in running.archive(period="hour", last=24)["rows"] if row["volume"] is not None]
        assert len(rows) >= 10
        for row in rows:
            assert float(row["volume"]) == passed(meter, instant(row["start"]), instant(row["end"]))
    bars = {end: bar for end, bar in running.consumers.home.bars().items() if bar}
    assert bars.keys() - {NOON - 10 * HOUR} == set(hours(NOON - 9 * HOUR, NOON))
    running.step(20)
    assert running.history.has_all_the_past
    assert bars == {end: passed(meter, end - HOUR, end) for end in bars}


@pytest.mark.parametrize("is_by_end", [False, True])
@pytest.mark.parametrize(("flow", "left"), [(-12, 1), (-12, 500), (-12, -5), (-900, 3), (12, -1)])
def test_each_hour_in_which_a_counter_nears_zero_has_the_meters_own_increase(wire, site, is_by_end, flow, left):
    meter = make_meter("us800-4", pipes=[Pipe(flow)], increases_named_by_end=is_by_end)
    meter.pipes[0].jumps.append((0, left * 1000 - meter.counts(1, NOON + 3 * HOUR)))
    running = site(wire(meter), us800_4(), days=1)
    running.live(3)
    increases = [entry.increase for entry in entries(running)[1:]]
    assert increases == pytest.approx([flow * 1000] * 27, abs=1)


@pytest.mark.parametrize(("dead", "counts"), [(1, 0), (1, -1), (2, 0), (2, 5000)])
@pytest.mark.parametrize("is_added_later", [False, True])
@pytest.mark.slow
def test_a_channel_with_no_history_holds_up_no_other(wire, site, counts, dead, is_added_later):
    pipes, good = [Pipe(6.6, 3)], 3 - dead
    pipes.insert(dead - 1, still(counts, is_failing=True))
    line = wire(meter := make_meter("us800-4", pipes=pipes))
    if is_added_later:
        site(line, us800_4(1, [good]), days=1).live(1)
    else:
        meter.clock.advance(HOUR)
    running = site(line, us800_4(1, [1, 2]), days=33)
    running.live(2)
    assert dates(running, good) == hours(NOON + HOUR - 33 * DAY, NOON + 3 * HOUR)
    assert (running.history.has_all_the_past, running.history.until) == (True, NOON + 3 * HOUR)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("replaces_one", [False, True])
def test_a_new_meters_zeros_are_its_first_reading(wire, site, kind, replaces_one):
    line = wire(old := make_meter(kind))
    running = site(line, KINDS[kind][1], interval=10, steps=replaces_one)
    line.meters = [new := make_meter(kind, old.clock, 77, [still(0, is_failing=True)])]
    new.powered_hours = lambda at: 0  # Its run time stands until it measures.
    running.run_for(120)
    reading = running.meter.last_reading(1)
    assert (reading.counts, reading.run_time) == (0, 0)


@pytest.mark.parametrize(("kind", "junk"), [("echo", None), *(("us800-4", junk) for junk in JUNK)])
@pytest.mark.parametrize("ran_before", [False, True])
@pytest.mark.slow
def test_a_meter_that_never_has_power_at_a_turn_of_the_hour_is_left_in_peace(wire, site, kind, junk, ran_before):
    mornings = [NOON + day * DAY - 2 * HOUR for day in range(5)]
    outages = [(morning + 3000, morning + DAY + 300) for morning in mornings]
    more = ({"junk": junk} if junk else {}) | ({} if ran_before else {"installed": mornings[0] + 300})
    line = wire(meter := make_meter(kind, MovableClock(mornings[1]), outages=outages, **more))
    running = site(line, KINDS[kind][1], days=1, interval=60, steps=False)
    for morning in mornings[1:4]:
        meter.is_dead = False
        running.go_to(morning + 301)
        running.run_for(600)
        asked = len(line.heard)
        running.run_for(2000)
        assert (running.history.has_all_the_past, running.history.clock_error or 0) == (True, 0)
        warning = running.state()["warning"]
        assert warning == "none" or (morning == mornings[1] and "awaits a full hour with power" in warning)
        is_for_the_archive = (lambda r: r[1] in (4, 5)) if kind == "echo" else (lambda r: r[0] == 0x23 and r[2] == 12)
        assert sum(is_for_the_archive(heard.request) for heard in list(line.heard)[asked:]) == 0
        meter.is_dead = True
        running.go_to(morning + 3100)
    assert "clock" not in incidents(running)


@with_an_archive
@pytest.mark.parametrize(
    ("now", "zone", "month_began"),
    [
        ("2026-08-01T00:00:10+12:00", "Asia/Kamchatka", "2026-07-01T00:00+12:00"),
        ("2026-08-31T23:59:00-10:00", "Pacific/Honolulu", "2026-07-01T00:00-10:00"),
        ("2026-11-30T23:50:00+01:00", "Europe/Berlin", "2026-10-01T00:00+02:00"),
        ("2026-01-31T00:10:00+05:30", "Asia/Kolkata", "2025-12-01T00:00+05:30"),
    ],
)
@pytest.mark.parametrize("had_31_days", [False, True])
@pytest.mark.slow
def test_the_default_fetches_all_of_last_month(wire, site, kind, now, zone, month_began, had_31_days):
    line = wire(make_meter(kind, MovableClock(now), zone=ZoneInfo(zone)))
    began = to_seconds(to_stamp(instant(month_began), ZoneInfo(zone)))
    if had_31_days:
        running = site(line, KINDS[kind][1], days=31, timezone=zone)
        assert dates(running)[-1] - dates(running)[0] == 31 * DAY
    running = site(line, KINDS[kind][1], timezone=zone, history={})
    assert began - DAY <= dates(running)[0] <= began
    assert running.history.has_all_the_past


def swap(site, line, running, new, settings):
    """Take the meter off at 20 minutes past, and have the new one answer at the next turn of the hour."""
    running.step(1200)
    running.stop()
    line.meters = [new]
    new.clock.advance(HOUR - 1200)
    return site(line, settings, days="all")


@pytest.mark.parametrize(("old_kind", "kind"), [*permutations(KINDS, 2), ("echo", "echo"), ("us800-4", "us800-4")])
def test_a_meter_from_another_well_is_not_asked_for_its_past(wire, site, old_kind, kind):
    line = wire(old := make_meter(old_kind))
    running = site(line, KINDS[old_kind][1])
    running.live(2)
    stops = [(NOON - 9 * HOUR, NOON - 8 * HOUR), (NOON + 5 * HOUR + 600, NOON + 5 * HOUR + 1200)]
    new = make_meter(kind, old.clock, 77, installed=NOON - 200 * DAY, outages=stops[:1])
    running = swap(site, line, running, new, KINDS[kind][1])
    running.live(2)
    new.outages = stops
    running.live(2)
    fetched = [entry.date for entry in entries(running) if entry.serial == "77"]
    assert fetched == ([] if kind == "us800" else hours(fetched[0], NOON + 7 * HOUR))
    assert all(date >= NOON - HOUR for date in fetched)
    assert slots(running, source=Source.DAILY) == slots(running, source=Source.MONTHLY) == []
    assert running.history.has_all_the_past
    here = passed(old, NOON, NOON + 2 * HOUR + 1200) + passed(new, NOON + 3 * HOUR, NOON + 7 * HOUR)
    assert running.consumers.home.total() == pytest.approx(here, abs=2 * LIVE)
    assert logged_stops(running) == (stops[1:] if kind == "echo" else [])


def logged_stops(running):
    rows = Logbook(running.books.ledger).interruptions("m", 0, 2**40)
    return [(to_seconds(row.start), to_seconds(row.end)) for row in rows if row.code != NOT_KNOWN]


@with_an_archive
@pytest.mark.parametrize("stand_in_kind", KINDS)
@pytest.mark.parametrize("hours_away", [1, 5, 100])
@pytest.mark.slow
def test_a_meter_that_comes_back_after_a_stand_in_goes_on(wire, site, kind, stand_in_kind, hours_away):
    line = wire(meter := make_meter(kind, installed=NOON - 2 * DAY - 600))
    running = site(line, KINDS[kind][1], days="all")
    left, fitted, back = NOON + 1200, NOON + HOUR, NOON + (hours_away + 1) * HOUR
    stand_in = make_meter(stand_in_kind, meter.clock, 77, installed=NOON - 99 * DAY)
    running = swap(site, line, running, stand_in, KINDS[stand_in_kind][1])
    running.step((hours_away - 1) * HOUR)
    meter.outages.append((left + 30, back - 60))
    running = swap(site, line, running, meter, KINDS[kind][1])
    running.live(3)
    assert_nothing_is_stored_twice(running)
    own = [entry.date for entry in entries(running) if entry.serial != "77" and entry.date > NOON]
    assert own == hours(back, back + 3 * HOUR)
    here = passed(meter, dates(running)[0], back + 3 * HOUR) + passed(stand_in, fitted, back - HOUR + 1200)
    assert running.consumers.home.total() == pytest.approx(here, abs=3 * LIVE)
    assert logged_stops(running) == []


@with_an_archive
@pytest.mark.parametrize("year", [2026, 2005])
@pytest.mark.parametrize("hours_away", [0, 4])
def test_a_stand_in_comes_and_goes_while_the_agent_runs(wire, site, kind, year, hours_away):
    line = wire(meter := make_meter(kind))
    running = site(line, KINDS[kind][1], days=1)
    left, fitted, taken_off, back = NOON + 600, NOON + 1200, *(NOON + hours_away * HOUR + s for s in (2000, 2600))
    stand_in = make_meter(kind, meter.clock, 77, installed=NOON - 99 * DAY, outages=[(NOON - DAY, fitted)])
    stand_in.drift = instant(f"{year}-06-15T12:00Z") - NOON

    def change(off, on, new):
        running.go_to(off)
        line.meters = []
        running.step(1)
        line.meters = [new]
        running.go_to(on + 1)

    change(left, fitted, stand_in)
    running.live(hours_away)
    meter.outages = [(left, back)]
    change(taken_off, back, meter)
    ends = hours(NOON + (hours_away + 1) * HOUR, NOON + (hours_away + 3) * HOUR)
    for end in ends:
        running.go_to(end + 10)
    assert_nothing_is_stored_twice(running)
    assert dates(running)[-3:] == ends
    assert (running.history.clock_error, running.state()["warning"], logged_stops(running)) == (0, "none", [])
    here = passed(meter, NOON - DAY, ends[-1]) + passed(stand_in, fitted, taken_off)
    assert running.consumers.home.total() == pytest.approx(here, abs=3 * LIVE)


@pytest.mark.parametrize("begins_with_dcon", [False, True])
def test_a_spell_of_dcon_costs_no_hour(wire, site, begins_with_dcon):
    line = wire(meter := make_meter("us800-4"))
    if not begins_with_dcon:
        site(line, us800_4(1), days=2).stop()
    meter.dcon = True
    site(line, dcon(1), days=2).live(5)
    meter.dcon = False
    running = site(line, us800_4(1), days=2)
    running.live(1)
    first = NOON - 2 * DAY + 5 * HOUR * begins_with_dcon
    assert dates(running) == hours(first, NOON + 6 * HOUR)
    assert running.consumers.home.total() == pytest.approx(passed(meter, first, NOON + 6 * HOUR))


def test_a_meter_that_runs_on_and_writes_nothing_is_named(wire, site):
    meter = make_meter("echo")
    written = meter._written
    meter._written = lambda period: (row for row in written(period) if row[0] <= NOON)
    running = site(wire(meter), echo(), days=1)
    running.live(3)
    assert "no recent hours" in running.state()["warning"]
    meter._written = written
    running.live(1)
    assert running.state()["warning"] == "none"
