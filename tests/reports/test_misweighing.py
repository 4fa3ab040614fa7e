"""A weight that was wrong at an earlier time is named with its cure, and a right one never is."""

import random
from functools import partial

import pytest

from agent.history.misweighing import misweighings
from agent.history.spec import channel_spec
from agent.history.statement import Statement
from agent.history.store.ledger import Addition
from agent.note import Note
from agent.observation import TICKS_IN_AN_HOUR, Observation, Source
from agent.periods import HOUR
from tests.history.story import FLOW, Story, settings_of
from tests.history.test_mishaps import swap

DOUBT = "does not match the flow"
DAYS = "10-02", "10-03"
KINDS = pytest.mark.parametrize("kind", ["us800-4", "us800", "dcon"])


@pytest.fixture
def story(wire, site, monkeypatch):
    return partial(Story, wire, site, monkeypatch)


def change_the_scale(meter, since, weight):
    metered = meter.metered
    meter.metered = lambda channel, at: (
        metered(channel, min(at, since)) + int(max(0, at - since) / HOUR * FLOW / weight)
    )


def remarks_of_each_view(plant):
    asked = {"from_": "2026-10-02T00:00:00Z", "to": "2026-10-04T00:00:00Z", "period": "day"}
    pages = (plant.visit(f"/meters/m?period={period}&at=2026-10-02").text for period in ("hour", "day", "month"))
    return [plant.words(*DAYS), " ".join(plant.running.archive(**asked)["notes"]), *pages]


def follow_the_sheet(plant, fitting):
    """Every view names the weight that fits, until the printed notes are in."""
    assert all(f"{DOUBT}: a weight of {fitting} m³ would fit" in text for text in remarks_of_each_view(plant))
    page = plant.page(*DAYS)
    assert DOUBT in page.alerts[0]
    assert "weight in doubt" in page.periods.total[-1]
    printed = plant.printed_notes("09-01", "10-03")
    plant.add_notes(*(note | {"volume": "average"} if "volume" in note else note for note in printed))
    assert [text for text in remarks_of_each_view(plant) if DOUBT in text or "weight in doubt" in text] == []


@KINDS
def test_a_stand_in_whose_weight_was_forgotten(story, kind):
    plant = story("10-02 00:00")
    plant.fit(own := plant.meter(kind, 11, outages=[("10-02 10:30", "10-03 11:20")]))
    plant.start(settings_of(kind))
    plant.live("10-02 10:00")
    swap(plant, plant.meter(kind, 77, weight=0.01, installed="10-02 11:20"))
    plant.live("10-03 10:00")
    swap(plant, own, "10-03 10:30", "10-03 11:20")
    plant.live("10-04 00:00")
    follow_the_sheet(plant, 0.01)
    assert plant.total(*DAYS) == pytest.approx(48 * FLOW, abs=0.3)


def test_a_weight_that_was_wrong_from_the_start_and_is_corrected_after_a_swap(story):
    plant = story("10-02 05:00", days=2)
    plant.fit(plant.meter("us800-4", 11))
    plant.start(settings_of("us800-4", weight=0.01))
    plant.live("10-02 10:00")
    swap(plant, plant.meter("us800-4", 77, installed="10-02 11:20"))
    plant.start(settings_of("us800-4"))
    plant.live("10-04 00:00")
    follow_the_sheet(plant, 0.001)
    assert plant.total(*DAYS) == pytest.approx(48 * FLOW, abs=0.3)


@pytest.mark.parametrize(("old", "new", "configured_at"), [(0.001, 0.01, "15:10"), (0.01, 0.001, "08:10")])
def test_a_changed_scale_is_dated_to_the_minute(story, old, new, configured_at):
    plant = story("10-02 00:00")
    plant.fit(meter := plant.meter("us800", weight=old))
    change_the_scale(meter, plant.at("10-02 10:30"), new)
    plant.start(settings_of("us800", weight=old))
    plant.live(f"10-02 {configured_at}")
    plant.start(settings_of("us800", weight=new))
    plant.live("10-04 00:00")
    assert plant.printed_notes(*DAYS) == [{"from": "2026-10-02T00:00", "to": "2026-10-02T10:30", "volume_weight": old}]
    follow_the_sheet(plant, old)
    assert plant.total(*DAYS) == pytest.approx(48 * FLOW, abs=0.05)


def test_a_scale_that_was_changed_at_a_repair_leaves_the_days_after_it_alone(story):
    plant, away = story("10-02 00:00"), [("10-02 10:30", "10-03 11:20")]
    plant.fit(meter := plant.meter("us800", outages=away))
    change_the_scale(meter, plant.at("10-03 11:20"), 0.01)
    plant.start(settings_of("us800"))
    plant.live("10-02 10:29")
    plant.live("10-03 11:21")
    plant.start(settings_of("us800", weight=0.01))
    plant.live("10-04 00:00")
    assert [DOUBT in plant.words(day, day) for day in DAYS] == [True, False]


def test_days_with_a_reading_only_at_each_end_are_enough(story):
    plant = story("10-02 00:00")
    plant.fit(meter := plant.meter("us800-4"))
    change_the_scale(meter, plant.at("10-04 00:00"), 0.01)
    plant.start(settings_of("us800-4"))
    plant.jump("10-04 00:00")
    plant.start(settings_of("us800-4", weight=0.01))
    plant.jump("10-06 00:00")
    follow_the_sheet(plant, 0.001)
    assert plant.total("10-02", "10-05") == pytest.approx(96 * FLOW, abs=0.05)


def test_an_old_months_files_get_the_remark_once_the_flow_bears_it_out(story, tmp_path):
    plant = story("07-30 00:00", reports={"monthly": True})
    plant.fit(meter := plant.meter("us800"))
    change_the_scale(meter, plant.at("10-20 00:00"), 0.01)
    plant.start(settings_of("us800"))
    for day in ("08-01", "09-01", "10-01", "10-20"):
        plant.live(plant.world.now() + 4 * HOUR)
        plant.jump(f"{day} 00:00")
    plant.start(settings_of("us800", weight=0.01))
    plant.watch("10-20 00:02")
    (july,) = tmp_path.glob("state/*.reports/m-2026-07.csv")
    assert "3196.8" in july.read_text(encoding="utf-8")
    plant.live("10-21 03:00")
    assert DOUBT in july.read_text(encoding="utf-8")


# Each of these gives an hour's flow at its turn, and its water. Both are in m³.
def steady(hour):
    return 6, 6


def backwards(hour):
    return -6, -6


def day_shift(hour):
    return 6 * (8 < hour % 24 <= 17), {8: 4, 17: 1}.get(hour % 24, 6 * (8 < hour % 24 < 17))


def on_a_timer(hour):
    return 6, 0.6


def resting_on_the_hour(hour):
    return 0.6, 6


def in_bursts(hour):
    return 6 * (random.Random(hour).random() < 0.3), 0.6


def dry(hour):
    return 0.01, 0


def to_and_fro(hour):
    return 6 * (-1) ** (hour // 5), 0.6


def timer_for_a_while(hour):
    return (on_a_timer if 50 < hour < 150 else steady)(hour)


def timer_before_the_change(hour):
    return (on_a_timer if 150 < hour < 200 else steady)(hour)


def timer_until_later(hour):
    return (on_a_timer if hour < 230 else steady)(hour)


@pytest.fixture
def found(story):
    """Gives the misweighings, in hours, of 300 hours. The meter counts litres, and something changes at hour 200."""

    def find(pipe, change, weight_before, notes=(), hours=(0, 300)):
        plant = story("10-20 00:00")
        plant.start(settings_of("us800"))
        running, start, readings, litres = plant.running, plant.at("10-01 00:00"), [], 10**7
        spec = channel_spec(running.meter.info, 1)
        for hour in range(301):
            flow, water = pipe(hour)
            reading = Observation(start + hour * HOUR, None, litres, (hour + 1) * TICKS_IN_AN_HOUR, flow=flow)
            then = spec._replace(weight=weight_before, serial="1" if change == "meter" else "2")
            configured = then if hour < 200 else spec._replace(serial="2")
            readings.append(configured.with_configuration(reading))
            litres += round(1000 * water)
        running.books.ledger.add([Addition(("m", 1), Source.LIVE, readings)])
        running.bookkeeper.refresh(running.meter.info)
        total = Statement.read(running.books, ("m", 1), None, *(start + hour * HOUR for hour in hours)).total
        noted = [Note(start + since * HOUR, start + until * HOUR, **more) for since, until, more in notes]
        assert total.water or pipe is dry
        own = misweighings(running.books, ("m", 1), total, noted)
        return [((one.start - start) / HOUR, (one.end - start) / HOUR, one.fitting) for one in own]

    return find


@pytest.mark.parametrize(("change", "weight_before"), [("meter", 1000), ("weight", 10_000), ("weight", 100)])
@pytest.mark.parametrize(
    "pipe",
    [
        steady,
        backwards,
        day_shift,
        on_a_timer,
        resting_on_the_hour,
        in_bursts,
        dry,
        to_and_fro,
        timer_until_later,
        timer_for_a_while,
        timer_before_the_change,
    ],
)
def test_a_right_weight_is_never_accused(found, pipe, change, weight_before):
    assert found(pipe, change, weight_before) == []


@pytest.mark.parametrize("pipe", [steady, backwards, day_shift])
def test_a_wrong_weight_is_found_at_any_steady_flow(found, pipe):
    assert found(pipe, "meter", 10_000) == [(0, 199, 1000)]


@pytest.mark.parametrize(
    ("notes", "hours", "times"),
    [
        ([], (30, 31), [(30, 31)]),
        ([], (210, 300), []),
        ([(20, 30, {"volume": 0}), (50, 60, {"text": "no figures"})], (0, 300), [(0, 20), (30, 199)]),
        ([(-99, 198.75, {"weight": 1000})], (0, 300), []),
        ([(0, 199, {"weight": 1000, "channel": 2})], (0, 300), [(0, 199)]),
    ],
)
def test_only_the_figures_own_time_with_no_note_is_named(found, notes, hours, times):
    assert [own[:2] for own in found(steady, "meter", 10_000, notes, hours)] == times
