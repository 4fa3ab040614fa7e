"""The mishaps, in any order and several at once."""

import os
import random
import tempfile

import pytest

from agent.note import VolumeRule
from agent.periods import DAY, HOUR
from tests.history.lives.audit import audit
from tests.history.lives.life import USUAL_FLOW, Life
from tests.history.lives.meters import FIRMWARES, MODELS

_IN_MEMORY = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None  # each commit waits for the disk


_MINUTES = [3, 40, 63, 150, 300, 26 * 60]
_MODELS = [None, *MODELS]
# Each event is a method of `Life`, with the choices for each of its arguments.
EVENTS = [
    ("run", [20, 60, 130, 400]),
    ("run", [70, 200, 700]),
    ("agent_off", _MINUTES),
    ("agent_off", [3 * 1440, 6 * 1440, 35 * 1440]),
    ("kill_in_a_download", range(3, 41)),
    ("power_cut", _MINUTES),
    ("change_flow", [0, 1, USUAL_FLOW, 20_000, 90_000, -4000]),
    ("set_counter", [0, 0, 2_000_000_000]),
    ("set_counter_forward", [150_000]),
    ("swap", [100, 2 * 1440], [0, 10]),
    ("swap", [100, 2 * 1440], [0, 10], _MODELS, [1, 10]),
    ("lend_a_stand_in", [40, 400], _MODELS, [1, 10]),
    ("go_to_the_bench", [3, 30]),
    ("run_with_the_pump", [3]),
    ("unset_meters_clock",),
    ("boot_with_the_old_time", [360, 7 * 1440], [True, False]),
    ("write_a_note", [0, 130, 3000], [45, 600, 4000], [0, 54_321_000, *VolumeRule, None]),
    ("flip_a_bit_of_the_cache",),
    ("zero_a_page_of_the_ledger", ["sqlite_autoindex_observations_1", "streams", "books"]),
    ("change_the_scale",),
    ("rename",),
    ("set_meters_clock", [0, 0, 600, -600, 3 * HOUR, -3 * HOUR, DAY, 365 * DAY]),
    ("set_hosts_clock", [0, 365 * DAY, 5 * HOUR], [True, False]),
    ("blank_replies", [2, 30]),
    ("spoil_an_entry", [0, 1, 5]),
    ("copy_the_card",),
    ("restore_the_card",),
    ("configure", ["weight"], [0.01, 0.001]),
    ("configure", ["zone"], ["+10:00", "+03:00", "+00:00"]),
    ("configure", ["backfill"], [0, 5, "all"]),
    ("broker_goes", [True, False]),
    ("home_assistant_loses", [3, 100_000]),
]
PLANTS = [*[("us800", None), ("echo", None)] * 3, *(("us800-4", junk) for junk in FIRMWARES)]


def draw(count, seed):
    """Make so many lives, each a plant and its story."""
    choose = random.Random(seed).choice

    def event():
        name, *choices = choose(EVENTS)
        return (name, *map(choose, choices))

    return [(choose(PLANTS), [event() for _ in range(choose(range(4, 15)))]) for _ in range(count)]


def live_through(plant, story):
    with tempfile.TemporaryDirectory(dir=_IN_MEMORY) as folder, pytest.MonkeyPatch.context() as patch:
        life = Life(*plant, folder, patch)
        try:
            for name, *arguments in story:
                getattr(life, name)(*arguments)
            life.recover()
            audit(life)
        finally:
            life.stop()
