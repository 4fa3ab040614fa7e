"""Mishaps that once gave a wrong bill, each told through the whole agent. A meter passes 6.66 m³ an hour."""

from functools import partial

import pytest

from agent.periods import DAY, HOUR
from tests.history.story import FLOW, Story, settings_of

near = partial(pytest.approx, abs=0.05)  # Polls take seconds, and counters have a last digit.


@pytest.fixture
def story(wire, site, monkeypatch):
    return partial(Story, wire, site, monkeypatch)


def replace(plant, new, settings):
    """The old meter is read last at midnight, and the new one first ten minutes later."""
    plant.jump("10-03 00:00")
    plant.stop()
    plant.fit(new)
    plant.jump("10-03 00:10")
    plant.start(settings)
    plant.jump("10-05 00:00")
    plant.jump("10-05 01:00")


@pytest.mark.parametrize(
    ("old", "new", "weight"), [("us800-4", "us800-4", 0.01), ("us800-4", "us800", 0.001), ("us800", "us800-4", 0.001)]
)
def test_a_meter_of_another_weight_or_model_leaves_the_old_ones_days_alone(story, old, new, weight):
    plant = story("10-01 00:00")
    plant.fit(plant.meter(old))
    plant.start(settings_of(old), days=5)
    replace(plant, plant.meter(new, 77, flows=[1.8], weight=weight), settings_of(new, weight=weight))
    assert plant.total("10-01", "10-02") == near(48 * FLOW)
    assert plant.total("10-03", "10-04") == near(48 * 1.8 - 0.3)
    assert "replaced" in plant.words("10-03", "10-04")
    assert plant.running.state()["warning"] == "none"


def test_a_changed_scale_takes_the_new_weight_and_a_note_for_the_time_before(story):
    plant = story("10-01 00:00")
    plant.fit(meter := plant.meter("us800-4", flows=[6]))
    changed, fine = plant.at("10-04 00:00"), meter.metered
    meter.metered = lambda channel, at: fine(channel, min(at, changed)) + max(0, int(at - changed)) // 6
    plant.start(settings_of("us800-4"))
    plant.jump(changed)
    plant.start(settings_of("us800-4", weight=0.01))
    plant.jump("10-06 00:00")
    assert plant.total("10-01", "10-05") == near(4608)
    plant.add_notes({"from": "2026-10-01 00:00", "to": "2026-10-04 00:00", "volume_weight": 0.001})
    assert plant.total("10-01", "10-05") == near(720)


def test_a_counter_that_is_set_forward_by_150_while_the_agent_watches(story):
    plant = story("10-01 00:00")
    plant.fit(meter := plant.meter("echo"))
    plant.start(settings_of("echo"))
    plant.jump("10-01 10:15")
    meter.pipes[0].jumps.append((plant.at("10-01 10:20"), 150_000))
    plant.watch("10-01 10:25")
    plant.jump("10-02 00:00")
    assert plant.total("10-01", "10-01") == pytest.approx(24 * FLOW, abs=FLOW / 60)  # The jump hides one poll's water.
    assert [incident.kind for incident in plant.incidents()] == ["reset"]
    assert [note["volume"] for note in plant.printed_notes("10-01", "10-01")] == ["counted"]


@pytest.mark.parametrize("kind", ["us800-4", "echo", "us800"])
def test_two_weeks_away_with_54_on_a_bench_are_remarked_and_the_printed_note_takes_them_out(story, kind):
    plant = story("10-01 00:00")
    off_the_bench = plant.at("10-10 09:00") + 54 / FLOW * HOUR
    plant.fit(plant.meter(kind, outages=[("10-03 10:30", "10-10 09:00"), (off_the_bench, "10-17 10:30")]))
    plant.start(settings_of(kind))
    for time in ("10-03 10:29:59", "10-03 10:31", "10-17 10:30", "10-19 00:00"):
        plant.jump(time)
    assert plant.total("10-01", "10-18") == near(96 * FLOW + 54)
    assert "may not be this pipe's water" in plant.words("10-01", "10-18")
    plant.add_notes(*plant.printed_notes("10-01", "10-18"))
    assert plant.total("10-01", "10-18") == near(96 * FLOW)


def test_a_us800_that_gains_20_minutes_a_year_is_the_same_meter_after_five_months(story):
    plant = story("05-01 00:00")
    plant.fit(meter := plant.meter("us800", flows=[20]))
    hours = meter.powered_hours
    meter.powered_hours = lambda at: hours(at) * (1 + 1200 / (365 * DAY))
    plant.start(settings_of("us800"))
    plant.jump("05-02 00:00")
    plant.stop()
    plant.jump("10-01 00:00")
    plant.start()
    plant.jump("10-02 00:00")
    assert plant.page("05-01", "10-01").periods.total[3] == near(154 * 24 * 20)
    assert (plant.consumers.home.total(), plant.incidents()) == (near(154 * 24 * 20), [])


def test_a_tanks_line_that_drains_to_1_keeps_every_hour(story):
    plant = story("10-01 00:00")
    plant.fit(meter := plant.meter("us800-4", flows=[0]))
    began = plant.at("10-01 00:00")

    def level(at):
        hour = (at - began) / HOUR % 4
        return 1 + min(4 * hour, 12 * (4 - hour))

    meter.metered = lambda channel, at: round(1000 * level(at))
    meter.pipes[0].flow = lambda at: (level(at + 1) - level(at)) * HOUR
    plant.start(settings_of("us800-4"))
    plant.live("10-03 00:00")
    assert [row.water / 10**6 for row in plant.running.bookings() if row.end > began] == [4, 4, 4, -12] * 12
    assert (plant.total("10-01", "10-02"), plant.incidents()) == (0, [])
