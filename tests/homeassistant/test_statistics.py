"""The sums that go to Home Assistant."""

import pytest

from agent.homeassistant.statistics import Hour, across_the_gap, differing, hour_of, joined

H = 3600
M3 = 10**6


def rows(*hours):
    """From each one's number, counter and sum in m³."""
    return [Hour(number * H, counter * M3, total * M3) for number, counter, total in hours]


def test_only_the_hours_that_differ_are_imported_and_one_too_many_is_flattened():
    wanted = [Hour(0, 100, 0), Hour(H, 110, 10), Hour(3 * H, 140, 40)]
    held = [Hour(-H, 90, 0), Hour(0, 100, 0), Hour(H, 120, 20), Hour(2 * H, 130, 30), Hour(9 * H, 990, 890)]
    assert list(differing(wanted, held, Hour(-H, 100, 0))) == [
        Hour(-H, 100, 0),
        Hour(H, 110, 10),
        Hour(2 * H, 110, 10),
        Hour(3 * H, 140, 40),
        Hour(9 * H, 140, 40),
    ]


def test_a_half_hour_zones_bookings_land_half_an_hour_early():
    assert [hour_of(int(hours * H)) / H for hours in (10.5, 11)] == [9, 10]


def test_a_lost_ledgers_gap_is_bridged_only_by_a_believable_counter():
    earlier = [Hour(0, 1000 * M3, 50 * M3), Hour(H, 1010 * M3, 60 * M3)]
    bridges = [across_the_gap(earlier, rows((6, counter, 0)), 1000) for counter in (1060, 10600, 3, 1009)]
    assert bridges == [50 * M3, 0, 0, 0]


def test_a_gap_is_bridged_backwards_only_where_the_water_ran_backwards():
    earlier = rows((0, 1000, 0), (1, 990, -10))
    assert [across_the_gap(earlier, rows((6, counter, 0)), 1000) for counter in (940, 3)] == [-50 * M3, 0]


@pytest.mark.parametrize(
    ("other", "wanted"),
    [
        pytest.param([], [], id="nothing"),
        pytest.param([(1, 110, 0)], [], id="within"),
        pytest.param([(1, 110, 0), (2, 120, 10), (3, 135, 25)], [(3, 135, 35)], id="overlapping"),
        pytest.param([(0, 100, 0), (3, 135, 35)], [(3, 135, 35)], id="coarser"),
        pytest.param([(5, 150, 0), (6, 157, 7)], [(5, 150, 50), (6, 157, 57)], id="after a gap"),
        pytest.param([(5, 3, 0), (6, 10, 7)], [(5, 3, 20), (6, 10, 27)], id="after a swap"),
        pytest.param([(-1, 95, 0), (0, 100, 5)], [(-1, 95, 0), (0, 100, 5), (1, 110, 15), (2, 120, 25)], id="before"),
    ],
)
def test_two_statistics_of_one_channel_join_with_each_drop_once(other, wanted):
    own = rows((0, 100, 0), (1, 110, 10), (2, 120, 20))
    whole = joined(own, rows(*other), 1000)
    assert list(differing(whole, own, Hour(0, 0, 0))) == rows(*wanted)
    assert joined(whole, rows(*other), 1000) == whole
