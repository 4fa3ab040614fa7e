"""Which entries their neighbours contradict."""

import pytest

from agent.history.rules.points import to_points
from agent.history.rules.screening import screen
from agent.observation import Source
from tests.history.rules.plain import SPEC, entry, point, reading

ONE_WAY = SPEC._replace(can_run_backwards=False)


@pytest.mark.parametrize(
    ("counters", "live", "kept"),
    [
        ([5000, 5007, 5014], 5015, [5000, 5007, 5014]),
        ([5000, 0, 5014], 5015, [5000, 5014]),
        ([5000, 9e5, 5014], 5015, [5000, 5014]),
        ([5000, 5500, 5014, 5021], 5022, [5000, 5014, 5021]),  # the spike follows, but leads nowhere
        ([5000, 0, 0, 0, 5028], 5029, [5000, 5028]),
        ([0, 0, 5014, 5021], 5022, [5014, 5021]),
        ([5000, 3, 10, 17], 18, [5000, 3, 10, 17]),  # later entries go on from a reset
        ([5000, 5007, 3], 4, [5000, 5007, 3]),  # so does the live counter
        ([5000, 5007, 3], 5015, [5000, 5007]),
        ([5000, 5007, 3], None, [5000, 5007]),
    ],
)
def test_entries_an_hour_apart(counters, live, kept):
    entries = [entry(hour, counter) for hour, counter in enumerate(counters)]
    witness = live and point(reading(len(counters) - 0.9, live), Source.LIVE, spec=ONE_WAY)
    good = screen(to_points(enumerate(entries), Source.HOURLY, ONE_WAY), witness)
    assert [own.observation.counts / 1000 for own in good] == kept


@pytest.mark.parametrize(
    ("powered", "kept"),
    [
        ([900, 901, 901, 903], [900, 901, 903]),  # the last entry once more
        ([900, 901, 200, 201, 202, 203, 204, 908], [900, 901, 908]),  # old data, however long it goes on
    ],
)
def test_the_powered_time_exposes_stale_entries(powered, kept):
    entries = [entry(hour, 7 * hours, hours) for hour, hours in enumerate(powered)]
    good = screen(to_points(enumerate(entries), Source.HOURLY, SPEC))
    assert [own.observation.powered_time / 10_000 for own in good] == kept
