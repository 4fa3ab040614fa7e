"""Which increase is taken for an hour, what is asked to find it, and what that shows of the naming."""

from datetime import datetime
from types import SimpleNamespace

import pytest

from agent.meters.driver import Findings
from agent.meters.us800_4.firmware import Firmware
from agent.meters.us800_4.increases import find_increase
from agent.periods import Period

START, END = datetime(2026, 6, 15, 10), datetime(2026, 6, 15, 11)
BOTH = (START, END)
OLDER, NEWEST = datetime(2026, 6, 15, 20, 30), datetime(2026, 6, 15, 11, 30)  # as the meter's time makes that hour
OPEN, BY_START, BY_END = None, False, True
INFINITY = float("inf")

# fmt: off
CASES = {
    # What is given:        naming,   now,    filed,       step, before | counts, stamps, asked,        votes
    "known by start":      (BY_START, OLDER,  (50, 70),    50,   30,      50,   (START,), (START,),     []),
    "known by end":        (BY_END,   OLDER,  (30, 50),    50,   30,      50,   (END,),   (END,),       []),
    "rounded":             (BY_END,   OLDER,  (30, 51),    50,   30,      51,   (END,),   (END,),       []),
    "known, no step":      (BY_START, OLDER,  (50, 70),    None, None,    50,   (START,), (START,),     []),
    "start misleads":      (BY_START, OLDER,  (30, 50),    50,   30,      50,   (END,),   BOTH,         [20]),
    "end misleads":        (BY_END,   OLDER,  (50, 70),    50,   30,      50,   (START,), (END, START), [-20]),
    "reset, by start":     (BY_START, OLDER,  (50, 70),    -900, 30,      50,   (START,), (START,),     []),
    "steady reset":        (BY_START, OLDER,  (50, 70),    -900, 50,      50,   (START,), BOTH,         []),
    "reset, by end":       (BY_END,   OLDER,  (30, 50),    -900, 30,      50,   (END,),   (END, START), []),
    "shows the start":     (OPEN,     OLDER,  (50, 70),    50,   30,      50,   (START,), (START,),     [-20]),
    "shows the end":       (OPEN,     OLDER,  (30, 50),    50,   30,      50,   (END,),   BOTH,         [20]),
    "start is silent":     (OPEN,     OLDER,  (None, 50),  50,   None,    50,   (END,),   BOTH,         [INFINITY]),
    "steady flow":         (OPEN,     OLDER,  (50, 50),    50,   50,      50,   BOTH,     BOTH,         []),
    "reset shows nothing": (OPEN,     OLDER,  (50, 70),    -900, 30,      50,   (START,), (START,),     []),
    "reset, names agree":  (OPEN,     OLDER,  (50, 51),    -900, 50,      50,   BOTH,     BOTH,         []),
    "reset, names differ": (OPEN,     OLDER,  (50, 70),    -900, 50,      None, (),       BOTH,         []),
    "no step, agree":      (OPEN,     OLDER,  (50, 50),    None, None,    50,   BOTH,     BOTH,         []),
    "no step, differ":     (OPEN,     OLDER,  (50, 70),    None, None,    None, (),       BOTH,         []),
    "newest fits":         (OPEN,     NEWEST, (50, 0),     50,   50,      50,   (START,), (START,),     []),
    "newest, no step":     (OPEN,     NEWEST, (50, 0),     None, None,    None, (),       (START,),     []),
    "newest by end":       (OPEN,     NEWEST, (30, 50),    50,   30,      50,   (END,),   BOTH,         [20]),
    "newest, reset":       (OPEN,     NEWEST, (50, -1),    -900, 50,      50,   (START,), BOTH,         []),
}
# fmt: on


@pytest.mark.parametrize("case", CASES)
def test_the_increase_that_is_found(case):
    naming, now, filed, step, step_before, *expected = CASES[case]
    asked, votes = [], []

    def increase(counter, period, stamp):
        asked.append(stamp)
        return filed[BOTH.index(stamp)]

    records = SimpleNamespace(now=now, increase=increase)
    firmware = SimpleNamespace(names_by_end=lambda period: naming, note_naming=lambda period, vote: votes.append(vote))
    found = find_increase(records, firmware, 0, Period.HOUR, START, step, step_before)
    assert [found.counts, found.stamps, tuple(asked), votes] == expected


@pytest.mark.parametrize(
    ("votes", "naming"),
    [([INFINITY], OPEN), ([20, 20], BY_END), ([-20, -INFINITY], BY_START), ([20, -20, 20], OPEN), ([2, 2, 2], BY_END)],
)
def test_no_single_period_settles_the_naming(votes, naming):
    firmware = Firmware(Findings())
    for vote in votes:
        firmware.note_naming(Period.HOUR, vote)
    assert firmware.names_by_end(Period.HOUR) is naming
