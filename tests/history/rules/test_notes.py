"""The owner's last word."""

import pytest

from agent.note import VolumeRule
from tests.history.rules.plain import bookings, caveats, note, reading, waters

AVERAGE, COUNTED = VolumeRule.AVERAGE, VolumeRule.COUNTED
STEADY = [reading(hour, 100 + 6 * hour) for hour in range(5)]


@pytest.mark.parametrize(
    ("notes", "hours"),
    [
        ([], [6, 6, 6, 6]),
        ([note(1, 3, 0)], [6, 0, 0, 6]),
        ([note(1, 4, 10)], [6, 3.333, 3.334, 3.333]),
        ([note(1.5, 2.5, 1)], [6, 3.5, 3.5, 6]),  # a step's water is shared out by time
        ([note(1, 1.5, 1), note(1.5, 2, 2)], [6, 3, 6, 6]),
        ([note(0, 2, weight=0.01)], [60, 60, 6, 6]),
        ([note(-100, 1.5, weight=0.01)], [60, 10.905, 6, 6]),  # each half hour has as much water
        ([note(0, 1, weight=0.01), note(2, 4, AVERAGE)], [60, 6, 33, 33]),
        ([note(0, 1, 500), note(2, 4, AVERAGE)], [500, 6, 6, 6]),  # an average goes only by what was measured
        ([note(0, 2, AVERAGE)], [6, 6, 6, 6]),  # with nothing to go on, what was counted stays
        ([note(1, 3, COUNTED)], [6, 6, 6, 6]),
        ([note(4, 6, 2)], [6, 6, 6, 6, 1, 1]),
    ],
)
def test_notes_on_steady_hours(notes, hours):
    found = bookings(STEADY, notes=notes)
    assert waters(found) == dict(enumerate(hours, 1))
    assert found[-1].running_total == round(sum(hours) * 1e6)
    assert [booking.counts for booking in found[:5]] == [own.counts for own in STEADY]


def test_a_level_meter_gets_no_water_from_a_note():
    levels = [own._replace(counts=None, run_time=None, level=0.5) for own in STEADY]
    assert not any(waters(bookings(levels, notes=[note(1, 6, 5)])).values())


def test_a_note_from_before_the_first_reading():
    found = bookings(STEADY[:2], notes=[note(-2, 0, 5)])
    assert waters(found) == {-1: 2.5, 0: 2.5, 1: 6}
    assert [booking.calculated for booking in found] == [2_500_000, 2_500_000, None]


def test_the_average_is_that_of_one_year():
    year = 365 * 24
    readings = [reading(-2 * year, 0, 1), reading(-year, 9 * year, 1 + year), reading(0, 11 * year, 1 + 2 * year)]
    assert waters(bookings(readings, notes=[note(0, 1, AVERAGE)]))[1] == 2


BENCH = [reading(0, 100, 500), reading(1, 106, 501), reading(4, 160, 503), reading(5, 166, 504)]
SET = [reading(0, 9000, 500), reading(1, 9006, 501), reading(4, 90_000, 504), reading(5, 90_006, 505)]
SWAP = [reading(0, 100, 500), reading(1, 106, 501), reading(4, 130, 7), reading(5, 136, 8)]
TOLD_SWAP = [own._replace(serial=serial) for own, serial in zip(SWAP, "1122", strict=True)]


@pytest.mark.parametrize(
    ("readings", "volume", "between", "left"),
    [
        (BENCH, None, [54], [("elsewhere", 54)]),
        (BENCH, 0, [0, 0, 0], [("elsewhere", 54), ("overruled", 54)]),
        (BENCH, AVERAGE, [6, 6, 6], [("elsewhere", 54), ("overruled", 54)]),
        (BENCH, COUNTED, [54], []),
        (SET, None, [0], [("reset", 80_994)]),
        (SET, COUNTED, [80_994], []),
        (SET, 18, [6, 6, 6], [("reset", 80_994), ("overruled", 0)]),
        (SWAP, None, [0], [("replaced", 24)]),
        (SWAP, COUNTED, [24], []),
        (TOLD_SWAP, COUNTED, [0], [("replaced", None)]),  # two meters' counters are never compared
    ],
)
def test_a_note_on_what_is_in_doubt(readings, volume, between, left):
    found = bookings(readings, notes=[] if volume is None else [note(1, 4, volume)])
    assert list(waters(found).values()) == [6, *between, 6]
    assert [(cause, amount) for cause, _, _, amount in caveats(found)] == left
    is_settled = volume not in (None, COUNTED)
    assert all(own.is_settled == is_settled for b in found for own in b.caveats or () if own.cause != "overruled")
