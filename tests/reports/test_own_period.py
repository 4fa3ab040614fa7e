"""A sheet has the ends, the meters and the channels of its own period, and says where it is not whole."""

from datetime import datetime
from decimal import Decimal

import pytest

from agent.history.status import HistoryStatus
from agent.periods import DAY, HOUR
from agent.reports.evidence import Evidence, channels_of
from agent.reports.page import page_of
from agent.reports.sheet import sheets_of
from agent.reports.span import Span
from agent.simulator.world import Pipe
from tests.reports.figures import days, passed, reconciles, rows_add_up
from tests.support.clocks import instant
from tests.support.configs import echo, us800, us800_4
from tests.support.months import END, KINDS, MAY, make_meter, may


def pages(running, span, **options):
    info = running.meter.info
    evidence = Evidence.read(
        running.books, info, span, channels_of(running.books, info, span), running.clock.now(), **options
    )
    return [page_of(sheet, running.plant.settings) for sheet in sheets_of(evidence)]


def heading(page):
    return [dict(page.heading)[label] for label in ("Model", "Serial number", "Channel")]


def volumes(table):
    return [Decimal(line.split()[-1]) for line in table.splitlines() if line.startswith("Volume, m³  ")]


@pytest.mark.parametrize("kind", KINDS)
def test_a_meter_that_is_switched_off_at_14_50_closes_the_sheet_then(wire, site, kind):
    meter = make_meter(kind, may(1) + 5, mean=6, swing=0)
    running = site(wire(meter), KINDS[kind][2])
    running.live(14)
    running.go_to(may(1, 14) + 50 * 60)
    meter.is_dead = True
    for moment in (may(1, 14) + 55 * 60, may(1, 15) + 5, may(2, 1)):
        running.go_to(moment)
    page = running.page(days(1, 1))
    assert (float(page.periods.total[3]), reconciles(page)) == (pytest.approx(89, abs=0.011), True)
    assert page.counters.rows[1][1].replace(second=0) == datetime(2026, 5, 1, 14, 50)
    assert page.alerts == ["This sheet is not whole: its readings end at 2026-05-01 14:50."]
    assert ("read at 14:50" in page.periods.rows[0][-1], page.periods.total[-1]) == (True, "not whole")


def test_a_meter_with_power_only_from_10_05_to_10_50(wire, site):
    outages = [(may(day, 10) + 50 * 60, may(day + 1, 10) + 5 * 60) for day in range(5)]
    meter = make_meter("us800-4", may(1, 10) + 5 * 60 + 1, mean=9, swing=0, outages=outages)
    running = site(wire(meter), us800_4())
    for day in range(1, 5):
        for second in (5 * 60 + 2, 30 * 60, 50 * 60, 55 * 60):
            meter.is_dead = second > 50 * 60
            running.go_to(max(running.clock.now(), may(day, 10) + second))
    running.go_to(may(5, 1))
    page = running.page(days(1, 4))
    assert [float(row[3]) for row in page.periods.rows] == pytest.approx([6.75] * 4, abs=0.01)
    assert (float(page.periods.total[3]), reconciles(page)) == (pytest.approx(27, abs=0.01), True)


def test_there_is_no_gap_where_an_echos_daily_archive_takes_over(wire, site):
    meter = make_meter("echo", instant("2026-07-28T21:30Z"))
    running, april = site(wire(meter), echo(), days=130), Span.of_month(datetime(2026, 4, 1))
    sheet, page = running.sheet(april), running.page(april)
    assert {booking.end - booking.start for booking in sheet.statement.bookings} == {HOUR, DAY}
    assert (sheet.volume, sheet.run_time) == (passed(meter, sheet.start, sheet.end), 720)
    assert ({row[-1] for row in page.periods.rows}, page.alerts, page.notes) == ({""}, [], [])


def test_a_years_report_on_a_new_install_has_the_monthly_archive_and_says_so(wire, site, report):
    line = wire(meter := make_meter("us800-4", instant("2026-01-20T10:30Z")))
    site(line, us800_4(), days=3).stop()
    status, table, _ = report(line, us800_4(), "--from", "2025-01-01", "--to", "2025-12-31")
    assert (status, volumes(table)) == (0, [passed(meter, instant("2025-01-01T00:00Z"), instant("2026-01-01T00:00Z"))])
    rows = {line[:10]: line for line in table.splitlines()}
    assert rows["2025-01-30"].endswith("no readings")
    assert rows["2025-01-31"].endswith("volume since 2025-01-01 00:00")


@pytest.mark.parametrize("is_fetching", [True, False])
def test_a_sheet_that_lacks_its_start_says_so_and_vouches_for_no_other_time(wire, site, is_fetching):
    running = site(wire(make_meter("us800-4", END + 4000)), us800_4(), days=7)
    status = HistoryStatus("m")
    status.has_all_the_past, status.awaits_archive = not is_fetching, False
    [page] = pages(running, MAY, status=status)
    assert page.alerts[-1].startswith("This sheet is not whole: its readings begin only at 2026-05-2")
    assert (
        ("still being fetched" in page.alerts[0]) == ("still being fetched" in page.periods.rows[0][-1]) == is_fetching
    )
    assert page.periods.total[-1] == ("still being fetched" if is_fetching else "not whole")
    assert (page.periods.rows[-1][-1], rows_add_up(page)) == ("", True)
    assert page.incidents.title == "For part of the period it is not known whether metering was interrupted."


@pytest.mark.parametrize(("kind", "is_filled"), [("us800-4", True), ("echo", True), ("us800", False)])
def test_a_silence_that_the_archive_has_filled_is_not_on_the_sheet(wire, site, kind, is_filled):
    running = site(wire(meter := make_meter(kind, may(1) + 5)), KINDS[kind][2], days=1)
    running.live(25)
    meter.is_dead = True
    running.live(30)
    meter.is_dead = False
    running.live(42)
    sheet, page = running.sheet(days(1, 4)), running.page(days(1, 4))
    assert [incident.kind for incident in sheet.all_incidents] == ["silent"]
    assert len(page.incidents.rows) == (0 if is_filled else 1)
    assert ["no answer" in row[-1] for row in page.periods.rows] == [False, not is_filled, not is_filled, False]


def test_a_sheet_keeps_the_serial_number_and_the_channels_of_its_time(wire, site, report):
    meter = make_meter("us800", may(1) + 5, swing=0)
    meter.pipes.append(Pipe(2))
    running = site(line := wire(meter), us800(1, channels=(1, 2), serial="A-17"))
    running.live(50)
    before = pages(running, days(1, 2))
    running = site(line, today := us800(1, serial="B-5"))
    running.live(48)
    assert [heading(page) for page in before] == [["US800", "A-17", "1"], ["US800", "A-17", "2"]]
    assert [page[1:] for page in pages(running, days(1, 2))] == [page[1:] for page in before]
    assert [heading(page) for page in pages(running, days(4, 4))] == [["US800", "B-5", "1"]]
    running.stop()
    _, table, _ = report(line, today, "--from", "2026-05-01", "--to", "2026-05-02")
    assert volumes(table) == [page.periods.total[3] for page in before]


def test_run_time_and_the_log_go_by_the_meter_of_that_time(wire, site):
    line = wire(old := make_meter("echo", may(3) + 10, swing=0, outages=[(may(1, 10), may(1, 12))]))
    before = site(line, echo(), days=3).page(days(1, 2))
    line.meters = [new := make_meter("us800", 0, swing=0, outages=[(may(4, 2.25), may(4, 2.75))])]
    new.clock = old.clock
    running = site(line, us800(1), steps=False)
    running.go_to(may(3, 2) + 5)
    running.live(47)
    assert running.page(days(1, 2))[1:] == before[1:]
    sheet, page = running.sheet(days(1, 4)), running.page(days(1, 4))
    assert heading(page) == [f"{heading(before)[0]}, US800", old.serial, "1"]
    assert [row[4] for row in page.periods.rows] == [22, 24, None, Decimal("23.50")]
    assert (sheet.downtime, sheet.unknown_hours, reconciles(page)) == (2.5, 2, True)


def test_two_weights_reconcile_and_no_run_time_is_taken_across_a_swap(wire, site):
    line = wire(old := make_meter("us800", may(1) + 5, swing=0))
    site(line, us800(1, serial="A")).live(24)
    line.meters = [new := make_meter("us800", 0, swing=0)]
    new.clock, new.pipes = old.clock, [Pipe(10, weight=0.01)]
    running = site(line, us800(1, weight=0.01, serial="B"), steps=False)
    running.go_to(may(2, 3) + 5)
    running.live(22)
    sheet, page = running.sheet(days(1, 2)), running.page(days(1, 2))
    assert float(sheet.volume) == pytest.approx(450, abs=0.011)
    assert (sheet.unknown_hours, sheet.serials, reconciles(page)) == (3, ["A", "B"], True)


def test_a_channel_with_no_history_holds_up_no_other(wire, site, report):
    meter = make_meter("us800", may(1) + 5, swing=0)
    meter.pipes.append(Pipe(2))
    site(line := wire(meter), us800(1, channels=(2,))).live(25)
    running = site(line, today := us800(1, channels=(1, 2)))
    running.live(2)
    assert [(heading(page)[2], page.periods.total[3]) for page in pages(running, days(1, 1))] == [("2", 48)]
    running.stop()
    status, table, error = report(line, today, "--from", "2026-05-01", "--to", "2026-05-01")
    assert (status, volumes(table), "channel 1 has no sheet" in error) == (0, [48], True)


@pytest.mark.parametrize("kind", ["us800-4", "echo"])
def test_a_removed_meter_is_reported_from_the_stored_books(wire, site, report, kind):
    line = wire(make_meter(kind, END + 4000, outages=[(may(5, 10.5), may(5, 13.25))]))
    site(line, meters={"old": KINDS[kind][2]}, days=33).stop()

    def sheet(name, meters):
        line.heard.clear()
        status, table, error = report(line, None, "--month", "2026-05", name=name, meters=meters)
        return status, table.partition("Made on")[0], error

    _, configured, _ = sheet("old", {"old": KINDS[kind][2]})
    assert (sheet("old", {"m": us800(7)}), list(line.heard)) == ((0, configured, ""), [])
    status, _, error = sheet("other", {"m": us800(7)})
    assert (status, "Choose from: m. The history also holds: old" in error) == (2, True)
