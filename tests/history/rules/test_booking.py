"""The rule for edges, and what is set aside."""

import pytest

from agent.observation import Continuity
from tests.history.rules.plain import SPEC, bookings, caveats, entry, hour_of, reading, waters


@pytest.mark.parametrize(
    ("hours", "booked"),
    [
        # The meter passes 60 m³ an hour. A booking is its end, its m³, when it was read, and whether it is whole.
        ([0, 1, 2], [(1, 60, 1, True), (2, 60, 2, True)]),
        ([0, 1.01], [(1, 60.6, 1, True)]),
        ([0, 1.05, 2], [(1, 63, 1.05, False), (2, 57, 2, False)]),  # the first minutes stand for the turn
        ([0, 1.1], [(2, 66, 1.1, False)]),
        ([0, 0.9, 1.05], [(1, 63, 1.05, False)]),
        ([0, 1, 1.05], [(1, 60, 1, True), (2, 3, 1.05, False)]),  # this turn has a reading of its own
        ([0, 1, 1.01, 2], [(1, 60, 1, True), (2, 60, 2, True)]),
        ([0, 0.4, 0.8], [(1, 48, 0.8, False)]),  # a reading counts at once
        ([0, 0.9, 7.5, 8], [(1, 54, 0.9, False), (8, 426, 8, False)]),  # a gap's water goes where it ends
        ([0.3, 0.8], [(1, 30, 0.8, False)]),
    ],
)
def test_each_step_is_booked_in_the_hour_in_which_it_ends(hours, booked):
    opening, *rest = bookings([reading(hour, 60 * hour) for hour in hours])
    assert opening.water is None
    assert [(hour_of(b.end), b.water / 1e6, hour_of(b.read_at), b.is_whole) for b in rest] == booked


def test_readings_fill_only_what_the_archive_lacks():
    entries = [entry(hour, 7 * hour) for hour in (0, 1, 4)]
    found = bookings([reading(hour, 7 * hour + 0.1) for hour in (0.5, 2, 4.5)], entries)
    assert waters(found) == {1: 7, 2: 7.1, 4: 13.9, 5: 3.6}
    assert [booking.is_open for booking in found] == [False] * 4 + [True]


@pytest.mark.parametrize("jump", [150, -150])
@pytest.mark.parametrize(("watched_at", "first_entry_after"), [(2.5, 3), (2.1, 3), (2.95, 3), (2.95, 4), (3.05, 3)])
def test_a_watched_jump_outranks_the_archive(jump, watched_at, first_entry_after):
    """The last two have a meter's clock that is some minutes out."""
    entries = [entry(hour, 9000 + 6 * hour + jump * (hour >= first_entry_after)) for hour in range(7)]
    hours = sorted([*range(7), watched_at, watched_at + 0.001])
    readings = [
        reading(hour, 9000 + 6 * hour + jump * (hour > watched_at), flow=6, max_flow=50)._replace(
            continuity=None if hour == watched_at + 0.001 else Continuity.WATCHED
        )
        for hour in hours
    ]
    found = bookings(readings, entries)
    assert sum(waters(found).values()) == pytest.approx(36, abs=0.01)
    assert caveats(found) == [("reset", watched_at, watched_at, pytest.approx(jump, abs=0.01))]


def test_readings_that_were_seen_counting_show_a_reset_that_was_nearly_undone():
    def read(hour, counter, continuity=None):
        return reading(hour, counter, powered_time=round((1000 + hour) * 10_000), continuity=continuity)

    watched = Continuity.WATCHED
    readings = [read(0.6, 9004), read(1.7, 7), read(2, 9, watched), read(2.5, 12, watched), read(2.51, 8000)]
    entries = [entry(hour, counter, 1000 + hour) for hour, counter in enumerate([9000, 2, 9, 8003, 8009])]
    found = bookings([*readings, read(3, 8003, watched), read(4, 8009, watched)], entries)
    assert min(waters(found).values()) >= 0
    assert [cause for cause, *_ in caveats(found)] == ["reset", "reset"]


@pytest.mark.parametrize(
    ("ran", "passed", "is_last_heard", "is_doubted"),
    [
        (336, 2200, True, False),  # only the link was down
        (0.02, 0.1, True, False),  # only the power was
        (0.9, 6, None, False),  # the agent lost it too
        (0.5, 54, True, True),
        (3, 54, None, True),
        (3, 0, True, False),
    ],
)
def test_water_that_a_silent_meter_counted_between_losses_of_power(ran, passed, is_last_heard, is_doubted):
    found = bookings([reading(0, 100, 500, is_last_heard=is_last_heard), reading(336, 100 + passed, 500 + ran)])
    assert (waters(found), caveats(found)) == ({336: passed}, [("elsewhere", 0, 336, passed)] * is_doubted)


@pytest.mark.parametrize(("written", "doubted"), [([1, 2, 6, 7, 8, 9], 0), ([1, 4, 5, 8, 9], 3)])
@pytest.mark.parametrize("was_seen_before", [True, False])
def test_an_archive_shows_how_often_the_power_failed(written, doubted, was_seen_before):
    entries = [entry(hour, n, 100 + n) for n, hour in enumerate([0, *written])]
    readings = [reading(0.5, 0.5, powered_time=1_005_000)] * was_seen_before
    found = bookings([*readings, reading(9, len(written), powered_time=(100 + len(written)) * 10_000)], entries, SPEC)
    assert sum(volume for *_, volume in caveats(found)) == doubted * was_seen_before


@pytest.mark.parametrize(("first_sight", "total"), [(0, 18), (2, 12)])
def test_a_first_reading_with_a_lower_counter_leads_only_the_entries_that_came_after_it(first_sight, total):
    """The meter's clock is hours behind. If all its entries were there at first, the reading follows a reset."""
    one_way = SPEC._replace(can_run_backwards=False)
    entries = [entry(n, 100 + 6 * n, is_newest=n >= first_sight or None) for n in range(3)]
    entries[0] = entries[0] if first_sight else entries[0]._replace(counts=None)
    found = bookings([reading(5, 94, spec=one_way)], entries, one_way)
    assert sum(waters(found).values()) == total
