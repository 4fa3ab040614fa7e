import pytest

from agent.util.backoff import Backoff
from tests.support.clocks import MovableClock


@pytest.mark.parametrize(
    ("first", "longest", "factor", "delays"),
    [(0.25, 4, 2, [0.25, 0.5, 1, 2, 4, 4]), (60, 3600, 4, [60, 240, 960, 3600]), (7200, 58, 2, [58, 58])],
)
def test_the_delay_grows_to_the_longest_and_begins_anew_after_a_success(first, longest, factor, delays):
    backoff = Backoff(MovableClock(), first, longest, factor)
    assert [backoff.fail() for _ in delays] == delays
    backoff.reset()
    assert (backoff.is_due, backoff.fail()) == (True, delays[0])


def test_an_attempt_is_due_once_the_delay_has_passed_whatever_the_calendar_does():
    backoff = Backoff(clock := MovableClock(), 10, 60)
    backoff.fail()
    clock.advance(3600)
    clock.sleep(9.9)
    assert not backoff.is_due
    clock.sleep(0.1)
    assert backoff.is_due
