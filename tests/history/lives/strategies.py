"""The mishaps, in any order and several at once."""

import os
import tempfile

import pytest
from hypothesis import strategies as st

from agent.periods import DAY, HOUR
from tests.history.lives.audit import audit
from tests.history.lives.life import USUAL_FLOW, Life
from tests.history.lives.meters import FIRMWARES

_IN_MEMORY = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None  # each commit waits for the disk


def _event(name, *arguments):
    return st.tuples(st.just(name), *(st.sampled_from(a) if isinstance(a, list) else a for a in arguments))


_MINUTES = st.sampled_from([3, 40, 63, 150, 300, 26 * 60])
EVENTS = st.one_of(
    _event("run", [20, 60, 130, 400]),
    _event("run", [70, 200, 700]),
    _event("agent_off", _MINUTES),
    _event("agent_off", [3 * 1440, 6 * 1440, 35 * 1440]),
    _event("kill_in_a_download", st.integers(3, 40)),
    _event("power_cut", _MINUTES),
    _event("change_flow", [0, 1, USUAL_FLOW, 20_000, 90_000, -4000]),
    _event("set_counter", [0, 0, 2_000_000_000]),
    _event("swap", [100, 2 * 1440], [0, 10]),
    _event("set_meters_clock", [0, 0, 600, -600, 3 * HOUR, -3 * HOUR, DAY, 365 * DAY]),
    _event("set_hosts_clock", [0, 365 * DAY, 5 * HOUR], st.booleans()),
    _event("blank_replies", [2, 30]),
    _event("spoil_an_entry", [0, 1, 5]),
    _event("copy_the_card"),
    _event("restore_the_card"),
    _event("configure", ["weight"], [0.01, 0.001]),
    _event("configure", ["zone"], ["+10:00", "+03:00", "+00:00"]),
    _event("configure", ["backfill"], [0, 5, "all"]),
    _event("broker_goes", st.booleans()),
    _event("home_assistant_loses", [3, 100_000]),
)
PLANTS = st.sampled_from([*[("us800", None), ("echo", None)] * 3, *(("us800-4", junk) for junk in FIRMWARES)])
STORIES = st.lists(EVENTS, min_size=4, max_size=14)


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
