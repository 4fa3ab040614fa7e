"""A meter whose id changes keeps its place in Home Assistant, and each of its bars is there once."""

import json
import shutil

import pytest

from agent.homeassistant.api import HomeAssistantUnavailable, NotFound
from agent.homeassistant.places import Places
from agent.periods import HOUR
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe
from tests.support.clocks import MovableClock, instant
from tests.support.configs import config, us800_4
from tests.support.consumers import BASE
from tests.support.site import WITH_HOME_ASSISTANT

NOON = instant("2026-06-15T12:00Z")
OLD, NEW = f"{BASE}:old_1", f"{BASE}:new_1"
GAS = {"type": "gas", "stat_energy_from": "sensor.gas"}


def water(statistic, **more):
    return {"type": "water", "stat_energy_from": statistic, **more}


class Well:
    """One meter, which the agent is started on under one id after another."""

    def __init__(self, site, wire):
        self.meter = SimulatedUs8004(pipes=[Pipe(6.6, 3)], clock=MovableClock(NOON + 10))
        self.consumers, self.home = site.consumers, site.consumers.home
        self._site, self._line = site, wire(self.meter)

    def start(self, meter_id, hours=3, *, days=1, **keys):
        homeassistant = WITH_HOME_ASSISTANT["homeassistant"] | {"discovery": True}
        self.running = self._site(
            self._line, days=days, meters={meter_id: us800_4(**keys)}, homeassistant=homeassistant
        )
        self.running.live(hours)
        self.running.run_for(20)

    def assert_each_bar_is_there_once(self, since=NOON - 24 * HOUR):
        ends = range(since + HOUR, int(self.meter.clock.now()), HOUR)
        true = {end: (self.meter.metered(1, end) - self.meter.metered(1, end - HOUR)) / 1000 for end in ends}
        assert self.home.ids() == {OLD}
        assert all(bar < 1 for end, bar in self.home.bars(OLD).items() if end > ends[-1])  # the unfinished hour
        assert {end: bar for end, bar in self.home.bars(OLD).items() if bar and end <= ends[-1]} == pytest.approx(true)

    def devices(self):
        configs = (json.loads(text) for topic, text in self.consumers.retained.items() if topic.endswith("/config"))
        return {own["device"]["identifiers"][0]: own["components"] for own in configs if "via_device" in own["device"]}

    def owners_of_topics(self):
        return {topic.split("/")[1] for topic in self.consumers.retained if topic.startswith(f"{BASE}/")} - {"agent"}


@pytest.fixture
def well(site, wire):
    return Well(site, wire)


@pytest.fixture
def lose_the_state(well, tmp_path):
    def lose():
        well.running.stop()
        shutil.rmtree(tmp_path / "state")

    return lose


def test_the_statistic_and_the_entities_stay_through_two_renames_and_without_the_key(well):
    well.start("old")
    well.home.preferences["energy_sources"] = [water(OLD)]
    before = well.devices()[f"{BASE}_old"]
    for meter_id, keys in [("new", {"former_id": "old"}), ("new", {}), ("third", {"former_id": "new"}), ("third", {})]:
        well.start(meter_id, **keys)
        well.assert_each_bar_is_there_once()
        assert well.home.preferences["energy_sources"] == [water(OLD)]
        assert well.devices() == {f"{BASE}_old": json.loads(json.dumps(before).replace("/old/", f"/{meter_id}/"))}
        assert well.owners_of_topics() == {meter_id}


def test_a_renamed_meter_that_is_removed_leaves_no_device_and_no_reading(well, site, wire):
    well.start("old")
    well.start("new", former_id="old")
    well.start("other")
    assert (list(well.devices()), f"{BASE}/new/1/state" in well.consumers.retained) == ([f"{BASE}_other"], False)


@pytest.mark.parametrize(
    ("sources", "wanted"),
    [
        ([], []),
        ([water(OLD), GAS], [water(OLD), GAS]),
        ([water(NEW, stat_cost="sensor.cost"), GAS], [water(OLD, stat_cost="sensor.cost"), GAS]),
        ([water(NEW), GAS, water(OLD)], [GAS, water(OLD)]),
        ([water(f"sensor.{BASE}_old_1_volume"), water(NEW)], [water(f"sensor.{BASE}_old_1_volume")]),
    ],
)
def test_a_key_that_is_added_late_leaves_one_statistic_one_source_and_one_device(well, sources, wanted):
    well.start("old")
    well.start("new")
    assert well.home.ids() == {OLD, NEW}
    well.home.preferences["energy_sources"] = sources
    well.start("new", 0, former_id="old")
    well.assert_each_bar_is_there_once()
    assert well.home.preferences["energy_sources"] == wanted
    assert (list(well.devices()), well.owners_of_topics()) == ([f"{BASE}_old"], {"new"})
    assert well.consumers.retained[f"{BASE}/new/availability"] == b"online"
    assert well.consumers.state("new/1/state")["volume"] > 0


def test_a_water_device_of_the_dashboard_follows_too(well):
    well.start("old")
    well.start("new")
    devices = [{"stat_consumption": NEW}, {"stat_consumption": "sensor.tap", "included_in_stat": NEW}]
    well.home.preferences["device_consumption_water"] = devices
    well.start("new", former_id="old")
    assert well.home.preferences["device_consumption_water"] == json.loads(json.dumps(devices).replace(NEW, OLD))


def test_a_home_assistant_without_the_energy_dashboard_gets_its_bars(well, monkeypatch):
    def call_without_energy(command, call=well.home.call, **arguments):
        if command.startswith("energy/"):
            raise NotFound("Unknown command.")
        return call(command, **arguments)

    monkeypatch.setattr(well.home, "call", call_without_energy)
    well.start("old")
    well.start("new")
    well.start("new", former_id="old")
    well.assert_each_bar_is_there_once()


@pytest.mark.parametrize("writes", range(5))
def test_bars_that_no_ledger_has_are_kept_from_both_ids_wherever_a_kill_comes(
    well, lose_the_state, monkeypatch, writes
):
    well.start("old")
    lose_the_state()
    well.start("new", 30)
    lose_the_state()
    well.start("new", 3)
    well.home.preferences["energy_sources"] = [water(NEW)]
    written = []

    def call_until_the_kill(command, call=well.home.call, **arguments):
        if len(written) == writes:
            raise HomeAssistantUnavailable("cannot reach Home Assistant")
        if command in ("recorder/import_statistics", "energy/save_prefs", "recorder/clear_statistics"):
            written.append(command)
        return call(command, **arguments)

    with monkeypatch.context() as patch:
        patch.setattr(well.home, "call", call_until_the_kill)
        well.start("new", 0, former_id="old")
        well.running.kill()
    assert len(written) == writes
    well.start("new", 1)
    well.assert_each_bar_is_there_once()
    assert well.home.preferences["energy_sources"] == [water(OLD)]


def test_older_bars_under_the_new_id_come_before_the_old_ones(well, lose_the_state):
    well.start("old", 50)
    lose_the_state()
    well.start("new", days=5)
    lose_the_state()
    well.start("new", former_id="old")
    well.assert_each_bar_is_there_once(since=NOON + (50 - 5 * 24) * HOUR)


@pytest.mark.parametrize(
    ("starts", "places", "strays"),
    [
        ("a; b<a; c<b", {"c": "a"}, ["b", "c"]),
        ("a; b<a; c<a", {"c": "a"}, ["b", "c"]),
        ("a; b<a; a<b", {"a": "a"}, ["b"]),
        ("a; b<typo; b<a", {"b": "a"}, ["typo", "b"]),
        ("a; b<a; b a", {"b": "a", "a": "a_2"}, ["b"]),
        ("a; b<a; c<b; c b", {"c": "a", "b": "b"}, ["c"]),
        ("a; b<a; b a; b c<a", {"b": "a", "c": "a_2"}, ["b"]),
        ("a; b<a; a; a<b", {"a": "a"}, ["b", "a_2"]),
        ("a; b<a; b c<a", {"b": "a", "c": "c"}, ["b"]),
        ("a b; x<a b; x a<b; b<x a", {"b": "a", "a": "b"}, ["x"]),
    ],
)
def test_no_two_meters_share_a_place(wire, make_settings, starts, places, strays):
    """Each start lists its meters, with any former id after a "<". The strays are the first meter's."""
    for start in starts.split("; "):
        ids = [meter.partition("<")[::2] for meter in start.split()]
        meters = {own: us800_4(n, former_id=former or None) for n, (own, former) in enumerate(ids, 1)}
        settings = make_settings(config(wire(), meters))
        Places(settings).save()
    found = Places(settings)
    assert {meter_id: found.of(meter_id) for meter_id in meters} == places
    assert found.strays(next(iter(meters))) == strays


def test_without_discovery_the_former_ids_topics_are_cleared_too(wire, site):
    line = wire(SimulatedUs8004(pipes=[Pipe(5)], clock=MovableClock(NOON + 10)))
    site(line, meters={"old": us800_4()})
    retained = site(line, meters={"new": us800_4(former_id="old")}).consumers.retained
    assert {topic.split("/")[1] for topic in retained} == {"agent", "new"}


def test_the_log_names_the_history_of_a_changed_id_once_until_the_key_claims_it(well, caplog):
    well.start("old", 1)
    well.start("new", 1)
    well.start("new", 1, former_id="old")
    assert caplog.text.count('add former_id = "old"') == 1
