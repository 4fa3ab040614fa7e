"""The edges of periods, and powered time against the clock."""

from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from agent.observation import hours_gained
from agent.periods import DAY, HOUR, Period, hour_start
from tests.support.clocks import instant

BERLIN = ZoneInfo("Europe/Berlin")


def test_a_period_starts_by_the_local_calendar_also_in_a_repeated_hour():
    starts = [period.start_of(instant("2026-10-25T02:30+01:00"), BERLIN) for period in Period]
    assert starts == [instant(f"2026-10-{text}") for text in ("25T02:00+01:00", "25T00:00+02:00", "01T00:00+02:00")]


def test_edges_leave_out_the_hour_that_daylight_saving_skips():
    first = instant("2026-03-29T01:00+01:00")
    edges = Period.HOUR.edges(datetime(2026, 3, 29, 1), datetime(2026, 3, 29, 4), BERLIN)
    assert edges == [first, first + HOUR, first + 2 * HOUR]


@pytest.mark.parametrize("name", ["Europe/Berlin", "Asia/Kathmandu", "Australia/Lord_Howe"])
def test_the_short_cut_to_an_hours_start_agrees_with_the_calendar(name):
    zone, first = ZoneInfo(name), instant("2026-03-25T00:00Z")
    for moment in range(first, first + 15 * DAY, 1111):
        assert hour_start(moment + 0.5, zone) == Period.HOUR.start_of(moment, zone)


def test_powered_time_gains_on_a_clock_that_was_set_back_and_loses_without_power():
    assert (hours_gained(30_000, HOUR), hours_gained(5_000, HOUR)) == (2, -0.5)
