"""Ledgers of format 1, above all one that the first release really wrote."""

import contextlib
import json
import resource
import shutil
import sqlite3
import subprocess
import sys
from pathlib import Path

import pytest

from agent.history.rules.dating import FOREVER
from agent.history.statement import booked
from agent.history.store.books import Books
from agent.history.store.ledger import Ledger
from agent.periods import HOUR
from agent.polling.plant import Plant
from agent.simulator.us800 import SimulatedUs800
from agent.simulator.world import Pipe
from tests.support.clocks import instant
from tests.support.configs import config, us800, us800_4
from tests.support.process import write_config
from tests.support.released_plant import METERS, START, ZONE, hours_of_its_life
from tests.support.waiting import wait_for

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
def test_every_row_survives_and_its_consumers_notice_nothing(released, path, wire, site, name, monkeypatch):
    monkeypatch.setattr("agent.meters.us800.driver.FRAME_SILENCE", 0)
    old, (*_, meter) = released[1][name], hours_of_its_life(name)
    line, meter.is_dead = wire(meter), True
    site.consumers.home.hours = {start: (state, total) for start, state, total in old["hours"]}
    bars = site.consumers.home.bars()
    running = site(line, METERS[name], days=1, timezone=ZONE, meters={name: METERS[name]})
    assert (version(path), path.with_name(f"{NAME}.format-1").read_bytes()) == (3, released[0].read_bytes())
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


# It dies before its nth call that changes the disk, or stores a page.
DYING = """
import itertools, os, pathlib, sys
from agent.config.load import load
from agent.history import migration
from agent.history.ledger import Ledger
calls = itertools.count()
def mortal(function):
    return lambda *a, **k: os._exit(9) if next(calls) == int(sys.argv[2]) else function(*a, **k)
for module, name in ((os, "fsync"), (os, "link"), (os, "replace"), (os, "unlink"), (migration, "store")):
    setattr(module, name, mortal(getattr(module, name)))
Ledger(load(pathlib.Path(sys.argv[1]))).extents(("well", 1))
"""


def test_a_kill_at_any_step_spoils_nothing(released, path, wire, tmp_path, make_settings):
    settings = config(wire(), {"well": us800_4()}, timezone=ZONE)
    config_path, terms = write_config(tmp_path, settings), Plant(make_settings(settings)).meters["well"].terms(1)
    for step in range(100):
        for stale in path.parent.iterdir():
            stale.unlink()
        shutil.copy(released[0], path)
        status = subprocess.run([sys.executable, "-c", DYING, config_path, str(step)]).returncode
        ledger = Ledger(make_settings(settings))
        totals = [b.counts / 1000 for b in booked(Books(ledger), ("well", 1), terms, -FOREVER, FOREVER)]
        ledger.database.close()
        assert totals[1:] == [row["total"] for row in released[1]["well"]["rows"]]
        assert sorted(file.name for file in path.parent.iterdir()) == [NAME, f"{NAME}.format-1"]
        assert path.with_name(f"{NAME}.format-1").read_bytes() == released[0].read_bytes()
        if status == 0:
            break
    assert (status, step > 10) == (0, True)


def test_a_full_disk_leaves_format_1_whole_and_the_readings_going(released, path, real_wire, agent, mqtt):
    def fill_the_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, 30_000))

    settings = config(real_wire(SimulatedUs800(pipes=[Pipe(5)])), {"heating": us800(1)}, timezone=ZONE)
    full = agent(settings, preexec_fn=fill_the_disk)
    full.await_log("Live readings go on")
    assert mqtt.ask("heating", "read")["status"] == "ok"
    assert mqtt.ask("heating", "archive", period="hour", **{"from": "2026-10-24"})["status"] == "ok"
    full.stop()
    assert ([file.name for file in path.parent.glob("*sqlite3*")], path.read_bytes()) == (
        [NAME],
        released[0].read_bytes(),
    )
    agent(settings).await_log("is now in format 3")
    old = released[1]["heating"]
    wait_for(lambda: len(mqtt.history("heating")) >= len(old["rows"]) - old["sent"])


def test_the_pinned_sample_opens_whole(wire, tmp_path, make_settings):
    (tmp_path / "state").mkdir()
    with contextlib.closing(sqlite3.connect(tmp_path / "state" / NAME)) as db:
        db.executescript((TESTS / "ledger_format_1.sql").read_text())
    settings = make_settings(config(wire(), {"well": us800_4()}))
    bookings = booked(Books(Ledger(settings)), ("well", 1), Plant(settings).meters["well"].terms(1), -FOREVER, FOREVER)
    assert [(b.start, b.counts, b.is_whole and b.water, b.source) for b in bookings] == [
        (1781521200, 5000, False, 0),
        (1781524800, 5250, 250_000, 1),
    ]
