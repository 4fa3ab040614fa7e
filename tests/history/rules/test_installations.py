"""Which meter stood on the pipe, and with which weight."""

import pytest

from agent.history.rules.installations import from_readings
from agent.observation import Continuity, Observation
from tests.history.rules.plain import SPEC, at, bookings, caveats, entry, reading, ticks, waters

US800 = SPEC._replace(model="us800", has_archive=False)


def firsts(readings, spec=US800):
    return [own.first_reading for own in from_readings(enumerate(readings), spec)]


@pytest.mark.parametrize(
    ("hours_and_run_times", "begin_at"),
    [
        ([(0, 500), (1, 501), (9, 501.5)], [0]),
        ([(0, 500), (1, 501), (2, 0), (3, 1)], [0, 2]),
        ([(0, 500), (1, 501), (2, 900), (3, 901)], [0, 2]),
        ([(0, 500), (3650, 4150.4)], [0]),  # its clock gains
        ([(0, 500), (0.1, 506)], [0]),  # the host's is some hours out
        ([(9000, 500), (2, 502)], [0]),  # the host was a year ahead
        ([(0, 500), (1, 501), (2, 7), (3, 503)], [0]),  # one wrong reading
        ([(0, 500), (1, 501), (2, 7), (3, 8), (4, 501.5)], [0, 2, 4]),  # a stand-in, and the meter is back
    ],
)
def test_the_run_time_tells_meters_with_no_number_apart(hours_and_run_times, begin_at):
    assert firsts([reading(hour, 100, ran, US800) for hour, ran in hours_and_run_times]) == begin_at


@pytest.mark.parametrize(
    ("key", "values", "begin_at"),
    [
        ("serial", ["1", "1", "2"], [0, 2]),
        ("serial", ["1", "2", "1"], [0, 1, 2]),
        ("serial", [None, "1", None, "1"], [0]),  # DCON tells no number
        ("serial", ["1", None, "2"], [0, 2]),
        ("configured_serial", [None, "1", None], [0]),
        ("configured_serial", ["1", "1", "2"], [0, 2]),
        ("model", ["us800-4", "us800"], [0, 1]),
        ("configured_weight", [1000, 10_000], [0]),
    ],
)
def test_a_name_is_a_fact(key, values, begin_at):
    assert firsts([reading(hour, 100, spec=US800, **{key: value}) for hour, value in enumerate(values)]) == begin_at


@pytest.mark.parametrize(("is_host_steady", "begin_at"), [(False, [0]), (True, [0, 1]), (None, [0, 1])])
def test_only_a_step_of_the_hosts_clock_takes_back_a_leap_of_the_run_time(is_host_steady, begin_at):
    """The host booted with last week's time, or else a spare was fitted and then switched off for a week."""
    readings = [reading(hour, 100, ran, US800) for hour, ran in [(0, 500), (0.1, 668), (0.2, 668.1)]]
    assert firsts([*readings, reading(168.3, 100, 668.3, US800, is_host_steady=is_host_steady)]) == begin_at


@pytest.mark.parametrize(("set_to", "begin_at"), [(241, [0]), (4, [0, 1])])
def test_a_leap_under_an_untrusted_host_is_judged_when_its_clock_is_set(set_to, begin_at):
    stale = [reading(hour, 100, 740 + hour, US800, is_host_untrusted=True) for hour in (0.1, 0.5)]
    assert firsts([reading(0, 100, 500, US800), *stale, reading(set_to, 100, 741, US800)]) == begin_at


def test_another_channels_zeros_tell_of_no_swap():
    sides = (
        reading(hour, 500, 100, US800, sibling=2, sibling_run_time=ticks(ran)) for hour, ran in ((0, 0), (4, 9000))
    )
    assert len(from_readings(enumerate(sides), US800)) == 1


@pytest.mark.parametrize(
    ("sibling", "its_run_time", "meters"),
    [(2, 5004, 1), (2, 3, 1), (2, 9000, 2), (2, 700, 2), (3, 9000, 1)],  # A reset of that channel alone is no swap.
)
def test_another_channels_run_time_tells_of_a_swap_on_a_dry_pipe(sibling, its_run_time, meters):
    before = reading(0, 500, 100, US800, sibling=2, sibling_run_time=ticks(5000))
    after = reading(4, 900, 102, US800, sibling=sibling, sibling_run_time=ticks(its_run_time))
    assert len(from_readings(enumerate([before, after]), US800)) == meters


def test_a_meter_that_tells_its_number_stays_itself_when_its_run_time_is_reset():
    assert firsts([reading(0, 100, 500, serial="1"), reading(1, 0, 0, serial="1")]) == [0]


def test_a_number_that_is_configured_late_names_the_new_meter():
    told = [(500, "1"), (501, "1"), (1, "1"), (2, "1"), (3, "2"), (4, "2")]
    readings = [reading(hour, 100, ran, US800, configured_serial=serial) for hour, (ran, serial) in enumerate(told)]
    found = from_readings(enumerate(readings), US800._replace(serial="2"))
    assert [(own.first_reading, own.serial) for own in found] == [(0, "1"), (2, "2")]


def test_zeros_are_a_new_meters_first_reading_unless_the_next_leaps_from_them():
    old = [reading(0, 500, 900, US800), reading(1, 507, 901, US800)]
    new = bookings([*old, reading(2, 0, 0, US800), reading(3, 7, 1, US800)], spec=US800)
    assert waters(new) == {1: 7, 2: 0, 3: 7}
    assert waters(bookings([reading(-1, 0, 0, US800), *old], spec=US800)) == {1: 7}


@pytest.mark.parametrize(
    ("weights", "now", "applied"),
    [
        # The second meter's first reading is the third. A weight is in litres.
        ([1, 1, 10, 10], US800._replace(weight=10_000), [1, 10]),
        ([1, 1, 1, 1], US800._replace(weight=10_000), [1, 10]),  # a correction is for the present meter, whole
        ([10, 1, 1, 10], US800._replace(weight=10_000), [1, 10]),
        ([1, 1, 1, 1], SPEC._replace(weight=10_000), [1, 1]),  # a third model is configured, and has yet to answer
    ],
)
def test_each_meter_keeps_the_weight_that_it_last_answered_under(weights, now, applied):
    run_times = (500, 501, 1, 2)
    readings = [reading(n, 100, run_times[n], US800._replace(weight=1000 * own)) for n, own in enumerate(weights)]
    assert [own.weight / 1000 for own in from_readings(enumerate(readings), now)] == applied


@pytest.mark.parametrize(("flow", "kept"), [(6, 1000), (60, 10_000), (0, 10_000)])
def test_a_weight_that_is_changed_just_before_a_swap_holds_unless_the_flow_denies_it(flow, kept):
    new = US800._replace(weight=10_000)
    specs = (US800, US800, US800, new)
    old = [reading(n, 6 * n, spec=own, flow=flow, continuity=Continuity.WATCHED) for n, own in enumerate(specs)]
    assert [own.weight for own in from_readings(enumerate([*old, reading(5, 1, 7, new)]), new)] == [kept, 10_000]


@pytest.mark.parametrize(("is_host_steady", "begin_at"), [(True, [0, 1]), (None, [0])])
def test_a_steady_host_tells_a_spare_whose_run_time_is_near(is_host_steady, begin_at):
    spare = [reading(1, 900, 504, US800, is_host_steady=is_host_steady), reading(2, 906, 505, US800)]
    assert firsts([reading(0, 100, 500, US800), *spare]) == begin_at


def test_meters_from_before_a_migration_get_the_weight_that_was_configured_then():
    old = [Observation(at(n), counts=1, run_time=10_000 * ran) for n, ran in enumerate((500, 501, 900, 901))]
    readings = [*old, US800.with_configuration(Observation()), reading(9, 5, 7000, US800._replace(weight=10_000))]
    found = from_readings(enumerate(readings), US800._replace(weight=10_000))
    assert [own.weight for own in found] == [1000, 1000, 10_000]


def archive(hours, off=()):
    """Meter 2's entries, at 1 m³ an hour. It had no power in the hours that end at `off`, and was first asked last."""
    entries = []
    for hour in (own for own in hours if own not in off):
        ran = hour - sum(own <= hour for own in off)
        entries.append(entry(hour, 500 + ran, 100 + ran, serial="2", written_after=at(hour) - 60, written_by=at(hour)))
    return [*entries[:-1], entries[-1]._replace(is_newest=True)]


@pytest.mark.parametrize(
    ("off", "booked"),
    [
        ((), {}),  # It never lost power, so it counts from when it was first seen.
        ((1,), {}),  # The old meter was read here after that break.
        ((4,), {6: 1, 7: 1, 8: 1}),
        ((4, 6), {8: 1}),
    ],
)
def test_how_far_a_new_meters_archive_reaches_back(off, booked):
    old = [reading(2, 30, spec=US800), reading(3, 37, spec=US800)]
    first = reading(8, 508 - len(off), serial="2", powered_time=(108 - len(off)) * 10_000)
    found = bookings([*old, first], archive(range(9), off))
    assert {end: water for end, water in waters(found).items() if water} == {3: 7} | booked
    assert [cause for cause, *_ in caveats(found)] == ["replaced"]


def test_an_archive_does_not_count_for_the_time_of_a_stand_in():
    def own(hour, ran):
        return reading(hour, 500 + ran, serial="2", powered_time=(100 + ran) * 10_000)

    readings = [own(1, 1), reading(4, 30, spec=US800), reading(5, 37, spec=US800), own(9, 7)]
    entries = [one._replace(after_reading=0 if n < 2 else 3) for n, one in enumerate(archive(range(10), off=(3, 7)))]
    found = waters(bookings(readings, entries))
    assert {end: water for end, water in found.items() if water} == {1: 1, 5: 7, 9: 1}
