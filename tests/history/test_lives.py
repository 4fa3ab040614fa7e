"""Plants live through mishaps in any order, and their books must balance. `make lives` runs thousands."""

from functools import cache

import pytest

from agent.periods import DAY, HOUR
from tests.history.lives.rules import RULES
from tests.history.lives.strategies import draw, live_through

US800, ECHO, US800_4 = ("us800", None), ("echo", None), ("us800-4", "old")
FOREIGN_METER = (US800_4, [("swap", 2880, 10)])
FAST_CLOCK = (("us800-4", "zeros"), [("run", 130), ("set_meters_clock", 3 * HOUR), ("run", 700)])
# For each rule, a life that goes wrong without it.
NEEDED_IN = {
    "past use is no limit": (ECHO, [("change_flow", 1), ("run", 200), ("change_flow", 90_000), ("run", 200)]),
    "the maximum flow is a limit": (US800_4, [("set_counter", 2_000_000_000), ("power_cut", 150)]),
    "the run time tells meters apart": (US800, [("run", 70), ("swap", 2880, 10)]),
    "a counter that begins anew is no reverse flow": (US800, [("run", 70), ("agent_off", 50400), ("set_counter", 0)]),
    "the meter's own increase counts an hour with a reset": (
        US800_4,
        [("run", 200), ("agent_off", 300), ("set_counter", 0), ("agent_off", 300)],
    ),
    "a contradicted entry is dropped": (ECHO, [("spoil_an_entry", 5)]),
    "the live counter vouches for the newest entry": (ECHO, [("spoil_an_entry", 0)]),
    "a doubted hour is asked for again": (ECHO, [("run", 130), ("blank_replies", 2), ("agent_off", 4320)]),
    "the host corrects a meter's clock": FAST_CLOCK,
    "the order of writing outranks the dates": (US800, [("set_hosts_clock", 365 * DAY, True), ("run", 200)]),
    "another meter's earlier archive is another pipe's": FOREIGN_METER,
    "a watched jump outranks the archive": (ECHO, [("run", 80), ("set_counter_forward", 150_000)]),
    "water between two losses of power is in doubt": (US800, [("go_to_the_bench", 3)]),
    "an untrusted host dates nothing": (US800, [("set_hosts_clock", 5 * HOUR, False), ("agent_off", 50400)]),
    "live readings bound each gap": FOREIGN_METER,
    "water across a gap is booked": (US800, [("run", 130), ("agent_off", 4320)]),
    "Home Assistant's hours are revised": (US800_4, [("configure", "weight", 0.01)]),
    "an hour that should not be there is flattened": (US800_4, [("configure", "zone", "+10:00")]),
    "a revised hour is sent again": (US800_4, [("configure", "weight", 0.01)]),
}


@pytest.mark.parametrize("number", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in range(1, 6))])
def test_the_books_balance(number):
    for plant, story in draw(8, number):
        live_through(plant, story)


@pytest.mark.parametrize(
    "story",
    [
        [("run", 70), ("agent_off", 70 * 1440), ("set_counter", 0)],
        [("run", 70), ("agent_off", 35 * 1440), ("set_hosts_clock", 365 * DAY, False), ("swap", 100, 10)],
        [("swap", 100, 0), ("agent_off", 35 * 1440), ("set_counter", 0)],
    ],
    ids=["a reset at its end", "a swap under an untrusted host", "a reset of a new meter"],
)
def test_a_long_gap_with_no_archive(story):
    live_through(US800, story)


def test_an_undated_reading_from_before_a_reset_is_not_put_into_a_later_gap():
    undated = [("run", 20), ("set_hosts_clock", 0, False), ("run", 130)]
    live_through(ECHO, [*undated, ("set_counter", 0), ("run", 130), ("swap", 2880, 10)])


@pytest.mark.parametrize("plant", [US800, ECHO])
def test_two_resets_with_a_long_gap_between_them(plant):
    live_through(plant, [("run", 200), ("set_counter", 0), ("agent_off", 35 * 1440), ("run", 0), ("set_counter", 0)])


def test_a_brand_new_meter_that_starts_just_after_the_hour():
    live_through(US800_4, [("agent_off", 63), ("swap", 2880, 0)])


def test_a_brand_new_meter_counts_from_when_it_was_seen_although_its_archive_could_not_be_read_yet():
    story = [("swap", 100, 0), ("agent_off", 6 * 1440), ("set_hosts_clock", 18_000, False), ("swap", 100, 0)]
    live_through(("us800-4", "silence"), story)


def test_an_empty_replacement_is_read_although_the_old_meters_clock_was_ahead():
    live_through(ECHO, [("set_meters_clock", 365 * DAY), ("swap", 100, 0)])


def test_a_leap_of_the_clock_does_not_excuse_a_first_entry_of_zeros():
    spoilt = [("set_meters_clock", 365 * DAY), ("spoil_an_entry", 0), ("set_meters_clock", 10_800), ("run", 0)]
    live_through(ECHO, [*spoilt, ("swap", 2880, 10)])


def test_a_dropped_last_entry_does_not_make_another_pipes_hours_ours():
    story = [("power_cut", 63), ("set_counter", 0), ("power_cut", 150), ("swap", 2880, 10)]
    live_through(ECHO, [*story, ("configure", "zone", "+00:00")])


def test_the_pace_from_a_dropped_entry_does_not_make_a_leap_water():
    live_through(ECHO, [("spoil_an_entry", 1), ("set_counter", 2_000_000_000), ("power_cut", 1560)])


def test_reverse_flow_through_zero_is_no_reset_although_the_clock_leaps_next():
    nearly_empty = [("agent_off", 63), ("set_counter", 0), ("run", 20), ("change_flow", 1), ("agent_off", 35 * 1440)]
    reversed_flow = [("change_flow", -4000), ("set_meters_clock", 3 * HOUR), ("run", 130)]
    live_through(("us800-4", "silence"), nearly_empty + reversed_flow)


def test_another_pipes_hours_stay_out_although_the_old_meter_left_no_entry():
    unread = [("set_meters_clock", DAY), ("configure", "backfill", 0)]
    live_through(US800_4, [*unread, ("swap", 2880, 10), ("configure", "backfill", 5)])


@cache
def live_with_all_rules(plant, *story):
    """Some rules share their life, which need pass only once."""
    live_through(plant, story)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.slow
def test_the_books_do_not_balance_without_any_one_rule(rule, monkeypatch):
    plant, story = NEEDED_IN[rule]
    live_with_all_rules(plant, *story)
    monkeypatch.setattr(*RULES[rule])
    with pytest.raises((AssertionError, KeyError)):
        live_through(*NEEDED_IN[rule])
