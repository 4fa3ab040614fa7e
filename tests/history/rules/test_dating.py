"""Which stamps lie."""

import pytest

from agent.history.rules.dating import corrected, find_stretches, put_in_order
from agent.history.rules.points import to_points
from agent.observation import Source
from tests.history.rules.plain import SPEC, at, entry, hour_of


@pytest.mark.parametrize(
    ("stamps", "written", "dates"),
    [
        # `written` is when a trusted host saw each entry appear. A date of None is not believed.
        ([1, 2, 3], None, [1, 2, 3]),
        ([4, 5, 6], [1, 2, 3], [1, 2, 3]),  # nothing is written in the future
        ([1, 2, 3], [4, 5, 6], [1, 2, 3]),  # a clock that only ever lagged may be right, and the host wrong
        ([1, 2, 0, 1], [1, 2, 3, 4], [1, 2, 3, 4]),  # it was seen right before
        ([-2, -1, 3, 4], [1, 2, 3, 4], [1, 2, 3, 4]),  # or afterwards
        ([1, 2, 9000, 4, 5], None, [1, 2, None, 4, 5]),
        ([1, 2, 3, 4, 3, 4, 5], None, [1, 2, None, None, 3, 4, 5]),  # the newest is likely a correction
    ],
)
def test_entries_written_an_hour_apart(stamps, written, dates):
    entries = [entry(stamp, 7 * n, 100 + n) for n, stamp in enumerate(stamps)]
    if written:
        entries = [
            own._replace(written_after=at(h) - 60, written_by=at(h)) for own, h in zip(entries, written, strict=True)
        ]

    def points():
        return to_points(enumerate(entries), Source.HOURLY, SPEC)

    found = corrected(points(), put_in_order(find_stretches(points())))
    assert [hour_of(own.at) if own.is_dated else None for own in found] == dates


def test_hours_between_two_power_cuts_have_the_clock_error_that_was_seen_on_both_sides():
    def written(hour, powered, is_seen):
        own = entry(hour + 3, powered, powered)
        return own._replace(written_after=at(hour) - 60, written_by=at(hour)) if is_seen else own

    entries = [written(0, 50, True), written(9, 51, False), written(10, 52, False), written(20, 53, True)]

    def points():
        return to_points(enumerate(entries), Source.HOURLY, SPEC)

    assert [hour_of(own.at) for own in corrected(points(), put_in_order(find_stretches(points())))] == [0, 9, 10, 20]
