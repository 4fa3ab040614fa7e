import struct
from zoneinfo import ZoneInfo

import pytest

from agent.simulator.echo import SimulatedEcho
from agent.simulator.faults import Faults
from agent.simulator.world import Pipe
from tests.support.clocks import MovableClock, instant
from tests.support.configs import echo
from tests.support.echo_dumps import dumped, needs_dumps

both_protocols = pytest.mark.parametrize("address", [None, 1], ids=["direct", "modbus"])


def make_meter(address=None, weight=0.1, now="2026-06-15T12:20:00Z", **more):
    return SimulatedEcho(pipes=[Pipe(50, 30, weight)], clock=MovableClock(now), over_modbus=bool(address), **more)


def hourly(*entries):
    """From ("YYMMDDhh", counts), oldest first."""
    return {4: b"".join(struct.pack("<I", counts) + bytes.fromhex(stamp)[::-1] for stamp, counts in entries[::-1])}


def volumes(rows):
    return {row["end"][5:13]: row["volume"] for row in rows}


@both_protocols
@pytest.mark.parametrize(("period", "depth"), [("hour", 2500), ("day", 2200)])
def test_the_full_depth_comes_back_exact_over_a_lossy_line(wire, connect, address, period, depth):
    meter = make_meter(address)
    ask = connect(wire(meter, faults=Faults({"lose": 0.05})), echo(address))
    data = ask("archive", period=period, from_="2002-01-01")
    oldest, *rows = data["rows"]
    assert (len(rows), oldest["volume"], data["truncated"]) == (depth - 1, None, True)
    for row in rows:
        before, after = (meter.counts(1, instant(row[key])) for key in ("start", "end"))
        assert (row["total"], row["volume"]) == (after / 10, (after - before) / 10)
    assert meter.harmful == []


def test_paging_stops_once_the_range_is_covered(wire, connect):
    line = wire(make_meter())
    assert len(connect(line, echo())("archive", period="hour", last=40)["rows"]) == 40
    assert sum(heard.request[1] == 4 for heard in line.heard) == 2


def test_a_row_that_arrives_midway_is_neither_doubled_nor_missed(wire, connect):
    meter = make_meter()
    answer = meter.answer

    def turn_the_hour(request):
        reply = answer(request)
        meter.clock.advance(3600 * (request[1] == 4))
        return reply

    meter.answer = turn_the_hour
    rows = connect(wire(meter), echo())("archive", period="hour", last=100)["rows"]
    assert [instant(row["end"]) for row in rows] == list(
        range(instant("2026-06-11T09:00Z"), instant("2026-06-15T13:00Z"), 3600)
    )
    assert None not in volumes(rows).values()


def test_months_are_made_from_days_even_across_a_gap(wire, connect):
    meter = make_meter(outages=[(instant("2026-04-10T10:00Z"), instant("2026-04-13T10:00Z"))])
    ask = connect(wire(meter), echo())
    edges = [meter.counts(1, instant(f"2026-0{month}-01T00:00Z")) for month in (4, 5, 6)]
    months = volumes(ask("archive", period="month", last=2)["rows"])
    assert months == {"05-01T00": (edges[1] - edges[0]) / 10, "06-01T00": (edges[2] - edges[1]) / 10}
    days = ask("archive", period="day", from_="2026-04-10", to="2026-04-15")["rows"]
    assert [(row["start"][8:10], row["volume"] is None) for row in days] == [("10", True), ("13", True), ("14", False)]


def test_junk_resets_rollovers_and_stamps_that_come_twice(wire, connect):
    tables = hourly(
        *(("26061500", 2**32 - 15), ("26061501", 5), ("00010100", 999), ("261315ab", 999), ("26061502", 30)),
        *(("26061503", 2), ("26061504", 12), ("26061505", 22), ("26061505", 32), ("26061506", 42)),
    )
    rows = connect(wire(make_meter(tables=tables)), echo())("archive", period="hour", from_="2026-06-15")["rows"]
    assert list(volumes(rows).values()) == [2, 2.5, None, 1, None, 1]


def test_a_clock_that_followed_daylight_saving_gives_both_hours(wire, connect):
    tables = hourly(("26102501", 10), ("26102502", 20), ("26102502", 40), ("26102503", 70))
    meter = make_meter(now="2026-10-25T12:00Z", tables=tables, zone=ZoneInfo("Europe/Berlin"))
    rows = connect(wire(meter), echo(), timezone="Europe/Berlin")("archive", period="hour", from_="2026-10-25 01:00")[
        "rows"
    ]
    assert [(row["start"][11:], row["volume"]) for row in rows] == [
        ("01:00:00+02:00", 1),
        ("02:00:00+02:00", 2),
        ("02:00:00+01:00", 3),
    ]


@pytest.mark.parametrize(("tank_area", "field"), [(None, "level"), (80, "stored_volume")])
def test_a_level_meters_rows(wire, connect, tank_area, field):
    meter = make_meter(is_level_meter=True, tank_area=tank_area)
    (row,) = connect(wire(meter), echo())("archive", period="hour", last=1)["rows"]
    assert row.keys() == {"channel", "start", "end", "source", field}
    assert row[field] == pytest.approx(meter.level(instant(row["end"])) * (tank_area or 1))


@needs_dumps
@both_protocols
def test_the_field_dump(wire, connect, address):
    ask = connect(wire(dumped("field", address)), echo(address))
    rows = ask("archive", period="hour", from_="2018-01-01")["rows"]
    assert rows[-1] == {
        "channel": 1,
        "start": "2018-01-29T07:00:00+00:00",
        "end": "2018-01-29T08:00:00+00:00",
        "volume": 4.6,
        "total": 39802.7,
        "mean_flow": 4.6,
        "source": "meter",
    }
    day = ask("archive", period="day", from_="28.01.2018", to="29.01.2018")["rows"][0]
    assert day["volume"] == pytest.approx(sum(row["volume"] for row in rows if row["start"].startswith("2018-01-28")))


@needs_dumps
@both_protocols
def test_the_bench_dump(wire, connect, address):
    meter = dumped("bench", address)
    ask = connect(wire(meter), echo(address))
    rows = ask("archive", period="hour", from_="1999-01-01")["rows"]
    written = [meter.tables[4][i : i + 8] for i in range(0, len(meter.tables[4]), 8)]
    assert len(rows) == sum(row != b"\xff" * 8 for row in written)
    assert [row["end"] for row in rows] == sorted({row["end"] for row in rows})
    known = volumes(rows)
    assert all(volume >= 0 for volume in known.values() if volume is not None)
    after_a_night, after_the_reset, after_the_step_back = "12-26T12", "12-07T05", "12-06T15"
    assert [known[end] for end in (after_a_night, after_the_reset, after_the_step_back)] == [None] * 3
    assert {row["end"][:4] for row in ask("archive", period="day", from_="1999-01-01")["rows"]} == {"2007"}

    interruptions = ask("interruptions")["rows"]
    newest = {
        "start": "2007-12-25T17:16:00+00:00",
        "end": "2007-12-26T11:26:00+00:00",
        "code": 0,
        "reason": "power off",
    }
    assert interruptions[-1] == newest


@needs_dumps
@pytest.mark.parametrize("has_a_ledger", [False, True])
@pytest.mark.parametrize("period", ["hour", "day"])
def test_the_dumps_balance(wire, site, connect, tmp_path, has_a_ledger, period):
    def totals(name, *ranges):
        line = wire(dumped(name, None))
        if has_a_ledger:
            running = site(line, echo(), days="all", state_dir=str(tmp_path / name))
            running.stop()
        ask = connect(line, echo(), state_dir=str(tmp_path / name))
        answers = [ask("archive", period=period, from_=start, to=end) for start, end in ranges]
        found = [answer["totals"][0] for answer in answers]
        sums = [sum(row["volume"] or row.get("booked", 0) for row in answer["rows"]) for answer in answers]
        assert sums == pytest.approx([total["volume"] for total in found])
        assert not has_a_ledger or running.consumers.home.total() >= found[-1]["volume"]
        return [(total["volume"], total["adjustment"]) for total in found]

    assert totals("field", ("2018-01-01", "2018-02-01")) == [(88.7, 0)]
    # Its counter fell twice: by 6888200 m³ and by 430900 m³.
    rose, took = 100 * (51565 - 467), 100 * (68991 - 109 + 4697 - 388)
    # The first range has the water of a gap that began on the 21st. In the second, the clock was set back.
    ranges = ("2007-12-24", "2007-12-27"), ("2007-12-07", "2007-12-08"), ("2007-11-01", "2008-01-01")
    with_the_gap, on_the_7th = 100 * (51565 - 42291), 100 * (6108 - 67070) + took
    assert totals("bench", *ranges) == [(with_the_gap, 0), (on_the_7th, took), (rose + took, took)]


def test_an_interruptions_reason_is_in_the_next_row(wire, connect):
    starts, stops = bytes.fromhex("3012140626 3008100626"), bytes.fromhex("0012140626 0008100626")
    tables = {6: starts, 7: stops.ljust(495, b"\xff") + bytes.fromhex("0000150626"), 8: bytes([15, 14, 0])}
    rows = connect(wire(make_meter(tables=tables)), echo())("interruptions")["rows"]
    assert [(row["start"][5:16], row["end"][5:16], row["reason"]) for row in rows] == [
        ("06-10T08:00", "06-10T08:30", "power off"),
        ("06-14T12:00", "06-14T12:30", "no echo"),
    ]


@pytest.mark.parametrize("fault", ["zeros", "ones"])
def test_a_blank_page_does_not_end_the_download(wire, connect, fault):
    faults = Faults()
    faults.script = [None, None, None, fault]
    assert len(connect(wire(make_meter(), faults=faults), echo())("archive", period="hour", last=90)["rows"]) == 90
