"""Figures are sums of bookings, and say how far they are their period's water."""

from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agent.history.statement import Fetching, Statement, around
from tests.history.rules.plain import SPEC, at, bookings, hour_of, note, reading


def statement(readings, start, end, notes=(), fetching=None):
    return Statement(around(bookings(readings, notes=notes), at(start), at(end)), at(start), at(end), fetching)


def steady(hours):
    return [reading(hour, 100 + 6 * hour) for hour in hours]


def told(figure):
    since, until = (instant and hour_of(instant) for instant in (figure.since, figure.until))
    return figure.water and figure.water / 1e6, figure.quality, since, until


@pytest.mark.parametrize(
    ("hours", "notes", "figure"),
    [
        # The figure is that of the hours 10 to 20: its m³, its quality, and since and until when it is counted.
        ([10, 20], [], (60, "whole", None, None)),
        ([5, 10, 11, 19, 20, 30], [], (60, "whole", None, None)),
        ([12, 20], [], (48, "partial", 12, None)),
        ([10.3, 20], [], (58.2, "partial", 10.3, None)),
        ([5, 12, 20], [], (90, "partial", 5, None)),
        ([10, 14.5, 21], [], (27, "partial", None, 14.5)),
        ([5, 30], [], (None, "partial", None, 5)),
        ([25, 30], [], (None, "partial", None, None)),
        ([10, 12, 14, 20], [note(12, 14, 1)], (49, "calculated", None, None)),
        ([5, 30], [note(5, 30, 25)], (10, "calculated", None, None)),
        ([0, 15, 20], [note(5, 15, 10)], (65, "partial", 0, None)),  # the gap's first hours have no note
    ],
)
def test_a_figure(hours, notes, figure):
    assert told(statement(steady(hours), 10, 20, notes).total) == figure


@pytest.mark.parametrize(("start", "end", "quality"), [(0, 12, "fetching"), (10, 12, "whole"), (10, 24, "fetching")])
def test_a_figure_beyond_the_books_is_still_being_fetched(start, end, quality):
    assert statement(steady(range(10, 15)), start, end, fetching=Fetching(at(10), at(14))).total.quality == quality


@pytest.mark.parametrize(
    ("live", "figure"),
    [
        (reading(14.5, 187), (27, "whole", None, None)),
        (reading(14.5, 9e5), (24, "partial", None, 14)),
        (reading(14.5, 187, ran=3), (24, "partial", None, 14)),
        (reading(14.5, 187, serial="2"), (24, "partial", None, 14)),
    ],
)
def test_up_to_the_live_counter(live, figure):
    readings = [own._replace(serial="1" if live.serial else None) for own in steady(range(10, 15))]
    assert told(statement(readings, 10, 24).up_to(live, SPEC).total) == figure


@given(
    st.lists(st.tuples(st.integers(1, 900), st.sampled_from([0, 0, 0, 5e4])), min_size=2, max_size=20),
    st.tuples(st.integers(0, 3000), st.integers(1, 3000), st.sampled_from([0, 7, 1000.001])),
)
def test_hours_add_up_to_days_and_days_to_the_total(steps, noted):
    minute, counter, readings = 0, 0, []
    for minutes, jump in steps:
        minute, counter = minute + minutes, counter + minutes / 10 + jump
        readings.append(reading(minute / 60, counter))
    start, minutes, volume = noted
    whole = statement(readings, 0, 13 * 24, [note(start / 60, (start + minutes) / 60, volume)])
    hours, days = ([row.water or 0 for row in whole.rows(map(at, range(0, 13 * 24 + 1, n)))] for n in (1, 24))
    assert [sum(hours[first:end]) for first, end in pairwise(range(0, len(hours) + 1, 24))] == days
    assert sum(days) == whole.total.water == whole.bookings[-1].running_total
    assert whole.total.calculated == round(volume * 1e6)
