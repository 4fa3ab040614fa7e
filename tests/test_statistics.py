"""The sums that go to Home Assistant."""

from decimal import Decimal

from agent.homeassistant.statistics import Hour, continue_hours
from agent.meters.rows import Row

H = 3600


def row(end, counts, step):
    return Row(1, end - H, end, counts=counts, step=step)


def sums(recent, *rows, bridge=False):
    recent = [Hour(start, Decimal(state), Decimal(total)) for start, state, total in recent]
    return [(hour.start / H, hour.sum) for hour in continue_hours(recent, rows, bridge=bridge)]


def test_a_new_statistic_begins_at_zero_and_a_reset_adds_nothing():
    rows = row(10 * H, 500, 10), row(11 * H, 496, -4), row(12 * H, 2, None), row(18 * H, 62, 60)
    assert sums([], *rows) == [(8, 0), (9, 10), (10, 6), (11, 6), (17, 66)]


def test_a_half_hour_zones_rows_land_on_the_hour_and_share_it_when_they_must():
    assert sums([(8 * H, 0, 7)], row(int(10.5 * H), 0, 1), row(11 * H, 0, 2), row(int(11.5 * H), 0, 4)) == [
        (9, 8),
        (10, 14),
    ]


def test_a_lost_ledgers_gap_is_bridged_only_by_a_believable_counter():
    recent = [(0, 1000, 50), (H, 1010, 60)]
    assert sums(recent, row(7 * H, 1060, None), bridge=True) == [(6, 110)]
    assert sums(recent, row(7 * H, 10600, None), bridge=True) == [(6, 60)]
    assert sums(recent, row(7 * H, 3, None), bridge=True) == [(6, 60)]
