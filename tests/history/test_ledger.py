"""The ledger's file under damage, a newer format, a bad disk and kills."""

import contextlib
import itertools
import resource
import shutil
import sqlite3
import subprocess
import sys
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agent.history.store.database import LedgerUnavailable
from agent.history.store.format import pack, unpack
from agent.history.store.ledger import Ledger
from agent.observation import Observation, Source
from agent.periods import HOUR
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe
from tests.support.clocks import MovableClock, instant
from tests.support.configs import config, us800_4
from tests.support.process import write_config
from tests.support.waiting import wait_for

FIELDS = {
    **dict.fromkeys(Observation._fields, st.none()),
    **dict.fromkeys(("date", "counts", "powered_time"), st.none() | st.integers(-(2**40), 2**40)),
    "serial": st.none() | st.text(),
    "flow": st.none() | st.floats(allow_nan=False, allow_infinity=False),
    "is_newest": st.none() | st.booleans(),
}


@pytest.fixture
def settings(real_wire):
    return config(real_wire(SimulatedUs8004(pipes=[Pipe(10, 8)])), {"well": us800_4()}, history={"backfill_days": 1})


@pytest.fixture
def path(tmp_path):
    (tmp_path / "state").mkdir()
    return tmp_path / "state/flowmeter2mqtt.history.sqlite3"


@pytest.mark.parametrize("damage", [slice(0, 100), slice(4096, None), slice(12288, 12400)], ids=str)
def test_a_damaged_ledger_is_set_aside_and_refilled(settings, path, agent, mqtt, damage):
    first = agent(settings)
    wait_for(lambda: len(mqtt.history("well")) >= 24)
    first.stop()
    content = bytearray(path.read_bytes())
    content[damage] = b"\xa5" * len(content[damage])
    path.write_bytes(content)
    second = agent(settings)
    wait_for(lambda: len(mqtt.history("well")) >= 48)
    (aside,) = path.parent.glob("*.damaged-*")
    assert aside.read_bytes() == content
    assert second.log.count("was damaged") == 1


def test_a_newer_releases_ledger_is_left_untouched(settings, path, agent, mqtt):
    with contextlib.closing(sqlite3.connect(path)) as db:
        db.executescript("CREATE TABLE future (x); PRAGMA user_version = 99")
    content = path.read_bytes()
    running = agent(settings)
    running.await_log("from a newer release")
    assert mqtt.state("well/1/state")["flow"]
    running.stop()
    assert (path.read_bytes(), running.log.count("newer release")) == (content, 1)


def test_a_state_folder_that_cannot_be_made_stops_no_reading(settings, agent, mqtt):
    agent(settings | {"state_dir": "/proc/nowhere"}).await_log("Live readings go on")
    assert mqtt.ask("well", "read")["status"] == "ok"


def test_a_full_disk_keeps_the_ledger_whole_and_the_readings_going(settings, path, agent, mqtt):
    def fill_the_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (45_000, 45_000))  # room for the empty tables

    full = agent(settings | {"history": {"backfill_days": 20}}, preexec_fn=fill_the_disk)
    full.await_log("Live readings go on")
    assert mqtt.ask("well", "read")["status"] == "ok"
    full.stop()
    agent(settings | {"history": {"backfill_days": 20}})
    wait_for(lambda: len(mqtt.history("well")) >= 480)
    assert not list(path.parent.glob("*.damaged-*"))


def test_a_thread_that_outlives_the_stop_leaves_a_removed_folder_alone(settings, path, make_settings, caplog):
    database = Ledger(make_settings(settings)).database

    def write_across_the_stop():
        with database.transaction(writing=True) as cursor:
            database.retire()
            shutil.rmtree(path.parent)
            cursor.execute("CREATE TABLE late (x)")

    with pytest.raises(LedgerUnavailable, match="stopping"):
        write_across_the_stop()
    with pytest.raises(LedgerUnavailable, match="stopping"), database.transaction():
        pass
    assert (path.parent.exists(), caplog.text) == (False, "")


def test_a_kill_in_mid_write_leaves_every_observation_in_its_place(settings, path, tmp_path, make_settings):
    writer = """
import pathlib, sys
from agent.config.load import load
from agent.history.ledger import Addition, Ledger
from agent.observation import Observation, Source
ledger = Ledger(load(pathlib.Path(sys.argv[1])))
while True:
    first = next((extent.last + 1 for extent in ledger.extents(("well", 1)).values()), 0)
    ledger.add([Addition(("well", 1), Source.LIVE, [Observation(counts=n) for n in range(first, first + 500)])])
    print(flush=True)
"""
    config_path = write_config(tmp_path, settings)
    for pause in (0.003, 0.011, 0.017, 0.029):
        with subprocess.Popen([sys.executable, "-c", writer, config_path], stdout=subprocess.PIPE) as process:
            assert process.stdout.readline()
            time.sleep(pause)
            process.kill()
    ledger = Ledger(make_settings(settings))
    count = ledger.extents(("well", 1))[Source.LIVE].last + 1
    stored = [
        (position, observation.counts)
        for position, observation in ledger.read(("well", 1), Source.LIVE, 0, count + 1000)
    ]
    assert (stored, count % 500) == ([(n, n) for n in range(count)], 0)


@given(st.lists(st.builds(Observation, **FIELDS), min_size=1, max_size=20))
def test_a_page_gives_back_what_it_was_given(observations):
    assert unpack(pack(observations), Observation) == observations


def test_the_ledger_and_its_views_import_no_poller_and_no_driver():
    script = "import sys, agent.history.statement; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert "agent.history.store.ledger" in modules
    assert not [name for name in modules if name.startswith(("agent.polling", "agent.meters", "agent.bus"))]


@pytest.mark.slow
def test_it_may_be_set_aside_between_any_two_transactions_of_a_download(wire, site, monkeypatch):
    meter = SimulatedUs8004(pipes=[Pipe(12)], clock=MovableClock())
    meter.installed = meter.clock.now() - 4 * HOUR
    running = site(wire(meter), us800_4(), days=1)
    database, passing = running.books.ledger.database, [0]
    transaction = database.transaction

    def after_another_thread_found_damage(**options):
        passing[0] -= 1
        if passing[0] == 0:
            with contextlib.suppress(LedgerUnavailable), transaction():
                raise sqlite3.DatabaseError("malformed")
        return transaction(**options)

    monkeypatch.setattr(database, "transaction", after_another_thread_found_damage)
    for count in itertools.count(1):
        running._catch_up._plans.clear()
        running.meter.has_all_the_past, passing[0] = False, count
        while running._catch_up.work():
            pass
        if passing[0] > 0:
            break
        running.step()
        assert [row.end for row in running.rows()][-4:] == [instant("2026-06-15T09:00Z") + n * HOUR for n in range(4)]
    assert database.times_replaced == count - 1 > 10
