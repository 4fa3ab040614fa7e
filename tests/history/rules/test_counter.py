"""Whether one meter's counter changed by water."""

import pytest

from agent.history.rules.counter import difference, own_increase
from agent.observation import Continuity, Source
from tests.history.rules.plain import SPEC, entry, point, reading


@pytest.mark.parametrize(
    ("before", "after", "more", "water"),
    [
        # Each side is the hour, the counter and the run time.
        ((0, 100, 50), (1, 106.6, 51), {}, 6.6),
        ((0, 100, 50), (1, 96, 51), {}, -4),  # reverse flow
        ((0, 100, 50), (1, 1090, 51), {}, 990),  # far past the scale, but possible
        ((0, 100, 50), (1, 1200, 51), {}, None),
        ((0, 100, 50), (1, 250, 51), {"max_flow": 50}, None),
        ((0, 100, 50), (1, 250, 51), {"max_flow": 50, "flow": 150}, 150),  # the live flow raises the limit
        ((0, 100, 50), (9, 250, 50), {}, None),  # it did not run
        ((0, 100, 50), (1, 101, 49.95), {}, None),
        ((0, 100, 50), (3650, 73_100, 3700.2), {}, 73_000),  # its own time runs fast
        ((0, 100, 50), (0.02, 280, 56), {}, 180),  # the host booted with its old time
        ((0, 5000, 50), (1, 3, 51), {}, None),
        ((0, 2, 50), (1, -2, 51), {"flow": -4}, -4),
        ((0, 2_147_483, 50), (1, -2_147_480, 51), {}, 4.296),  # a rollover
        ((0, 5000, 50), (1, 3, 51), {"continuity": Continuity.WATCHED}, -4997),
    ],
)
def test_between_two_readings(before, after, more, water):
    counts = difference(point(reading(*before), Source.LIVE, 0), point(reading(*after, **more), Source.LIVE, 1))
    assert counts == (water and round(1000 * water))


@pytest.mark.parametrize(
    ("before", "after", "increase", "water", "from_the_increase"),
    [
        (13, 1, -12, -12, None),
        (130, 10, -120, -120, None),
        (13, 1, 6.6, None, 6.6),  # a reset
        (100, 256.6, 6.6, None, 6.6),  # it was set forward
        (100, 86.6, 6.6, None, 6.6),  # or back, by no more than could have flowed
        (100, 106.6, 6.5, 6.6, 6.5),
        (5000, 3, -4997, None, None),  # this increase is only the difference
    ],
)
def test_the_meters_own_increase(before, after, increase, water, from_the_increase):
    pair = point(entry(0, before, 50)), point(entry(1, after, 51, increase=round(1000 * increase)), position=1)
    assert [counts and counts / 1000 for counts in (difference(*pair), own_increase(*pair))] == [
        water,
        from_the_increase,
    ]


def test_a_one_way_counter_never_falls():
    one_way = SPEC._replace(can_run_backwards=False)
    assert difference(point(entry(0, 100), spec=one_way), point(entry(1, 99.999), spec=one_way)) is None
