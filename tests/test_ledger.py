"""The ledger's file under damage, a newer format, a bad disk and kills."""

import contextlib
import resource
import sqlite3
import subprocess
import sys
import time
from pathlib import Path

import pytest

from agent.history.ledger import Ledger
from agent.polling.plant import Plant
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe
from tests.support.configs import config, us800_4
from tests.support.process import write_config
from tests.support.waiting import wait_for


@pytest.fixture
def settings(wire):
    return config(wire(SimulatedUs8004(pipes=[Pipe(10, 8)])), {"well": us800_4()}, history={"backfill_days": 1})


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
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    full = agent(settings | {"history": {"backfill_days": 20}}, preexec_fn=fill_the_disk)
    full.await_log("Live readings go on")
    assert mqtt.ask("well", "read")["status"] == "ok"
    full.stop()
    agent(settings)
    wait_for(lambda: len(mqtt.history("well")) >= 480)
    assert not list(path.parent.glob("*.damaged-*"))


def test_a_kill_in_mid_write_leaves_rows_and_cursor_in_step(settings, path, tmp_path):
    writer = """
import pathlib, sys
from agent.config.load import load
from agent.history.ledger import Entry, Ledger
from agent.meters.rows import Row
from agent.polling.plant import Plant
settings = load(pathlib.Path(sys.argv[1]))
ledger, meter = Ledger(settings), Plant(settings).meters["well"]
while True:
    until = getattr(ledger.cursors(meter).get(1), "until", None)
    ends = [(until or 0) + 3600 * n for n in range(1, 500)]
    ledger.add([Entry(meter, {1: until}, [Row(1, end - 3600, end, counts=1) for end in ends], ends[-1])])
    print(flush=True)
"""
    config_path = write_config(tmp_path, settings)
    for pause in (0.003, 0.011, 0.017, 0.029):
        with subprocess.Popen([sys.executable, "-c", writer, config_path], stdout=subprocess.PIPE) as process:
            assert process.stdout.readline()
            time.sleep(pause)
            process.kill()
    with contextlib.closing(sqlite3.connect(path)) as db:
        assert db.execute("PRAGMA integrity_check").fetchone() == ("ok",)
        assert (
            db.execute("SELECT count(*) * 3600 FROM hours").fetchone()
            == db.execute("SELECT until FROM series").fetchone()
        )


def test_format_1_opens_whole(settings, path, make_settings):
    with contextlib.closing(sqlite3.connect(path)) as db:
        db.executescript(Path(__file__).with_name("ledger_format_1.sql").read_text())
    meter = Plant(make_settings(settings)).meters["well"]
    ledger = Ledger(make_settings(settings))
    assert [(row.start, str(row.total), str(row.volume), row.source) for row in ledger.rows(meter, 1, 0)] == [
        (1781521200, "5.000", "None", "agent"),
        (1781524800, "5.250", "0.250", "meter"),
    ]
    cursor = ledger.cursors(meter)[1]
    assert (cursor.until, cursor.delivered, cursor.mark.counts) == (1781528400, 1781524800, 5250)
