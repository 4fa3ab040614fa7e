"""The ledger's file under damage, a newer format, a bad disk and kills."""

import contextlib
import importlib.util
import itertools
import logging
import os
import shutil
import sqlite3
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agent.history.store.database import LedgerUnavailable
from agent.history.store.format import pack, unpack
from agent.history.store.ledger import Ledger
from agent.history.store.lock import LedgerInUse, hold_ledger
from agent.observation import Observation, Source
from agent.periods import HOUR
from agent.simulator.us800 import SimulatedUs800
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe
from tests.support.clocks import MovableClock, instant
from tests.support.configs import config, us800, us800_4
from tests.support.process import write_config

FIELDS = {
    **dict.fromkeys(("date", "counts", "powered_time"), st.none() | st.integers(-(2**40), 2**40)),
    "serial": st.none() | st.text(),
    "flow": st.none() | st.floats(allow_nan=False, allow_infinity=False),
    "is_newest": st.none() | st.booleans(),
}


@pytest.fixture
def line(wire):
    return wire(SimulatedUs8004(pipes=[Pipe(10, 8)], clock=MovableClock()))


@pytest.fixture
def settings(line):
    return config(line, {"well": us800_4()})


@pytest.fixture
def path(tmp_path):
    (tmp_path / "state").mkdir()
    return tmp_path / "state/flowmeter2mqtt.history.sqlite3"


def test_a_ledger_of_which_nothing_is_left_is_set_aside_and_refilled(line, site, path, caplog):
    site(line, us800_4(), days=1).stop()
    assert len(site.consumers.messages) == 24
    content = path.read_bytes()[:4096].ljust(path.stat().st_size, b"\xa5")
    path.write_bytes(content)
    running = site(line, us800_4(), days=1)
    running.run_for(60)
    assert site.consumers.messages[24:] == site.consumers.messages[:24]
    (aside,) = path.parent.glob("*.damaged-*")
    assert aside.read_bytes() == content
    assert caplog.text.count("is salvaged") == 1
    assert "any readings that the damaged part held" in running.state()["warning"]


def test_the_log_says_when_a_history_is_begun_as_its_file_may_have_been_lost(line, site, path, caplog):
    caplog.set_level(logging.INFO, "agent")
    for _ in range(2):
        site(line, us800_4()).stop()
    assert caplog.text.count("a new one is begun") == 1
    path.write_bytes(b"")
    site(line, us800_4())
    assert caplog.text.count("no history was found, so a new one is begun") == 2


def test_a_newer_releases_ledger_is_left_untouched(line, site, path, caplog):
    with contextlib.closing(sqlite3.connect(path)) as db:
        db.executescript("CREATE TABLE future (x); PRAGMA user_version = 99")
    content = path.read_bytes()
    running = site(line, us800_4(), days=1)
    running.run_for(100)
    assert site.consumers.state("m/1/state")["flow"]
    running.stop()
    assert (path.read_bytes(), caplog.text.count("from a newer release")) == (content, 1)


def test_a_state_folder_that_cannot_be_made_stops_no_reading(line, site, tmp_path, caplog):
    (tmp_path / "file").touch()
    running = site(line, us800_4(), days=1, state_dir=str(tmp_path / "file/state"))
    assert "Live readings go on" in caplog.text
    assert running.ask("read")["status"] == "ok"


def test_a_full_disk_keeps_the_ledger_whole_and_the_readings_going(line, site, path, caplog, full_disk):
    with full_disk(45_000):  # That leaves room for the empty tables.
        full = site(line, us800_4(), days=20)
        assert "Live readings go on" in caplog.text
        assert full.ask("read")["status"] == "ok"
        full.stop()
    site(line, us800_4(), days=20)
    assert len(site.consumers.latest_rows()) == 480
    assert not list(path.parent.glob("*.damaged-*"))


def test_readings_from_a_full_disk_are_booked_once_there_is_room(wire, site, full_disk):
    meter = SimulatedUs800(pipes=[Pipe(10)], clock=MovableClock("2026-06-15T12:00:10Z"))
    running = site(wire(meter), us800(1))
    with full_disk(0):
        running.live(3)
    assert len(running.rows()) == 1
    running.run_for(35)
    assert [row.is_whole for row in running.rows()] == [False, True, True, True]


def test_a_slip_in_sql_is_no_damage(line, site, path):
    database = site(line, us800_4(), days=1).books.ledger.database
    for slip in ("SELECT nothing FROM series", "SELECT ?", "INSERT INTO series VALUES (1, 'm', 1, 0, 0)"):
        with pytest.raises(sqlite3.Error), database.transaction() as db:
            db.execute(slip)
    assert (database.times_replaced, list(path.parent.glob("*.damaged-*"))) == (0, [])


def test_a_reader_that_meets_a_hot_journal_is_told_so(line, site, path, tmp_path, settings, make_settings):
    site(line, us800_4(), days=20).stop()
    with contextlib.closing(sqlite3.connect(path)) as db:
        db.executescript("PRAGMA cache_size = 1; BEGIN; UPDATE observations SET data = zeroblob(50000)")
        cut_off = make_settings(settings | {"state_dir": str(shutil.copytree(path.parent, tmp_path / "cut"))})
    with pytest.raises(LedgerUnavailable, match=r"cut off in mid-write\. Start the agent"):
        Ledger(cut_off, only_reading="m").keys()
    for ledger in (Ledger(cut_off), Ledger(cut_off, only_reading="m")):
        with contextlib.closing(ledger.database):
            assert (ledger.keys(), ledger.database.times_replaced) == ([("m", 1)], 0)


def test_a_second_run_is_refused_before_it_touches_anything(settings, path, tmp_path, make_settings, cli):
    with hold_ledger(make_settings(settings)):
        result = cli("run", "--config", write_config(tmp_path, settings))
    assert (result.returncode, "another agent is already running" in result.stderr) == (1, True)
    assert [file.name for file in path.parent.iterdir()] == ["flowmeter2mqtt.history.lock"]


def test_the_lock_is_of_one_base_topic_and_ends_with_its_holder(settings, path, make_settings):
    own, other = make_settings(settings), make_settings(settings | {"mqtt": {"base_topic": "other"}})
    umask = os.umask(0o077)
    try:
        for _ in range(2):
            with hold_ledger(own), hold_ledger(other), pytest.raises(LedgerInUse), hold_ledger(own):
                pass
    finally:
        os.umask(umask)
    assert [file.stat().st_mode & 0o777 for file in path.parent.iterdir()] == [0o644] * 2


def test_a_state_folder_that_cannot_be_made_needs_no_lock(settings, tmp_path, make_settings):
    (tmp_path / "file").touch()
    with hold_ledger(make_settings(settings | {"state_dir": str(tmp_path / "file/state")})):
        assert (tmp_path / "file").is_file()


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


# Each writer is a fork, which spares it the imports. It is killed a moment after its first write.
KILLED_WRITERS = """
import os, pathlib, signal, sys, time
from agent.config.load import load
from agent.history.store.ledger import Addition, Ledger
from agent.observation import Observation, Source
settings = load(pathlib.Path(sys.argv[1]))
for pause in (0.003, 0.011, 0.017, 0.029):
    reading, writing = os.pipe()
    if (writer := os.fork()) == 0:
        ledger = Ledger(settings)
        while True:
            first = next((extent.last + 1 for extent in ledger.extents(("well", 1)).values()), 0)
            ledger.add([Addition(("well", 1), Source.LIVE, [Observation(counts=n) for n in range(first, first + 500)])])
            os.write(writing, b".")
    os.close(writing)
    assert os.read(reading, 1)
    time.sleep(pause)
    os.kill(writer, signal.SIGKILL)
    os.waitpid(writer, 0)
"""


def test_a_kill_in_mid_write_leaves_every_observation_in_its_place(settings, path, tmp_path, make_settings):
    subprocess.run([sys.executable, "-c", KILLED_WRITERS, write_config(tmp_path, settings)], check=True)
    ledger = Ledger(make_settings(settings))
    count = ledger.extents(("well", 1))[Source.LIVE].last + 1
    stored = [
        (position, observation.counts)
        for position, observation in ledger.read(("well", 1), Source.LIVE, 0, count + 1000)
    ]
    assert (stored, count % 500) == ([(n, n) for n in range(count)], 0)


@given(st.lists(st.fixed_dictionaries(FIELDS), min_size=1, max_size=20))
def test_a_page_gives_back_what_it_was_given(rows):
    observations = [Observation(**fields) for fields in rows]
    assert unpack(pack(observations), Observation) == observations


def test_the_ledger_and_its_views_import_no_poller_and_no_driver():
    script = "import sys, agent.history.statement; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert "agent.history.store.ledger" in modules
    unwanted = ("agent.polling", "agent.meters", "agent.bus")
    assert all(map(importlib.util.find_spec, unwanted))
    assert not [name for name in modules if name.startswith(unwanted)]


def test_the_ledger_may_be_set_aside_between_any_two_transactions_of_a_download(wire, site, monkeypatch):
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
    (sync,) = running.service._archive_syncs
    for count in itertools.count(1):
        sync._plans.clear()
        running.history.has_all_the_past, passing[0] = False, count
        while sync.run() == 0:
            pass
        if passing[0] > 0:
            break
        running.step()
        assert [row.end for row in running.rows()][-4:] == [instant("2026-06-15T09:00Z") + n * HOUR for n in range(4)]
    assert database.times_replaced == count - 1 > 10
