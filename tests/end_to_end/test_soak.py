import pytest

from tests.measure.soak import KINDS, Soak


@pytest.mark.slow
def test_a_short_soak_publishes_no_wrong_value(tmp_path):
    result = Soak(tmp_path, [*KINDS, *KINDS], seed=1).run(exchanges=2500, calm_seconds=10)
    assert result.wrong == []
    assert result.checked > 300
    assert result.delivered["us800-4"] > 0.8 * result.due["us800-4"]
    assert result.usages[-1].threads <= result.usages[0].threads
