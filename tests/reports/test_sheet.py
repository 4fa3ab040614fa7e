"""The sheet's figures, against what the simulated meters counted."""

from datetime import date
from decimal import Decimal
from zoneinfo import ZoneInfo

import pytest

from agent.periods import HOUR, Period
from agent.reports.span import Span
from tests.reports.figures import days, passed, rows_add_up
from tests.support.configs import echo, us800, us800_4
from tests.support.months import END, KINDS, MAY, START, make_meter, may, troubled_may

archiving = pytest.mark.parametrize("kind", ["us800-4", "echo"])


def charted(site, start, end):
    return Decimal(str(round(sum(bar for at, bar in site.consumers.home.bars().items() if start < at <= end), 3)))


@archiving
def test_a_clean_month(wire, site, kind):
    running = site(wire(meter := make_meter(kind, END + 4000)), KINDS[kind][2], days=33)
    sheet, page = running.sheet(MAY), running.page(MAY)
    assert sheet.volume == sheet.difference == passed(meter, START, END) == charted(site, START, END)
    assert (sheet.hours, sheet.run_time, sheet.downtime, sheet.unknown_hours) == (744, 744, 0, 0)
    assert [list(row[3:]) for row in page.periods.rows] == [
        [passed(meter, may(n), may(n + 1)), 24, ""] for n in range(1, 32)
    ]
    assert (page.alerts, page.notes, page.incidents.rows) == ([], [], ())
    assert dict(page.heading)["Serial number"] == str(meter.serial)


@archiving
def test_outages_a_fault_and_a_swap_are_on_the_sheet(wire, site, kind):
    running, old, new = troubled_may(wire, site, kind)
    sheet, page = running.sheet(MAY), running.page(MAY)
    assert sheet.volume == charted(site, START, END) == sheet.difference + sheet.adjustment
    assert 0 <= passed(old, START, may(20, 10.01)) + passed(new, START, END) - sheet.volume < 4
    assert rows_add_up(page)
    assert (sheet.downtime, sheet.run_time + sheet.unknown_hours) == (36.75, 744 - 36.75)
    assert [incident.kind for incident in sheet.incidents] == ["power", "power", "fault", "replaced"]
    assert page.periods.rows[9][1:4] == [None] * 3
    assert {row[0].day for row in page.periods.rows if row[-1]} == {5, 9, 10, 11, 14, 20}
    assert "volume since 2026-05-09 20:00" in page.periods.rows[10][-1]
    assert dict(page.heading)["Serial number"] == f"{old.serial}, 815"
    assert "was replaced by 815" in page.notes[0]


@archiving
def test_a_reset_is_named_and_adds_no_water(wire, site, kind):
    meter = make_meter(kind, may(4, 1))
    meter.pipes[0].jumps.append((may(2, 7.5), -meter.counts(1, may(2, 7.5))))
    running = site(wire(meter), KINDS[kind][2], days=5)
    sheet, page = running.sheet(days(1, 3)), running.page(days(1, 3))
    assert 0 <= passed(meter, START, may(4)) - sheet.volume <= passed(meter, may(2, 7), may(2, 8))
    assert (page.periods.rows[1][-1], [row[2] for row in page.incidents.rows]) == (
        "counter reset",
        ["The counter was reset"],
    )
    assert "the counter was reset" in page.notes[0]


@pytest.mark.parametrize(("off", "on", "last"), [(20.5, 40.5, 20), (6.5, 26.5, 6)])
def test_neighbours_share_the_last_reading_before_their_edge(wire, site, off, on, last):
    meter = make_meter("us800-4", may(5, 1), outages=[(may(2, off), may(2, on))])
    running = site(wire(meter), us800_4(), days=5, homeassistant={"url": "http://127.0.0.1:1", "token": "t"})
    before, after = (running.page(span) for span in (days(1, 2), days(3, 4)))
    assert before.periods.total[3] == passed(meter, START, may(2, last)) == charted(site, START, may(3))
    assert after.periods.total[3] == passed(meter, may(2, last), may(5)) == charted(site, may(3), may(5))
    assert before.counters.rows[1][1:] == after.counters.rows[0][1:]
    time = f"2026-05-02 {last:02}:00"
    assert before.alerts == [f"This sheet is not whole: its readings end at {time}."]
    assert before.notes == [f"There is no reading at 2026-05-03 00:00, so the last one before, of {time}, is taken."]
    assert f"The gap began at {time}, and the volume holds the water since then" in after.notes[0]
    for page in (before, after):
        assert (rows_add_up(page), page.periods.total[-1]) == (True, "not whole")
        assert "Home Assistant" not in " ".join(page.notes)


def test_a_month_that_is_not_over_says_so_and_subtracts_reverse_flow(wire, site):
    running = site(wire(meter := make_meter("us800-4", may(9, 13.5), mean=0.3)), us800_4(), days=10)
    page = running.page(MAY)
    assert "until 2026-05-09 13:00" in page.alerts[0]
    assert (len(page.periods.rows), page.periods.total[3]) == (9, passed(meter, START, may(9, 13)))
    assert [row[-1] == "reverse flow" for row in page.periods.rows] == [row[3] < 0 for row in page.periods.rows]
    assert "Reverse flow is subtracted" in page.notes[0]


def test_a_meter_with_no_archive_that_was_not_watched_all_the_time(wire, site):
    meter = make_meter("us800", may(1) + 5, outages=[(may(1, 2.25), may(1, 2.75))])
    running = site(wire(meter), us800(1, serial="A-17"))
    running.live(4)
    for moment in (may(2), may(2, 1), may(4, 6), may(5), may(5, 1)):
        running.go_to(moment + 5)
    sheet, page = running.sheet(days(1, 4)), running.page(days(1, 4))
    assert abs(sheet.volume - passed(meter, START, may(5))) < 0.02
    assert (rows_add_up(page), page.periods.rows[2][3], dict(page.heading)["Serial number"]) == (True, None, "A-17")
    assert [float(row[4]) for row in page.periods.rows] == pytest.approx([23.5, 24, 24, 24], abs=0.011)
    assert "gives no archive" in page.notes[-1]


@pytest.mark.parametrize(("tank_area", "title"), [(None, "Level at end, m"), (10, "Stored at end, m³")])
def test_a_level_meter_gets_levels_and_no_volume(wire, site, tank_area, title):
    meter = make_meter("echo", may(3, 1), is_level_meter=True, tank_area=tank_area)
    page = site(wire(meter), echo(), days=3).page(days(1, 2))
    levels = [Decimal(f"{meter.level(may(1, hour)) * (tank_area or 1):.3f}") for hour in range(1, 25)]
    assert page.periods.rows[0][1:5] == [levels[-1], min(levels), max(levels), 24]
    assert (page.periods.columns[1], page.title[:5]) == (title, "Level")
    assert "Volume, m³" not in dict(page.totals.rows)


def test_hours_on_the_day_when_summer_time_ends(wire, site):
    zone = ZoneInfo("Europe/Berlin")
    meter = make_meter("us800-4", "2026-10-26T03:00Z", zone=zone)
    span = Span.of_days(date(2026, 10, 25), date(2026, 10, 25), Period.HOUR)
    running = site(wire(meter), us800_4(), days=2, timezone=zone.key)
    assert (running.sheet(span).hours, running.sheet(span).volume) == (25, passed(meter, *span.instants(zone)))
    assert rows_add_up(running.page(span))


def test_an_echo_whose_log_has_overflowed_claims_no_run_time_for_what_it_lost(wire, site):
    outages = [(may(3) + n * 900 + 60, may(3) + n * 900 + 120) for n in range(120)]
    page = site(wire(make_meter("echo", may(6, 1), outages=outages)), echo(), days=6).page(days(1, 5))
    assert [row[4] for row in page.periods.rows] == [None, None, None, Decimal("23.60"), 24]


def test_an_echo_in_a_lasting_fault_claims_no_run_time_for_it(wire, site):
    running = site(wire(meter := make_meter("echo", may(2, 1))), echo(), days=2)
    meter.fault_code = 14
    for hour in (1, 24, 48):
        running.go_to(may(2, 1) + hour * HOUR)
    page = running.page(days(1, 3))
    assert [row[4:] for row in page.periods.rows] == [[24, ""], [None, "fault"], [None, "fault"]]
    assert [row[1:] for row in page.incidents.rows] == [["goes on", "No echo"]]
