"""What happens in a plant's life, each with its right result. The meters pass 6.6 m³ an hour."""

import shutil
import struct
from decimal import Decimal
from zoneinfo import ZoneInfo

import pytest

from agent.history.collect.bookkeeper import MOST_ASKINGS_AGAIN
from agent.periods import DAY, HOUR
from agent.simulator.echo import SimulatedEcho
from agent.simulator.faults import _blank
from agent.simulator.us800 import SimulatedUs800
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe
from tests.support.clocks import MovableClock, instant
from tests.support.configs import echo, us800, us800_4
from tests.support.scripted import still

NOON = instant("2026-06-15T12:00Z")
MIDNIGHT = NOON + 12 * HOUR
KINDS = {"us800-4": (SimulatedUs8004, us800_4()), "echo": (SimulatedEcho, echo()), "us800": (SimulatedUs800, us800(1))}
with_an_archive = pytest.mark.parametrize("kind", ["us800-4", "echo"])
LIVE = 0.03  # m³ that pass in the seconds which polls and rests take


def make_meter(kind, now=NOON + 10, pipe=None, **more):
    clock = now if isinstance(now, MovableClock) else MovableClock(now)
    return KINDS[kind][0](pipes=[pipe or Pipe(6.6, 3)], clock=clock, frame_silence=0, **more)


def passed(meter, start, end):
    return (meter.metered(1, end) - meter.metered(1, start)) / 1000


def total(running, **request):
    (found,) = running.archive(**request)["totals"]
    return {key: float(value) if isinstance(value, Decimal) else value for key, value in found.items()}


def assert_every_bar_is_right(running, meter, since):
    bars = {end: bar for end, bar in running.consumers.home.bars().items() if bar}
    ends = range(since + HOUR, int(meter.clock.now()), HOUR)
    assert bars == {end: passed(meter, end - HOUR, end) for end in ends}
    assert {end: float(row["volume"]) for end, row in running.consumers.latest_rows().items()} == bars


@with_an_archive
def test_forty_minutes_without_power_take_nothing_out_of_the_month(wire, site, kind):
    cut = instant("2026-05-12T23:40Z")
    meter = make_meter(kind, outages=[(cut, cut + 2400)])
    found = total(site(wire(meter), KINDS[kind][1]), period="day", from_="2026-05-01", to="2026-06-01")
    opening, closing = (meter.counts(1, instant(f"2026-0{month}-01T00:00Z")) / 1000 for month in (5, 6))
    assert (found["opening"], found["closing"], found["adjustment"]) == (opening, closing, 0)
    assert found["volume"] == pytest.approx(closing - opening, abs=1e-6)


@with_an_archive
@pytest.mark.parametrize(("hours_off", "last_read"), [((-0.3, 0.3), -1), ((-5.5, 1.5), -6), ((-2.5, 50), -3)])
def test_two_months_share_the_last_reading_before_their_boundary(wire, site, kind, hours_off, last_read):
    first = instant("2026-05-01T00:00Z")
    meter = make_meter(kind, outages=[tuple(first + hours * HOUR for hours in hours_off)])
    running = site(wire(meter), KINDS[kind][1])
    april, may = (total(running, period="day", from_=f"2026-0{n}-01", to=f"2026-0{n + 1}-01") for n in (4, 5))
    assert instant(april["closing_time"]) == instant(may["opening_time"]) == first + last_read * HOUR
    assert april["volume"] + may["volume"] == pytest.approx(passed(meter, first - 30 * DAY, first + 31 * DAY))


def test_an_agent_that_is_down_over_midnight_loses_no_day(wire, site):
    line = wire(meter := make_meter("us800", MIDNIGHT + 1))
    running = site(line, us800(1))
    running.live(47)
    running.skip(HOUR + 180)
    running = site(line, us800(1))
    running.step(HOUR - 180)
    running.live(71)
    days = [total(running, period="day", from_=f"2026-06-{n}", to=f"2026-06-{n + 1}") for n in range(16, 21)]
    five = total(running, period="day", last=5)["volume"]
    assert five == pytest.approx(passed(meter, MIDNIGHT, MIDNIGHT + 5 * DAY), abs=LIVE)
    assert sum(day["volume"] for day in days) == pytest.approx(five) == running.consumers.home.total()
    assert days[1]["closing_time"].startswith("2026-06-18T00:03")


def blank_out(meter, is_blank, blank):
    answer = meter.answer
    meter.answer = lambda request: blank(reply) if (reply := answer(request)) and is_blank(request) else reply


@pytest.mark.parametrize("first", [0, 1, 20, 21, 99])
def test_thirty_replies_of_zeros_make_no_row_and_their_hours_come_later(wire, site, first):
    line, requests = wire(meter := make_meter("us800-4")), iter(range(10**6))
    site(line, us800_4())
    meter.clock.advance(3 * DAY)
    blank_out(meter, lambda r: r[2] == 12 and first <= next(requests) < first + 30, lambda r: _blank(r, b"\0"))
    running = site(line, us800_4())
    running.step(20)
    assert_every_bar_is_right(running, meter, NOON)
    assert all(row["total"] * 1000 == meter.counts(1, instant(row["end"])) for row in running.consumers.messages)


@pytest.mark.parametrize("filler", [b"\0", b"\xff"])
@pytest.mark.parametrize("page", [0, 1, 2, 3])
def test_a_page_that_is_blank_twice_is_fetched_later(wire, site, filler, page):
    line, pages = wire(meter := make_meter("echo")), iter(range(10**6))
    site(line, echo(), days=1)
    meter.clock.advance(4 * DAY)
    blank_out(meter, lambda r: r[1] == 4 and next(pages) in (page, page + 1), lambda r: _blank(r, filler))
    running = site(line, echo(), days=1)
    running.step(20)
    assert_every_bar_is_right(running, meter, NOON - DAY)


@pytest.mark.parametrize("value", [0, 5, 2**31])
@pytest.mark.parametrize("is_newest", [False, True])
def test_an_entry_that_its_neighbours_contradict_is_dropped_and_not_asked_for_for_ever(wire, site, value, is_newest):
    line = wire(meter := make_meter("echo", installed=NOON - 35 * DAY))
    bad, archived = NOON if is_newest else NOON - 5 * HOUR, meter._archived
    meter._archived = lambda at: struct.pack("<I", value) if at == bad else archived(at)
    running = site(line, echo(), days=1)
    running.live(MOST_ASKINGS_AGAIN + 1)
    assert running.consumers.home.total() == passed(meter, NOON - DAY, NOON + 7 * HOUR)
    assert max(running.consumers.home.bars().values()) < 20
    for row in running.consumers.messages:
        assert float(row["total"]) == pytest.approx(meter.counts(1, instant(row["end"])) / 1000, abs=LIVE)
    assert not any(running.books.summary(("m", 1)).doubts.values())


def test_a_restored_card_doubles_nothing(wire, site, tmp_path):
    line = wire(meter := make_meter("us800"))
    running = site(line, us800(1))
    running.live(3)
    shutil.copytree(tmp_path / "state", tmp_path / "copy")
    running.live(6 * 24)
    running.stop()
    shutil.copytree(tmp_path / "copy", tmp_path / "state", dirs_exist_ok=True)
    running = site(line, us800(1))
    running.live(2)
    assert running.consumers.home.total() == pytest.approx(passed(meter, NOON, NOON + 149 * HOUR), abs=LIVE)
    assert min(running.consumers.home.bars().values()) == 0


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("is_trusted", [True, False])
def test_history_follows_a_host_whose_clock_was_a_year_ahead(wire, site, kind, is_trusted):
    line, host = wire(meter := make_meter(kind)), MovableClock(NOON + 10 + 365 * DAY, is_trusted=is_trusted)
    running = site(line, KINDS[kind][1], days=1, clock=host)
    for _ in range(3):
        running.live(1)
    assert len(running.consumers.latest_rows()) == (27 if kind != "us800" else 4 * is_trusted)
    running = site(line, KINDS[kind][1], days=1)
    running.live(3)
    if kind == "us800":
        assert list(running.consumers.latest_rows()) == list(range(NOON + 3 * HOUR, NOON + 7 * HOUR, HOUR))
        assert running.consumers.home.total() == pytest.approx(passed(meter, NOON, NOON + 6 * HOUR), abs=LIVE)
    else:
        assert_every_bar_is_right(running, meter, NOON - DAY)


@with_an_archive
@pytest.mark.parametrize("drift", [DAY, 3 * HOUR, -3 * HOUR, 365 * DAY])
def test_a_clock_that_was_wrong_from_the_start_is_named_and_its_hours_are_put_right(wire, site, kind, drift):
    meter = make_meter(kind, drift=drift)
    running = site(wire(meter), KINDS[kind][1], days=2)
    running.live(3)
    assert f"{'ahead of' if drift > 0 else 'behind'} the host's" in running.state()["warning"]
    running.step(600)
    meter.set_drift(0)
    running.step(HOUR - 600)
    running.live(3)
    assert running.state()["warning"] == "none"
    bars = {end: bar for end, bar in running.consumers.home.bars().items() if bar}
    assert sum(bars.values()) == pytest.approx(passed(meter, NOON - 2 * DAY, NOON + 7 * HOUR))
    assert all(bar == passed(meter, end - HOUR, end) for end, bar in bars.items())


@with_an_archive
@pytest.mark.parametrize("is_watched", [True, False])
def test_a_meter_from_another_well_brings_none_of_its_water(wire, site, kind, is_watched):
    line = wire(old := make_meter(kind))
    running = site(line, KINDS[kind][1])
    running.live(2)
    fitted = NOON + 2 * DAY + 1800
    old.is_dead = True
    running.step(600)
    running.skip(fitted - NOON - 2 * HOUR - 610 + (600 if is_watched else 5 * HOUR))
    serial = "77" if kind == "echo" else 77
    new = make_meter(kind, old.clock, serial=serial, installed=NOON - 99 * DAY, outages=[(fitted - 2 * HOUR, fitted)])
    line.meters = [new]
    running = site(line, KINDS[kind][1])
    running.live(2)
    here = passed(old, NOON, NOON + 2 * HOUR) + passed(new, fitted, old.clock.now())
    assert here - 5 < running.consumers.home.total() <= here + LIVE


@with_an_archive
def test_a_meter_that_never_lost_power_counts_from_when_it_was_first_seen(wire, site, kind):
    line = wire(old := make_meter(kind))
    site(line, KINDS[kind][1]).live(2)
    old.clock.advance(2 * DAY)
    line.meters = [new := make_meter(kind, old.clock, serial="77" if kind == "echo" else 77, installed=NOON - 99 * DAY)]
    running = site(line, KINDS[kind][1])
    running.live(2)
    here = passed(old, NOON, NOON + 2 * HOUR) + passed(new, NOON + 50 * HOUR, NOON + 52 * HOUR)
    assert running.consumers.home.total() == pytest.approx(here, abs=LIVE)


@with_an_archive
def test_the_archive_of_a_week_with_a_swap_has_both_meters_water(wire, site, connect, kind):
    line = wire(old := make_meter(kind))
    site(line, KINDS[kind][1], days=6).stop()
    old.clock.advance(DAY + 12 * HOUR)
    line.meters = [new := make_meter(kind, old.clock, serial="77" if kind == "echo" else 77, installed=NOON + 5400)]
    both = passed(old, MIDNIGHT - 6 * DAY, NOON) + passed(new, NOON + 2 * HOUR, MIDNIGHT + DAY)
    running = site(line, KINDS[kind][1], days=6)
    data = running.archive(period="day", last=7)
    assert float(data["totals"][0]["volume"]) == pytest.approx(both, abs=LIVE)
    assert [row["volume"] is None for row in data["rows"]] == [False] * 5 + [True, False]
    assert "from the agent's history" in data["notes"][0]
    assert "the meter was replaced" in data["notes"][1]


@with_an_archive
def test_a_swap_that_the_agent_has_not_seen_is_named(wire, site, connect, kind):
    line = wire(old := make_meter(kind))
    site(line, KINDS[kind][1], days=1).stop()
    last_read = float(site.consumers.state("m/1/state")["volume"])
    old.clock.advance(10 * HOUR)
    line.meters = [new := make_meter(kind, old.clock, serial="77" if kind == "echo" else 77, installed=NOON + 5400)]
    data = connect(line, KINDS[kind][1])("archive", period="hour", last=20)
    both = last_read - old.counts(1, NOON - 10 * HOUR) / 1000 + passed(new, NOON + 2 * HOUR, NOON + 10 * HOUR)
    assert data["totals"][0]["volume"] == pytest.approx(both)
    assert "another meter answers now" in data["notes"][0]


def test_a_corrected_weight_reaches_home_assistant_and_the_topic(wire, site):
    line = wire(meter := make_meter("us800-4"))
    site(line, us800_4(weight=0.01), days=31).stop()
    meter.is_dead = True  # it needs no new evidence
    assert_every_bar_is_right(site(line, us800_4(), days=31), meter, NOON - 31 * DAY)


@with_an_archive
@pytest.mark.parametrize("wrong", ["Asia/Vladivostok", "Europe/London"])
def test_a_corrected_zone_puts_every_bar_right(wire, site, kind, wrong):
    line = wire(meter := make_meter(kind, zone=ZoneInfo("Europe/Moscow")))
    site(line, KINDS[kind][1], days=2, timezone=wrong).live(2)
    running = site(line, KINDS[kind][1], days=2, timezone="Europe/Moscow")
    assert_every_bar_is_right(running, meter, NOON - 2 * DAY)
    running.live(2)
    assert_every_bar_is_right(running, meter, NOON - 2 * DAY)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("burst", [20_000, 150_000])
def test_a_pump_that_wakes_up_is_believed(wire, site, kind, burst):
    pipe = still(5_000_000)
    pipe.mean = 0.001
    running = site(wire(meter := make_meter(kind, pipe=pipe)), KINDS[kind][1])
    metered = meter.metered
    runs = [NOON + hour * HOUR + 900 for hour in (2, 5, 6)]
    meter.metered = lambda channel, at: metered(channel, at) + burst * sum(run <= at for run in runs)
    running.live(8)
    assert running.counted() == pytest.approx(3 * burst + 8, abs=1)


@with_an_archive
def test_raising_backfill_days_brings_the_older_past_after_the_newer(wire, site, kind):
    line = wire(meter := make_meter(kind))
    site(line, KINDS[kind][1], days=1)
    running = site(line, KINDS[kind][1], days=3)
    assert_every_bar_is_right(running, meter, NOON - 3 * DAY)
    ends = [instant(row["end"]) for row in running.consumers.messages]
    assert ends == [*range(NOON - 23 * HOUR, NOON + 1, HOUR), *range(NOON - 71 * HOUR, NOON - 23 * HOUR, HOUR)]


@pytest.mark.parametrize(("kind", "hours"), [("us800-4", 2556), ("echo", 2499)])
def test_all_the_past_is_hours_and_then_days_or_months(wire, site, kind, hours):
    first = instant("2024-01-01T00:00Z")
    line = wire(meter := make_meter(kind, installed=first - 600))
    running = site(line, KINDS[kind][1], days="all")
    since = first if kind == "echo" else meter.installed  # a US800-4 keeps the increase of its very first month
    assert running.consumers.home.total() == pytest.approx(passed(meter, since, NOON), abs=1e-6)
    ends = [instant(row["end"]) for row in running.consumers.messages]
    assert ends[:744] == list(range(NOON - 743 * HOUR, NOON + 1, HOUR))
    assert sorted(ends) == list(range(NOON - hours * HOUR, NOON + 1, HOUR))
    meter.is_dead = True
    months = running.archive(period="month", from_="2024-01-01")["rows"]
    assert [float(row["volume"]) for row in months] == [
        passed(meter, instant(row["start"]), instant(row["end"])) for row in months
    ]
    assert len(months) == 29


@with_an_archive
def test_an_outage_longer_than_the_hourly_archive_keeps_its_months(wire, site, kind):
    line = wire(meter := make_meter(kind))
    site(line, KINDS[kind][1])
    meter.clock.advance(200 * DAY)
    running = site(line, KINDS[kind][1])
    meter.is_dead = True
    july = running.archive(period="month", from_="2026-07-01", to="2026-08-01")["rows"][0]
    assert float(july["volume"]) == passed(meter, instant(july["start"]), instant(july["end"]))


@with_an_archive
def test_the_ledger_answers_for_a_dead_meter_and_beyond_its_archive(wire, site, kind):
    line = wire(meter := make_meter(kind))
    running = site(line, KINDS[kind][1], days=3)
    request = {"period": "hour", "from_": "2026-06-13", "to": "2026-06-15", "fields": ["volume", "total"]}
    asked = running.archive(**request)
    assert (len(asked["rows"]), asked["notes"]) == (48, [])
    meter.is_dead = True
    dead = running.archive(**request)
    assert "could not be read" in dead["notes"][0]
    meter.is_dead = False
    meter.clock.advance(200 * DAY)
    beyond = running.archive(**request)
    assert "from the agent's history" in beyond["notes"][0]
    assert dead | {"notes": []} == asked == beyond | {"notes": []}


def test_an_ordinary_hour_imports_one_hour_and_reads_only_the_ledgers_end(wire, site, monkeypatch):
    running = site(wire(make_meter("us800-4")), us800_4(), days=31)
    running.live(12)
    monkeypatch.delattr("agent.history.store.revision.Reviser.rebuild")
    imported, sent = running.consumers.home.imported, len(running.consumers.messages)
    running.live(3)
    assert (running.consumers.home.imported - imported, len(running.consumers.messages) - sent) == (3, 3)


@pytest.mark.parametrize("kept", [0, 10])
def test_a_statistic_that_was_deleted_or_restored_is_put_right(wire, site, kept):
    running = site(wire(meter := make_meter("us800-4")), us800_4(), days=2)
    running.consumers.home.hours = dict(sorted(running.consumers.home.hours.items())[:kept])
    running.live(1)
    assert_every_bar_is_right(running, meter, NOON - 2 * DAY)


@pytest.mark.parametrize(("jump", "bridged"), [(0, True), (50_000_000, False), (-50_000_000, False)])
def test_what_home_assistant_holds_from_before_a_lost_ledger_stays(wire, site, tmp_path, jump, bridged):
    line = wire(meter := make_meter("us800"))
    running = site(line, us800(1))
    running.live(3)
    running.stop()
    before = running.consumers.home.bars()
    shutil.rmtree(tmp_path / "state")
    meter.pipes[0].jumps.append((NOON + 4 * HOUR, jump))
    meter.clock.advance(5 * HOUR)
    running = site(line, us800(1))
    running.live(2)
    assert running.consumers.home.bars().items() > before.items()
    lost = 0 if bridged else passed(meter, NOON + 3 * HOUR, NOON + 8 * HOUR)
    assert running.consumers.home.total() == pytest.approx(passed(meter, NOON, NOON + 10 * HOUR) - lost, abs=LIVE)
