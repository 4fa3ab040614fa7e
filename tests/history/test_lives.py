"""Plants live through mishaps in any order, and their books must balance. `make lives` runs thousands."""

from functools import cache

import pytest

from agent.note import VolumeRule
from agent.observation import Source
from agent.periods import DAY, HOUR
from tests.history.lives.life import Life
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
    "live readings bound each gap": (ECHO, [("run", 80), ("set_counter", 0)]),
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


STALE, UNTRUSTED = ("boot_with_the_old_time", 7 * 1440, True), ("set_hosts_clock", 365 * DAY, False)
SET_FORWARD = ("set_counter_forward", 150_000)
HARD_LIVES = {
    "a bench that resets the counter": (
        ECHO,
        [("copy_the_card",), ("run", 20), ("agent_off", 3), ("go_to_the_bench", 30), ("set_counter", 0)],
    ),
    "a jump in reverse flow": (
        US800_4,
        [("lend_a_stand_in", 40, "echo", 1), ("change_flow", 1), ("change_flow", -4000), SET_FORWARD],
    ),
    "a jump before a week of reverse flow": (
        US800,
        [SET_FORWARD, ("agent_off", 0), ("change_flow", -4000), ("boot_with_the_old_time", 10080, False)],
    ),
    "a jump under a wrong clock": (
        US800_4,
        [
            ("set_meters_clock", 3 * HOUR),
            ("boot_with_the_old_time", 360, False),
            SET_FORWARD,
            ("flip_a_bit_of_the_cache",),
        ],
    ),
    "two jumps with two entries between them": (
        ("us800-4", "last"),
        [("run_with_the_pump", 3), ("run", 0), ("power_cut", 1560), SET_FORWARD, ("agent_off", 150), SET_FORWARD],
    ),
    "a note beside readings with no date": (
        US800,
        [("swap", 2880, 0), ("set_hosts_clock", 5 * HOUR, False), SET_FORWARD, ("agent_off", 0), ("run", 200)],
    ),
    "a note within a long outage": (
        ECHO,
        [("run", 0), ("agent_off", 50400), ("go_to_the_bench", 3), ("write_a_note", 3000, 600, VolumeRule.COUNTED)],
    ),
    "a new meter that is met on a stale boot": (ECHO, [("run", 400), ("agent_off", 8640), ("swap", 2880, 10), STALE]),
    "an unset clock and a stale boot": (ECHO, [("unset_meters_clock",), STALE, ("swap", 100, 10)]),
    "no clock at all before a swap": (
        ECHO,
        [UNTRUSTED, ("unset_meters_clock",), ("run", 400), ("lend_a_stand_in", 40, "echo", 10)],
    ),
    "a host that was ahead before a stand-in": (
        ECHO,
        [
            ("set_hosts_clock", 5 * HOUR, True),
            ("unset_meters_clock",),
            ("set_hosts_clock", 0, True),
            ("lend_a_stand_in", 400, None, 10),
        ],
    ),
    "a host that was ahead when the meter's clock was set": (
        US800_4,
        [("set_hosts_clock", 5 * HOUR, True), ("set_meters_clock", 600)],
    ),
    "a host whose error equals its time off": (
        US800_4,
        [("run", 0), ("set_hosts_clock", 5 * HOUR, True), ("agent_off", 300)],
    ),
    "an empty archive at a return": (ECHO, [("swap", 100, 0), ("swap", 100, 10), ("lend_a_stand_in", 40, None, 1)]),
    "a return that lasts for minutes": (
        ECHO,
        [("set_meters_clock", 365 * DAY), ("lend_a_stand_in", 40, "echo", 1), ("swap", 2880, 10, "us800", 10)],
    ),
    "an archive that was out of reach at first": (
        ("us800-4", "last"),
        [("blank_replies", 30), ("run", 0), ("agent_off", 6 * 1440)],
    ),
    "a new meter that repeats its last record": (("us800-4", "last"), [("swap", 2880, 0), ("go_to_the_bench", 3)]),
    "a new meter that loses just one hour": (
        ("us800-4", "ones"),
        [("swap", 100, 0), ("run", 70), ("agent_off", 0), ("power_cut", 300), ("power_cut", 63)],
    ),
    "a changed scale before a swap": (
        US800_4,
        [("run", 200), ("change_the_scale",), ("configure", "weight", 0.001), ("swap", 100, 10)],
    ),
    "a first entry that is fetched after a return": (
        US800_4,
        [("unset_meters_clock",), ("lend_a_stand_in", 400, "us800", 1)],
    ),
    "an increase that was blank at first": (
        ("us800-4", "silence"),
        [
            ("run_with_the_pump", 3),
            ("set_hosts_clock", 0, False),
            ("agent_off", 50400),
            ("blank_replies", 30),
            ("set_counter", 0),
            ("run", 130),
        ],
    ),
    "a weight that is put right after an unsteady flow": (
        US800_4,
        [("configure", "weight", 0.01), SET_FORWARD, ("change_flow", 1), ("run", 130), ("swap", 100, 0)],
    ),
    "a host that was ahead before a month off": (
        US800,
        [("run", 20), ("set_hosts_clock", 365 * DAY, True), ("agent_off", 50400)],
    ),
    "a changed scale with little water before a swap": (US800, [("change_the_scale",), ("swap", 2880, 0)]),
    "a host that jumps ahead before the meter's clock is set": (
        US800_4,
        [("run", 200), ("set_hosts_clock", 5 * HOUR, True), ("set_meters_clock", 600)],
    ),
    "an increase that was blank at first, of an hour with a power cut": (
        ("us800-4", "silence"),
        [
            ("run_with_the_pump", 3),
            ("boot_with_the_old_time", 360, False),
            ("agent_off", 50400),
            ("power_cut", 40),
            ("blank_replies", 30),
            ("set_counter", 0),
            ("run", 130),
        ],
    ),
    "a new meter that is met by a host that is ahead": (
        US800,
        [("run", 20), ("agent_off", 3), ("swap", 100, 10), ("set_hosts_clock", 365 * DAY, True), ("agent_off", 50400)],
    ),
    "two jumps with entries that are asked for again": (
        ("us800-4", "last"),
        [("run_with_the_pump", 3), ("power_cut", 1560), ("run", 60), SET_FORWARD, ("agent_off", 150), SET_FORWARD],
    ),
    "a rename and a salvage": (US800, [("run", 130), ("rename",), ("zero_a_page_of_the_ledger", "streams")]),
}


@pytest.mark.parametrize("name", HARD_LIVES)
@pytest.mark.slow
def test_a_hard_life(name):
    live_through(*HARD_LIVES[name])


def test_an_echo_that_returns_with_an_unset_clock_has_each_hour_stored_once(tmp_path, monkeypatch):
    life = Life(*ECHO, tmp_path, monkeypatch)
    life.unset_meters_clock()
    life.lend_a_stand_in(200, None, 1)
    life.run(200)
    ledger, key = life.site.books.ledger, (life.id, 1)
    extent = ledger.extents(key)[Source.HOURLY]
    stored = [own.counts for _, own in ledger.read(key, Source.HOURLY, extent.first, extent.last) if own.counts]
    life.stop()
    assert len(stored) == len({*stored})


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
