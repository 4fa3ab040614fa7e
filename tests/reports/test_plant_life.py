"""What the files, the sheet and the page say when a meter is away, is set, or gives way to another kind."""

import re
from functools import partial

import pytest

from agent.periods import HOUR
from tests.history.story import FLOW, Story, settings_of
from tests.history.test_mishaps import swap


@pytest.fixture
def story(wire, site, monkeypatch):
    return partial(Story, wire, site, monkeypatch)


@pytest.mark.parametrize("is_restarted", [False, True])
@pytest.mark.parametrize("kind", ["us800-4", "us800", "echo"])
def test_a_month_is_filed_although_its_meter_is_away_at_its_end(story, tmp_path, kind, is_restarted):
    plant = story("10-30 00:00", reports={"monthly": True})
    plant.fit(plant.meter(kind, outages=[("10-31 00:01", "11-15 00:00")]))
    plant.start(settings_of(kind))
    plant.jump("10-31 00:00")
    plant.jump("10-31 12:00")
    if is_restarted:
        plant.start()
    plant.live("11-01 05:00")
    (sheet,) = tmp_path.glob("state/*.reports/m-2026-10.csv")
    assert "its readings end at 2026-10-31 00:00" in sheet.read_text(encoding="utf-8")


def test_a_clock_that_is_not_trusted_ends_no_month(story, tmp_path):
    plant = story("10-30 00:00", reports={"monthly": True}, clock_settings={"trust_host": False})
    plant.host.trusted = True
    plant.fit(plant.meter("us800", outages=[("10-31 00:01", "11-15 00:00")]))
    plant.start(settings_of("us800"))
    plant.jump("10-31 00:00")
    plant.host.trusted = False
    plant.live("11-01 05:00")
    assert list(tmp_path.glob("state/*.reports/m-2026-10.csv")) == []
    plant.host.trusted = True
    plant.live("11-01 07:00")
    assert len(list(tmp_path.glob("state/*.reports/m-2026-10.csv"))) == 1


@pytest.mark.parametrize(("is_level_first", "hours"), [(False, 10.5), (True, 12 + 2 / 3)])
def test_a_swap_with_a_level_meter_leaves_the_water_on_the_sheet_and_the_page(story, is_level_first, hours):
    plant = story("10-02 00:00")
    plant.fit(plant.meter("echo", 11, is_level_meter=is_level_first))
    plant.start(settings_of("echo"))
    plant.live("10-02 10:00")
    swap(plant, plant.meter("echo", 77, installed="10-02 11:20", is_level_meter=not is_level_first))
    plant.live("10-04 00:00")
    volume = plant.page("10-02", "10-02").periods.total[3]
    assert float(volume) == pytest.approx(hours * FLOW, abs=0.2)
    assert "was replaced by 77" in plant.words("10-02", "10-02")
    assert f"Volume, m³ Total {volume}" in plant.visit("/meters/m?period=hour&at=2026-10-02").text
    assert "Volume, m³ Total" in plant.visit("/meters/m?period=month&at=2026-10-02").text
    assert plant.page("10-03", "10-03").is_level is not is_level_first


@pytest.mark.parametrize("kind", ["us800-4", "us800"])
def test_today_never_shows_a_jump_that_the_books_have_yet_to_take(story, kind):
    plant = story("10-02 00:00")
    plant.fit(meter := plant.meter(kind))
    plant.start(settings_of(kind))
    meter.pipes[0].jumps.append((plant.at("10-02 10:50"), 150_000))
    plant.jump("10-02 10:00")
    plant.watch("10-02 10:49")
    shown = []
    for _ in range(100):
        plant.running.run_for(1)
        shown.append(re.search(r"Today, m³ (\S+)", plant.visit("/").text)[1])
    passed = (plant.world.now() - plant.at("10-02 00:00")) / HOUR * FLOW
    assert max(float(volume) for volume in shown if volume != "—") <= passed
    assert float(shown[-1]) == pytest.approx(passed, abs=0.2)
