"""Ledgers of earlier formats, above all those that the releases really wrote."""

import contextlib
import json
import logging
import shutil
import sqlite3
import subprocess
import sys
from pathlib import Path

import pytest

from agent.history.rules.dating import FOREVER
from agent.history.spec import channel_spec
from agent.history.statement import booked
from agent.history.store.books import Books
from agent.history.store.database import LedgerUnavailable
from agent.history.store.ledger import Ledger
from agent.meters.info import MeterInfo
from agent.observation import Source
from agent.periods import HOUR
from agent.simulator.us800 import SimulatedUs800
from agent.simulator.world import Pipe
from tests.history import dying
from tests.released import plant
from tests.support.clocks import MovableClock, instant
from tests.support.configs import config, us800, us800_4
from tests.support.process import write_config
from tests.support.released_plant import METERS, START, ZONE, hours_of_its_life

NAME = "flowmeter2mqtt.history.sqlite3"
TESTS = Path(__file__).parent
SAMPLE = TESTS.parent / "released/samples/eventful-format-1"


@pytest.fixture(scope="module")
def released():
    """The first release's ledger, and what that release found in it."""
    return SAMPLE / NAME, json.loads((SAMPLE / "contents.json").read_text())


@pytest.fixture
def path(released, tmp_path):
    (tmp_path / "state").mkdir()
    return Path(shutil.copy(released[0], tmp_path / "state"))


def version(path):
    with contextlib.closing(sqlite3.connect(path)) as db:
        return db.execute("PRAGMA user_version").fetchone()[0]


def values(rows):
    keys = ("volume", "total", "level")
    return [
        (r["start"], r["end"], r["source"], *(None if r.get(k) is None else float(r[k]) for k in keys)) for r in rows
    ]


@pytest.mark.parametrize("name", METERS)
def test_every_row_survives_and_its_consumers_notice_nothing(released, path, wire, site, name):
    old, (*_, meter) = released[1][name], hours_of_its_life(name)
    line, meter.is_dead = wire(meter), True
    site.consumers.home.hours = {start: (state, total) for start, state, total in old["hours"]}
    bars = site.consumers.home.bars()
    running = site(line, METERS[name], days=1, timezone=ZONE, meters={name: METERS[name]})
    assert (version(path), path.with_name(f"{NAME}.format-1").read_bytes()) == (4, released[0].read_bytes())
    assert values(running.archive(period="hour", from_="2026-10-01")["rows"]) == values(old["rows"])
    assert values(running.consumers.messages) == values(old["rows"][old["sent"] :])
    assert (running.consumers.home.imported, running.consumers.home.bars()) == (0, bars)

    meter.is_dead = False
    running.live(2)
    new = running.consumers.messages[len(old["rows"]) - old["sent"] :]
    assert [instant(row["end"]) for row in new] == [START + 40 * HOUR, START + 41 * HOUR]
    if name != "sump":
        water = (meter.counts(1, START + 41 * HOUR) - meter.counts(1, START + 39 * HOUR)) * meter.pipes[0].weight
        assert running.consumers.home.total() - sum(bars.values()) == pytest.approx(water, abs=0.03)


def test_a_weight_that_is_corrected_with_the_upgrade_leaves_no_spike(released, path, wire, site):
    old, (*_, meter) = released[1]["heating"], hours_of_its_life("heating")
    site.consumers.home.hours = {start: (state, total) for start, state, total in old["hours"]}
    bars = site.consumers.home.bars()
    running = site(wire(meter), None, timezone=ZONE, meters={"heating": us800(9, weight=0.01)})
    assert running.consumers.home.bars() == pytest.approx({end: 10 * bar for end, bar in bars.items()})


def test_the_command_line_reads_format_1_and_leaves_it(released, path, wire, connect):
    *_, meter = hours_of_its_life("heating")
    with contextlib.closing(sqlite3.connect(path)) as db, db:
        db.execute("UPDATE series SET meter = 'm' WHERE meter = 'heating'")
    rows = connect(wire(meter), us800(1), timezone=ZONE)("archive", period="hour", from_="2026-10-01")["rows"]
    assert (values(rows), version(path)) == (values(released[1]["heating"]["rows"]), 1)


def all_bookings(settings, ledger):
    spec = channel_spec(MeterInfo.of(settings, "well"), 1)
    return list(booked(Books(ledger), ("well", 1), spec, -FOREVER, FOREVER))


def test_a_kill_at_any_step_spoils_nothing(released, path, wire, tmp_path, make_settings):
    own = config(wire(), {"well": us800_4()}, timezone=ZONE)
    subprocess.run([sys.executable, dying.__file__, write_config(tmp_path, own), "migration.store"], check=True)
    folders = list(tmp_path.glob("step-*"))
    assert len(folders) > 11
    for folder in folders:
        settings = make_settings(own | {"state_dir": str(folder)})
        ledger = Ledger(settings)
        totals = [booking.counts / 1000 for booking in all_bookings(settings, ledger)]
        ledger.database.close()
        assert totals[1:] == [row["total"] for row in released[1]["well"]["rows"]]
        assert sorted(file.name for file in folder.iterdir()) == [NAME, f"{NAME}.format-1"]
        assert (folder / f"{NAME}.format-1").read_bytes() == released[0].read_bytes()


def test_a_full_disk_leaves_format_1_whole_and_the_readings_going(released, path, wire, site, caplog, full_disk):
    caplog.set_level(logging.INFO, "agent.history")
    line = wire(SimulatedUs800(pipes=[Pipe(5)], clock=MovableClock(START + 41 * HOUR)))
    settings = {"meters": {"heating": us800(1)}, "timezone": ZONE}
    with full_disk(30_000):
        full = site(line, **settings)
        assert "Live readings go on" in caplog.text
        assert full.ask("read", "heating")["status"] == "ok"
        assert full.ask("archive", "heating", period="hour", from_="2026-10-24")["status"] == "ok"
        full.stop()
    assert [file.name for file in path.parent.glob("*sqlite3*")] == [NAME]
    assert path.read_bytes() == released[0].read_bytes()
    site(line, **settings)
    assert "is now in format 4" in caplog.text
    old = released[1]["heating"]
    assert len(site.consumers.messages) >= len(old["rows"]) - old["sent"] > 0


def test_a_migration_that_met_a_full_disk_is_tried_again_only_after_a_pause(path, wire, make_settings, full_disk):
    clock = MovableClock()
    ledger = Ledger(make_settings(config(wire(), {"well": us800_4()}, timezone=ZONE)), clock)
    with full_disk(30_000), pytest.raises(LedgerUnavailable):
        ledger.extents(("well", 1))
    clock.sleep(19)
    with pytest.raises(LedgerUnavailable):
        ledger.extents(("well", 1))
    clock.sleep(2)
    assert ledger.extents(("well", 1))
    assert version(path) == 4


def test_the_pinned_sample_opens_whole(wire, tmp_path, make_settings):
    (tmp_path / "state").mkdir()
    with contextlib.closing(sqlite3.connect(tmp_path / "state" / NAME)) as db:
        db.executescript((TESTS / "ledger_format_1.sql").read_text())
    settings = make_settings(config(wire(), {"well": us800_4()}))
    bookings = all_bookings(settings, Ledger(settings))
    assert [(b.start, b.counts, b.is_whole and b.water, b.source) for b in bookings] == [
        (1781521200, 5000, False, 0),
        (1781524800, 5250, 250_000, 1),
    ]


def readings(ledger, key):
    extent = ledger.extents(key).get(Source.LIVE)
    return [own for _, own in ledger.read(key, Source.LIVE, extent.first, extent.last)] if extent else []


@pytest.mark.parametrize("ledger_format", [1, 2, 3])
@pytest.mark.slow
def test_each_configured_channel_remembers_its_weight_once_whatever_the_kill(
    ledger_format, wire, tmp_path, make_settings
):
    own = config(wire(), {"well": us800_4(weight=0.01), "hot": us800(former_id="heating")}, timezone=plant.ZONE.key)
    sample = plant.copy_sample(ledger_format, tmp_path) / NAME
    keys = ("well", 1), ("well", 2), ("hot", 1), ("boiler", 1)
    before = {}
    for key in keys:
        reader = Ledger(make_settings(own), only_reading=key[0])
        with contextlib.closing(reader.database):
            before[key] = [reading for reading in readings(reader, key) if not reading.model]
    assert (version(sample), len(before["hot", 1]) > 3) == (ledger_format, True)
    remembered = {
        ("well", 1): [(True, "us800-4", 10_000)],
        ("hot", 1): [(True, "us800", 1000)],
    }
    subprocess.run([sys.executable, dying.__file__, write_config(tmp_path, own), "migration.store"], check=True)
    folders = list(tmp_path.glob("step-*"))
    assert len(folders) > 2
    for folder in folders:
        ledger = Ledger(make_settings(own | {"state_dir": str(folder)}))
        with contextlib.closing(ledger.database):
            for key in keys:
                found, count = readings(ledger, key), len(before[key])
                added = [(own.is_blank, own.model, own.configured_weight) for own in found[count:]]
                assert (found[:count], added) == (before[key], remembered.get(key, [])), (folder, key)
        assert version(folder / NAME) == 4
