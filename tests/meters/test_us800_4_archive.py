from itertools import pairwise
from zoneinfo import ZoneInfo

import pytest

from agent.simulator.faults import Faults
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe
from tests.support.clocks import MovableClock, instant
from tests.support.configs import us800_4


def make_meter(now="2026-06-15T12:20:00Z", **more):
    return SimulatedUs8004(pipes=[Pipe(10, 8), Pipe(-0.5, 3)], clock=MovableClock(now), **more)


def assert_exact(rows, meter):
    for row in rows:
        start, end, channel = instant(row["start"]), instant(row["end"]), row["channel"]
        assert row["total"] == meter.counts(channel, end) / 1000, row
        assert row["volume"] == (meter.metered(channel, end) - meter.metered(channel, start)) / 1000, row


@pytest.mark.parametrize(("period", "last", "hours"), [("hour", 30, 1), ("day", 3, 24), ("month", 1, 31 * 24)])
def test_rows_have_every_field(wire, connect, period, last, hours):
    meter = make_meter()
    data = connect(wire(meter), us800_4(1, [1, 2]))("archive", period=period, last=last)
    rows = data["rows"]
    assert [row["channel"] for row in rows] == [1, 2] * last
    assert not data["truncated"]
    assert_exact(rows, meter)
    assert min(row["total"] for row in rows) < 0
    for row in rows:
        assert row["run_time"] == row["powered_time"] == pytest.approx(hours, abs=2e-4)
        assert row["mean_flow"] == pytest.approx(row["volume"] / hours, rel=1e-6)


@pytest.mark.parametrize(
    ("period", "oldest", "count"),
    [
        ("hour", "2026-03-01", 2220),
        ("day", "2026-03-01", 92),
        ("month", "2017-07-01", 107),
    ],
)
def test_the_full_depth_comes_back_exact_over_a_lossy_line(wire, connect, period, oldest, count):
    meter = make_meter("2026-06-01T12:20:00Z")
    line = wire(meter, faults=Faults({"lose": 0.05}))
    ask = connect(line, us800_4(), bus={"timeout": 0.02}, commands={"attempts": 8})
    data = ask("archive", period=period, from_="2001-01-01", to="2030-01-01", fields=["volume", "total"])
    rows = data["rows"]
    assert (rows[0]["start"][:10], len(rows)) == (oldest, count)
    assert all(earlier["end"] == later["start"] for earlier, later in pairwise(rows))
    assert_exact(rows, meter)
    assert data["truncated"]
    assert [note.startswith("the range was cut") for note in data["notes"][:2]] == [True, True]
    since_its_start = [f"channel 1: the total is partial: it counts from the reading of {oldest} 00:00"]
    assert data["notes"][2:] == (since_its_start if period == "month" else [])
    assert meter.asked_beyond_archive == 0


@pytest.mark.parametrize("echoes", [False, True])
def test_a_late_reply_is_not_credited_to_another_hour(wire, connect, echoes):
    meter, faults = make_meter(), Faults({"late": 0.15}, late_by=0.2, seed=1)
    ask = connect(wire(meter, echoes=echoes, faults=faults), us800_4(), bus={"timeout": 0.1})
    rows = ask("archive", period="hour", last=20, fields=["volume", "total"])["rows"]
    assert len(rows) == 20
    assert_exact(rows, meter)
    assert faults.injected["late"] > 5


@pytest.mark.parametrize("junk", ["zeros", "ones", "old"])
@pytest.mark.parametrize(("start", "ends"), [("01:00", [2, 3, 9, 10]), ("05:00", [9, 10])])
def test_hours_without_power_yield_no_row(wire, connect, junk, start, ends):
    meter = make_meter(junk=junk, outages=[(instant("2026-06-10T03:30Z"), instant("2026-06-10T08:15Z"))])
    rows = connect(wire(meter), us800_4())(
        "archive", period="hour", from_=f"2026-06-10 {start}", to="2026-06-10 10:00"
    )["rows"]
    assert [int(row["end"][11:13]) for row in rows] == ends
    assert rows[-2]["volume"] is None  # some of the counter's growth is from before the outage
    assert rows[-2]["total"] == meter.counts(1, instant("2026-06-10T09:00Z")) / 1000
    assert_exact([*rows[:-2], rows[-1]], meter)


@pytest.mark.parametrize("to_value", [0, 2_000_000_000])
def test_a_counter_that_was_set_makes_no_spike(wire, connect, to_value):
    meter, when = make_meter(), instant("2026-06-15T09:30Z")
    meter.pipes[0].jumps.append((when, to_value - meter.counts(1, when)))
    assert_exact(connect(wire(meter), us800_4())("archive", period="hour", last=6)["rows"], meter)


def test_a_rollover_makes_no_spike(wire, connect):
    meter = make_meter()
    meter.pipes[0].jumps.append((0, 2**31 - meter.counts(1, instant("2026-06-15T09:30Z"))))
    rows = connect(wire(meter), us800_4())("archive", period="hour", last=6)["rows"]
    assert rows[0]["total"] > 0 > rows[-1]["total"]
    assert all(2 < row["volume"] < 20 for row in rows)


@pytest.mark.parametrize(
    ("day", "next_day", "count"), [("2026-03-29", "2026-03-30", 23), ("2026-10-25", "2026-10-26", 24)]
)
def test_daylight_saving_neither_loses_nor_doubles_water(wire, connect, day, next_day, count):
    meter = make_meter(f"{next_day}T12:00Z", zone=ZoneInfo("Europe/Berlin"))
    ask = connect(wire(meter), us800_4(), timezone="Europe/Berlin")
    hours = ask("archive", period="hour", from_=day, to=next_day)["rows"]
    (whole_day,) = ask("archive", period="day", from_=day, to=next_day)["rows"]
    assert len(hours) == count
    assert all(earlier["end"] == later["start"] for earlier, later in pairwise(hours))
    assert sum(row["volume"] for row in hours) == pytest.approx(whole_day["volume"], abs=1e-6)


def test_a_range_in_the_future_is_empty_and_says_so(wire, connect):
    data = connect(wire(make_meter()), us800_4())("archive", period="day", from_="2030-01-01")
    assert (data["rows"], data["truncated"]) == ([], True)


def test_all_77_parameters_by_their_number_in_the_manual(wire, connect):
    rows = connect(wire(make_meter()), us800_4())("parameters")["rows"]
    indexes = {row["number"]: 4 * row["value"] for row in rows}  # the simulator holds index / 4
    assert list(indexes) == [number for number in range(78) if number != 59]
    assert [indexes[number] for number in (58, 60, 63, 64, 67, 68, 71, 72)] == [58, 112, 115, 116, 119, 135, 138, 72]


@pytest.mark.parametrize("fault", ["zeros", "ones"])
def test_a_blank_reply_anywhere_in_a_download_spoils_no_row(wire, connect, fault):
    faults = Faults()
    ask = connect(wire(make_meter(), faults=faults), us800_4())
    clean = ask("archive", period="hour", last=2)["rows"]
    for place in range(3, 15):  # the first three say which meter it is, and its time
        faults.script = [None] * place + [fault]
        assert ask("archive", period="hour", last=2)["rows"] == clean
    assert faults.injected[fault] == 12


def test_a_reset_in_the_newest_hour_of_a_steady_flow_is_no_misdated_archive(wire, connect):
    meter, when = make_meter(), instant("2026-06-15T11:30Z")
    meter.pipes[0] = Pipe(8, weight=1)
    meter.pipes[0].jumps.append((when, -meter.counts(1, when)))
    rows = connect(wire(meter), us800_4(weight=1))("archive", period="hour", last=3)["rows"]
    assert [row["volume"] for row in rows] == [8, 8, 8]
