from decimal import Decimal

import pytest

from agent.meters.values import Reading
from agent.polling.plausibility import PlausibilityFilter, Sample
from agent.polling.weighing import WeightCheck

LITRE = Decimal("0.001")


def reading(counts, flow=3.6, run_time=100, weight=LITRE, **more):
    return Reading(counts=counts, weight=weight, flow=flow, run_time=Decimal(run_time), **more)


BLANK = reading(0, None, 0, is_blank=True)


def verdicts(*readings, every=10, backwards=True):
    guard = PlausibilityFilter(can_run_backwards=backwards, confirm_first=False)
    return [guard.believes(Sample(i * every, r), is_reread=False) for i, r in enumerate(readings)]


def test_growth_that_the_flow_explains_is_believed():
    assert all(verdicts(reading(5000), reading(5010), reading(5020, -3.6), reading(5010, -3.6)))


def test_a_jump_is_believed_only_when_it_is_read_again():
    assert verdicts(reading(5000), reading(905_000), reading(5020)) == [True, False, True]
    assert verdicts(reading(5000), reading(905_000), reading(905_010)) == [True, False, True]
    assert verdicts(reading(5000), reading(905_000), reading(605_000)) == [True, False, False]


def test_zeros_for_a_moment_are_not_believed_even_at_the_start():
    assert verdicts(reading(5000), BLANK, BLANK, reading(5030)) == [True, False, False, True]
    assert verdicts(BLANK, BLANK, reading(5000)) == [False, False, True]
    assert not any(verdicts(*[BLANK] * 10, every=0.3))
    assert verdicts(reading(5000), *[BLANK] * 7) == [True, *[False] * 6, True]


def test_a_reset_and_a_rollover_are_believed_once_they_last():
    assert verdicts(reading(5000), reading(1), reading(11), reading(21)) == [True, False, False, True]
    top = 2**31 - 1
    assert verdicts(*(reading(n) for n in (top, 9 - top, 19 - top, 29 - top))) == [True, False, False, True]


def test_a_counter_that_cannot_run_backwards_is_doubted_at_any_fall():
    assert verdicts(reading(5000), reading(4999), reading(4999), backwards=False) == [True, False, False]


def test_a_run_time_that_falls_or_leaps_is_doubted():
    assert verdicts(reading(5000), reading(5010, run_time=0), reading(5020, run_time=900)) == [True, False, False]


@pytest.mark.parametrize("configured", ["0.001", "0.01", "10", "0.0001"])
@pytest.mark.parametrize("flow", [3.6, -3.6])
def test_the_weight_that_fits_is_named(configured, flow):
    check = WeightCheck()
    samples = [Sample(10 * i, reading(round(10 * i * flow / 3.6), flow, weight=Decimal(configured))) for i in range(9)]
    for i in range(8):
        check.add(samples[i], samples[i + 1])
    assert check.weight == LITRE


def test_a_pump_that_ran_between_polls_is_no_wrong_weight():
    check, counts = WeightCheck(), [0, 10, 20, 300, 310, 320, 330, 340, 350, 360]
    for i in range(9):
        check.add(Sample(10 * i, reading(counts[i])), Sample(10 * i + 10, reading(counts[i + 1])))
        assert check.weight in (None, LITRE)
