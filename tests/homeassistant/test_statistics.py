"""The sums that go to Home Assistant."""

from agent.history.rules.booking import Booking
from agent.homeassistant.statistics import Hour, across_the_gap, differing, hour_of

H = 3600
M3 = 10**6


def first_booking(end, counter):
    return Booking(end - H, end, end, 0, None, counter * 1000, 1000, None, 0, False)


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
    bridges = [across_the_gap(earlier, [first_booking(7 * H, counter)]) for counter in (1060, 10600, 3, 1009)]
    assert bridges == [50 * M3, 0, 0, 0]
