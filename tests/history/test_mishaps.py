"""Mishaps of ordinary plant life, with polls every 30 seconds around each. A meter passes 6.66 m³ an hour."""

import re
from functools import partial

import pytest

from agent.periods import HOUR
from tests.history.story import FLOW, Story, settings_of

near = partial(pytest.approx, abs=0.05)
but_for_a_few_polls = partial(pytest.approx, abs=FLOW / 25)  # A swap hides the water since the last poll, and more.
OFF, ON = "10-02 10:30", "10-02 11:20"
DAY_OF_A_SWAP = (24 - 50 / 60) * FLOW


@pytest.fixture
def story(wire, site, monkeypatch):
    return partial(Story, wire, site, monkeypatch)


@pytest.fixture
def begin(story):
    """Starts a plant with one meter, and gives both."""

    def start(kind, time="10-02 00:00", **more):
        plant = story(time)
        plant.fit(meter := plant.meter(kind, 11, **more))
        plant.start(settings_of(kind))
        return plant, meter

    return start


def watch_around(plant, time, minutes=3):
    plant.jump(plant.at(time) - 60)
    plant.watch(plant.at(time) + 60 * minutes)


def swap(plant, new, off=OFF, on=ON):
    """The agent sees the old meter go and the new one come."""
    watch_around(plant, off, 0)
    plant.fit()
    plant.watch(plant.at(off) + 180)
    plant.jump(plant.at(on) - 1)
    plant.fit(new)
    plant.watch(plant.at(on) + 180)


def spare_us800(plant, old, hours_ahead, higher_by, outages=()):
    """A used US800, with a run time and a counter near the old one's."""
    spare = plant.meter("us800", installed=old.installed - hours_ahead * HOUR, outages=[(OFF, ON), *outages])
    spare.pipes[0].jumps.append((0, old.counts(1, plant.at(OFF)) - spare.counts(1, plant.at(ON)) + 1000 * higher_by))
    return spare


def kinds(plant):
    return [incident.kind for incident in plant.incidents()]


@pytest.mark.parametrize("kind", ["us800-4", "echo"])
def test_a_bench_is_remarked_although_the_agent_was_back_only_a_minute_before_the_meter_left(begin, kind):
    plant, _ = begin(kind, outages=[("10-03 00:01", "10-04 09:00"), ("10-04 17:00", "10-05 10:30")])
    for time in ("10-03 00:00", "10-03 00:02", "10-05 10:31", "10-06 00:00"):
        plant.jump(time)
    assert "may not be this pipe's water" in plant.words("10-02", "10-05")


@pytest.mark.parametrize("kind", ["us800-4", "dcon"])
def test_a_weight_that_is_set_an_hour_before_the_swap_is_the_new_meters(story, kind):
    plant = story("10-02 00:00", interval=HOUR)
    plant.fit(plant.meter(kind, 11))
    plant.start(settings_of(kind))
    plant.live("10-02 09:40")
    plant.start(settings_of(kind, weight=0.01), interval=30)
    swap(plant, plant.meter(kind, 77, weight=0.01, installed=ON))
    plant.jump("10-03 00:00")
    assert plant.total("10-02", "10-02") == but_for_a_few_polls(DAY_OF_A_SWAP)


@pytest.mark.parametrize("higher_by", [800, -800])
def test_a_spare_whose_run_time_is_three_hours_ahead_is_another_meter(begin, higher_by):
    plant, old = begin("us800")
    swap(plant, spare_us800(plant, old, 3, higher_by))
    plant.jump("10-03 00:00")
    assert plant.total("10-02", "10-02") == but_for_a_few_polls(DAY_OF_A_SWAP)
    assert kinds(plant) == ["replaced", "silent"]


def test_the_printed_note_makes_both_months_of_a_swap_whole(begin):
    plant, _ = begin("us800-4", "10-31 00:00")
    swap(plant, plant.meter("us800-4", 77, installed="11-01 02:30"), "10-31 22:30", "11-01 02:30")
    plant.jump("11-02 00:00")
    plant.add_notes(*plant.printed_notes("11-01", "11-01"))
    for day in ("10-31", "11-01"):
        assert plant.total(day, day) == pytest.approx(24 * FLOW, abs=FLOW / 60)  # Notes go by the minute.
        assert plant.page(day, day).periods.total[-1] == "partly calculated"
    assert "gap began" not in plant.words("11-01", "11-01")


def test_no_note_is_offered_for_a_reset_whose_hour_the_meter_knows(begin):
    plant, meter = begin("us800-4")
    meter.pipes[0].jumps.append((plant.at(OFF), -meter.counts(1, plant.at(OFF))))
    plant.live("10-02 12:00")
    plant.jump("10-03 00:00")
    assert (plant.total("10-02", "10-02"), kinds(plant)) == (near(24 * FLOW), ["reset"])
    assert plant.printed_notes("10-02", "10-02") == []


def test_every_view_agrees_after_a_new_meters_factory_clock_is_set(begin):
    plant, _ = begin("us800-4")
    swap(plant, new := plant.meter("us800-4", 77, installed=ON, drift=plant.at("2000-01-01 00:00") - plant.at(ON)))
    for time in ("10-02 13:00", "10-03 09:00", "10-03 09:30"):
        plant.jump(time)
    new.set_drift(0)
    plant.live("10-03 11:00")
    plant.jump("10-04 01:00")
    days = [plant.total(day, day) for day in ("10-02", "10-03")]
    assert sum(days) == but_for_a_few_polls(DAY_OF_A_SWAP + 24 * FLOW)


def test_a_swap_stays_known_when_the_spare_is_then_switched_off_for_days(begin):
    plant, old = begin("us800")
    plant.jump(OFF)
    plant.stop()
    plant.fit(spare_us800(plant, old, 20, 3000, outages=[("10-02 18:00", "10-07 08:00")]))
    plant.jump(ON)
    plant.start()
    for time in ("10-02 17:59:59", "10-02 18:01", "10-02 19:00", "10-07 08:00", "10-08 00:00"):
        plant.jump(time)
    assert plant.total("10-02", "10-07") == near(DAY_OF_A_SWAP + 10 * FLOW)
    assert kinds(plant) == ["replaced", "silent"]


def test_a_counter_that_is_reset_and_then_set_a_little_too_low_is_no_reverse_flow(story):
    plant = story("10-02 00:00")
    plant.fit(meter := plant.meter("us800-4", weight=0.01))
    plant.start(settings_of("us800-4", weight=0.01))
    plant.live(OFF)
    plant.stop()
    before = meter.counts(1, plant.at(OFF))
    meter.pipes[0].jumps += [(plant.at(OFF) + 5, -before), (plant.at("10-02 12:35"), before - 1_600_000)]
    plant.jump(ON)
    plant.start()
    plant.jump("10-02 12:00")
    watch_around(plant, "10-02 12:35")
    plant.live("10-02 14:00")
    plant.jump("10-03 00:00")
    assert plant.total("10-02", "10-02") == pytest.approx(24 * FLOW, abs=FLOW)  # The reset may hide its own hour.
    assert kinds(plant) == ["reset", "reset"]


@pytest.mark.parametrize("kind", ["us800-4", "echo"])
def test_a_meter_that_flaps_for_an_hour_and_is_then_set_forward_bills_none_of_that(begin, kind):
    plant, meter = begin(kind)
    plant.jump("10-02 10:00")
    meter.pipes[0].jumps.append((plant.at("10-02 10:48"), 150_000))
    for minute in range(0, 40, 5):
        plant.watch(f"10-02 10:{minute + 2:02}")
        plant.fit()
        plant.watch(f"10-02 10:{minute + 4:02}:30")
        plant.fit(meter)
    plant.watch("10-02 10:52")
    plant.jump("10-03 00:00")
    assert plant.total("10-02", "10-02") == but_for_a_few_polls(24 * FLOW)
    assert "reset" in kinds(plant)


@pytest.mark.parametrize("kind", ["us800-4", "us800"])
def test_a_note_on_a_scale_that_was_changed_in_mid_hour_gives_that_hour_its_water(begin, kind):
    plant, meter = begin(kind)
    changed, fine = plant.at(OFF), meter.metered
    meter.metered = lambda channel, at: fine(channel, min(at, changed)) + int(max(0, at - changed) * FLOW / 36)
    plant.live("10-02 12:00")
    plant.start(settings_of(kind, weight=0.01))
    plant.jump("10-03 00:00")
    plant.add_notes({"from": "2026-01-01 00:00", "to": f"2026-{OFF}", "volume_weight": 0.001})
    assert plant.total("10-02", "10-02") == near(24 * FLOW)


def test_a_note_with_the_round_times_of_the_fitters_act_settles_the_swap(begin):
    plant, _ = begin("us800-4")
    swap(plant, plant.meter("us800-4", 77, installed=ON))
    plant.jump("10-03 00:00")
    plant.add_notes({"from": f"2026-{OFF}", "to": f"2026-{ON}", "volume": 5.55})
    assert plant.total("10-02", "10-02") == but_for_a_few_polls(24 * FLOW)
    assert (plant.page("10-02", "10-02").periods.total[-1], plant.printed_notes("10-02", "10-02")) == (
        "partly calculated",
        [],
    )


def boot_with_an_old_time(plant, time, behind):
    """The host is on again at that time, and gets NTP three minutes later."""
    plant.jump(time)
    plant.host.trusted = False
    plant.host.advance(-behind)
    plant.start(clock_settings={"trust_host": False})
    plant.watch(plant.at(time) + 180)
    plant.host.trusted = True
    plant.host.advance(behind)
    plant.watch(plant.at(time) + 300)


@pytest.mark.parametrize("kind", ["us800-4", "echo"])
def test_a_meters_archive_counts_again_after_a_stand_in_that_was_met_on_a_stale_boot(begin, kind):
    plant, own = begin(kind, outages=[(OFF, "10-02 14:45")])
    plant.live(OFF)
    plant.kill()
    plant.fit(plant.meter(kind, 77, installed=ON))
    boot_with_an_old_time(plant, ON, 2 * HOUR)
    plant.live("10-02 14:00")
    swap(plant, own, "10-02 14:40", "10-02 14:45")
    plant.live("10-02 17:00")
    plant.stop()
    plant.jump("10-03 00:00")
    plant.start()
    plant.jump("10-03 01:00")
    assert [booking.is_whole for booking in plant.running.bookings()[-9:]] == [True] * 9
    assert kinds(plant).count("replaced") == 2


def test_a_spare_with_a_near_run_time_is_another_meter_from_its_first_reading_on_a_stale_boot(begin):
    plant, old = begin("us800")
    plant.jump(OFF)
    plant.stop()
    plant.fit(spare_us800(plant, old, 240, 1500))
    boot_with_an_old_time(plant, ON, 3 * HOUR)
    plant.jump("10-03 00:00")
    assert plant.total("10-02", "10-02") == but_for_a_few_polls(DAY_OF_A_SWAP)
    assert kinds(plant) == ["replaced"]


def test_the_sheet_gives_the_counters_at_removal_and_fitting_and_not_those_of_the_hour(begin):
    plant, old = begin("us800-4")
    plant.jump(OFF)
    plant.stop()
    plant.fit(new := plant.meter("us800-4", 77, installed="10-02 10:35"))
    plant.jump("10-02 10:40")
    plant.start()
    plant.jump("10-03 00:00")
    pattern = r"Between 2026-10-02 10:30 and 2026-10-02 10:40 meter 11, at (\S+) m³, was replaced by 77, at (\S+) m³"
    printed = [float(counter) for counter in re.search(pattern, plant.words("10-02", "10-02")).groups()]
    assert printed == near([old.counts(1, plant.at(OFF)) / 1000, new.counts(1, plant.at("10-02 10:40")) / 1000])


def test_a_printed_note_fits_beside_a_weight_note_that_ends_at_the_swap(begin):
    plant, _ = begin("us800")
    swap(plant, plant.meter("us800", installed=ON))
    plant.jump("10-03 00:00")
    plant.add_notes({"from": "2026-10-01 00:00", "to": f"2026-{OFF}", "volume_weight": 0.01})
    assert "out of the configuration" not in plant.words("10-02", "10-02")
    plant.add_notes(*(note | {"volume": 5.55} for note in plant.printed_notes("10-02", "10-02")))
    assert plant.total("10-02", "10-02") == pytest.approx((24 + 9 * 10.5) * FLOW, abs=FLOW / 5)  # One poll is tenfold.


@pytest.mark.parametrize("kind", ["us800-4", "echo"])
def test_a_meter_that_is_back_within_the_hour_has_two_replacements_at_their_own_times(begin, kind):
    plant, own = begin(kind, outages=[(OFF, "10-02 10:50")])
    swap(plant, plant.meter(kind, 77, installed="10-02 10:35"), OFF, "10-02 10:35")
    swap(plant, own, "10-02 10:45", "10-02 10:50")
    plant.live("10-02 12:00")
    plant.jump("10-03 00:00")
    assert [note["from"][-5:] for note in plant.printed_notes("10-02", "10-02")] == ["10:29", "10:44"]
    assert plant.total("10-02", "10-02") == pytest.approx((24 - 10 / 60) * FLOW, abs=FLOW / 12)


def test_a_meter_that_is_back_within_the_hour_after_a_kill_books_no_minute_twice(story):
    plant = story("10-02 00:00", interval=HOUR, days=2)
    plant.fit(own := plant.meter("us800-4", 11, outages=[("10-02 10:40", "10-02 10:54")]))
    plant.start(settings_of("us800-4"))
    plant.live("10-02 10:00")
    plant.start(interval=30)
    plant.watch("10-02 10:40")
    plant.fit(plant.meter("us800-4", 77, installed="10-02 10:40:40"))
    plant.watch("10-02 10:50")
    plant.kill()
    plant.fit(own)
    plant.jump("10-02 10:54")
    plant.start()
    plant.watch("10-02 11:01")
    plant.live("10-02 13:00")
    plant.jump("10-03 00:00")
    assert [note["to"][-5:] for note in plant.printed_notes("10-02", "10-02")] == ["10:41", "10:54"]
    assert plant.total("10-02", "10-02") == but_for_a_few_polls((24 - 14 / 60) * FLOW)


def test_a_swap_that_one_channel_proves_holds_for_the_dry_one_too(story):
    def with_a_dry_pipe(installed, volume, run_time):
        meter = plant.meter("us800", flows=[FLOW, 0], installed=installed)
        meter.pipes[1].jumps.append((0, 1000 * volume))
        registers, stands = meter.registers, (100 * run_time).to_bytes(4, "little")
        meter.registers = lambda first, now: (
            registers(first, now)[:10] + stands if first == 0x220 else registers(first, now)
        )
        return meter

    plant = story("10-02 00:00")
    plant.fit(with_a_dry_pipe("2025-01-01 00:00", 500, 100))
    plant.start(settings_of("us800", (1, 2)))
    plant.jump(OFF)
    plant.stop()
    plant.fit(with_a_dry_pipe("2026-01-01 00:00", 900, 105))
    plant.jump("10-02 14:20")
    plant.start()
    plant.jump("10-03 00:00")
    assert plant.total("10-02", "10-02", channel=2) == 0


def test_a_new_echo_with_a_slow_clock_and_an_early_power_cut_loses_no_water(begin):
    plant, old = begin("echo")
    plant.live("10-02 03:00")
    new = plant.meter("echo", 77, installed="10-02 04:03", outages=[("10-02 04:12", "10-02 05:19")], drift=-3 * HOUR)
    swap(plant, new, "10-02 03:59", "10-02 04:03")
    watch_around(plant, "10-02 04:12")
    watch_around(plant, "10-02 05:19")
    plant.live("10-03 00:00")
    passed = plant.passed(old, "10-02 00:00", "10-02 03:59") + plant.passed(new, "10-02 04:03", "10-03 00:00")
    assert plant.total("10-02", "10-02") == but_for_a_few_polls(passed)


@pytest.mark.parametrize("kind", ["us800-4", "echo"])
def test_one_printed_note_settles_a_bench_on_which_the_counter_was_reset(begin, kind):
    plant, meter = begin(kind, outages=[("10-02 04:03", "10-02 06:03"), ("10-02 10:03", "10-02 13:03")])
    watch_around(plant, "10-02 04:03", 5)
    plant.fit()
    reset_at = plant.at("10-02 08:30")
    meter.pipes[0].jumps.append((reset_at, -meter.counts(1, reset_at)))
    plant.jump("10-02 13:00")
    plant.fit(meter)
    watch_around(plant, "10-02 13:03")
    plant.jump("10-03 00:00")
    (note,) = plant.printed_notes("10-02", "10-02")
    plant.add_notes(note)
    plant.jump("10-03 00:10")
    away = (plant.at(note["to"]) - plant.at(note["from"])) / HOUR
    assert (round(away), plant.total("10-02", "10-02")) == (9, but_for_a_few_polls((24 - away) * FLOW))
    assert not plant.printed_notes("10-02", "10-02")
