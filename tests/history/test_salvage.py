"""A damaged ledger: all that can be read is carried over, and what cannot is named."""

import contextlib
import json
import random
import shutil
import sqlite3
import subprocess
import sys

import pytest

from agent.history.rules.dating import FOREVER
from agent.history.spec import channel_spec
from agent.history.statement import booked
from agent.history.store.books import Books
from agent.history.store.database import LedgerUnavailable
from agent.history.store.format import FORMAT_1
from agent.history.store.ledger import Addition, Ledger
from agent.history.store.logbook import Incident, Kind, Logbook, Told
from agent.language import Text
from agent.meters.info import MeterInfo
from agent.meters.values import Interruption
from agent.observation import Continuity, Observation, Source
from agent.periods import HOUR, from_seconds
from agent.simulator.echo import SimulatedEcho
from agent.simulator.us800 import SimulatedUs800
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe
from tests.history import dying
from tests.released.plant import copy_sample
from tests.support.clocks import MovableClock, instant
from tests.support.configs import config, echo, us800, us800_4
from tests.support.damage import PAGE, zero_root
from tests.support.process import write_config

START = int(instant("2026-01-01T00:00Z"))
KEYS = [("well", 1), ("well", 2), ("town", 1)]
INDICES = [f"sqlite_autoindex_{table}_1" for table in ("series", "observations", "bookings")]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "state/flowmeter2mqtt.history.sqlite3"


@pytest.fixture
def configuration(wire):
    return config(wire(), {"well": us800_4(channels=(1, 2)), "town": us800()})


@pytest.fixture
def settings(configuration, make_settings):
    return make_settings(configuration)


@pytest.fixture
def whole(settings, path):
    """Writes a ledger with interior and overflow pages, and gives its contents."""
    ledger, chance = Ledger(settings), random.Random(1)
    for key in KEYS:
        for source, position in ((Source.LIVE, 0), (Source.HOURLY, 0), (Source.HOURLY, -150)):
            observations = [
                Observation(START + n * HOUR, "7", chance.randrange(10**6), flow=chance.random(), model="us800")
                for n in range(position, position + 150)
            ]
            ledger.add([Addition(key, source, observations, position)])
    long = [Observation(START + n, chance.randbytes(80).hex(), n) for n in range(64)]
    ledger.add([Addition(KEYS[0], Source.DAILY, long)])
    logbook = Logbook(ledger)
    starts = range(START, START + 80 * HOUR, HOUR)
    logbook.store(
        "town", {Incident(Kind.SILENT, None, at, at + 60, Text("incident.silent")): Told.ALL for at in starts}
    )
    fault = Incident(Kind.FAULT, 1, START, None, Text("incident.fault"))
    logbook.store("well", {fault: Told.START}, {fault.subject: START + 60})
    logbook.note("well", [Interruption(from_seconds(START), None, 1, "no power")], watched_since=START)
    with ledger.database.transaction() as db:
        db.execute("UPDATE series SET earliest = ?", (START,))
        db.execute("INSERT INTO unsent VALUES (1, ?, 1, 0)", (START,))
    ledger.database.close()
    found, was_replaced = contents(settings)
    assert not was_replaced
    return found


def contents(settings):
    """Opens the ledger as the agent does. Gives all that it holds by table, and whether it was replaced."""
    ledger = Ledger(settings)
    with contextlib.closing(ledger.database):
        keys, found = ledger.keys(), {"observations": set()}
        for key in keys:
            for source, extent in ledger.extents(key).items():
                slots = list(ledger.read(key, source, extent.first, extent.last))
                assert [position for position, _ in slots] == list(range(extent.first, extent.last + 1))
                found["observations"] |= {(key, source, slot) for slot in slots if not slot[1].is_blank}
        with ledger.database.transaction() as db:
            for table in ("series", "incidents", "interruptions", "meters", "unsent"):
                found[table] = set(db.execute(f"SELECT * FROM {table}"))
        return found, bool(ledger.database.times_replaced)


def losses(path):
    file = path.with_name("flowmeter2mqtt.losses.json")
    return [loss for own in json.loads(file.read_text()).values() for loss in own] if file.exists() else []


def reset(path, content):
    shutil.rmtree(path.parent)
    path.parent.mkdir()
    path.write_bytes(content)


def closed_bars(site):
    """Home Assistant's bars without the last, which grows with each reading."""
    return dict(sorted(site.consumers.home.bars().items())[:-1])


def query(path, sql, *values):
    with contextlib.closing(sqlite3.connect(path)) as db:
        return db.execute(sql, values).fetchall()


def overwrite(path, at, data):
    with path.open("r+b") as file:
        file.seek(at)
        file.write(data)


def flip_in(path, part, at=None):
    """Flips a bit in place, and counts a change in the header so that no connection goes on with its cached page."""
    content = path.read_bytes()
    at = content.index(part) + (len(part) // 2 if at is None else at)
    overwrite(path, at, bytes([content[at] ^ 4]))
    for counter in (24, 92):
        overwrite(path, counter, (int.from_bytes(content[24:28]) + 1).to_bytes(4))


def flip_observations(path, source, page):
    flip_in(path, query(path, "SELECT data FROM observations WHERE source = ? AND page = ?", source, page)[0][0])


@pytest.mark.parametrize("name", [*INDICES, "observations", "streams", "books", "bookings"])
def test_a_zeroed_index_or_interior_page_loses_nothing(whole, settings, path, name, caplog):
    zero_root(path, name)
    damaged = path.read_bytes()
    assert (contents(settings), losses(path)) == ((whole, True), [])
    assert [aside.read_bytes() for aside in path.parent.glob("*.damaged-*")] == [damaged]
    assert "Nothing is lost" in caplog.text
    assert contents(settings) == (whole, False)


@pytest.mark.parametrize(("at", "data"), [(0, bytes(100)), (0, bytes(PAGE)), (16, b"\x20"), (63, b"\0"), (63, b"\1")])
def test_a_bad_header_or_schema_loses_nothing(whole, settings, path, at, data):
    overwrite(path, at, data)
    assert (contents(settings), losses(path)) == ((whole, True), [])


def test_series_are_named_by_their_index_or_else_kept_under_a_new_id(whole, settings, path):
    content = path.read_bytes()
    zero_root(path, "series")
    assert (contents(settings)[0]["observations"], losses(path)) == (whole["observations"], [])
    reset(path, content)
    for name in ("series", INDICES[0]):
        zero_root(path, name)
    assert len(contents(settings)[0]["observations"]) == len(whole["observations"])
    assert [loss[:2] for loss in losses(path)] == [["name", f"lost_{n}"] for n in (1, 2, 3)]


def assert_is_whole_or_says_what_is_lost(whole, settings, path):
    found, _ = contents(settings)
    assert found["observations"] <= whole["observations"]
    said = losses(path)
    for key, source, (_, observation) in whole["observations"] - found["observations"]:
        own = [loss[3:] for loss in said if loss[:3] == [source.name.lower(), *key]]
        is_named = any((start or 0) < observation.date < (end or 2**40) for start, end in own)
        assert is_named or ["readings", None, None, None, None] in said
    for table in ("incidents", "interruptions", "meters"):
        assert len(found[table]) == len(whole[table]) or table in [loss[0] for loss in said]
    return len(whole["observations"] - found["observations"])


def test_any_zeroed_page_costs_at_most_what_it_held(whole, settings, path):
    content, lost = path.read_bytes(), []
    for at in range(0, len(content), PAGE):
        reset(path, content[:at] + bytes(PAGE) + content[at + PAGE :])
        lost.append(assert_is_whole_or_says_what_is_lost(whole, settings, path))
    assert len(whole["observations"]) <= sum(lost) <= len(whole["observations"]) + 64  # One page overflows.


def test_a_file_that_is_cut_short_keeps_what_is_before_the_cut(whole, settings, path):
    content, lost = path.read_bytes(), []
    for size in range(3 * PAGE, len(content), 3000):
        reset(path, content[:size])
        lost.append(assert_is_whole_or_says_what_is_lost(whole, settings, path))
    assert lost == sorted(lost, reverse=True)
    assert lost[-1] <= 64 < lost[0]


@pytest.mark.slow
def test_no_flipped_bit_changes_an_observation_or_loses_one_in_silence(whole, settings, path):
    content, chance = path.read_bytes(), random.Random(2)
    written = [at for at, byte in enumerate(content) if byte and at >= 100 and not 64 < at % PAGE < PAGE - 200]
    for at in chance.sample(written, 60):
        reset(path, content[:at] + bytes([content[at] ^ 1 << chance.randrange(8)]) + content[at + 1 :])
        assert assert_is_whole_or_says_what_is_lost(whole, settings, path) <= 4 * 64, at


def test_a_reading_after_a_hole_does_not_pass_for_watched(settings, path):
    readings = [Observation(START + n * HOUR, None, n + 1, continuity=Continuity.WATCHED) for n in range(130)]
    ledger = Ledger(settings)
    ledger.add([Addition(KEYS[0], Source.LIVE, readings)])
    flip_observations(path, Source.LIVE, 1)
    with pytest.raises(LedgerUnavailable, match="repaired"):
        list(ledger.read(KEYS[0], Source.LIVE, 0, 129))
    expected = [*readings[:64], *[Observation()] * 64, readings[128]._replace(continuity=None), readings[129]]
    assert list(ledger.read(KEYS[0], Source.LIVE, 0, 129)) == list(enumerate(expected))
    ledger.database.close()


def test_nor_does_the_next_reading_when_the_newest_are_lost(settings, path):
    readings = [
        Observation(START + n * HOUR, None, n + 1, continuity=Continuity.WATCHED, model="us800") for n in range(71)
    ]
    ledger = Ledger(settings)
    ledger.add([Addition(KEYS[0], Source.LIVE, readings[:70])])
    flip_observations(path, Source.LIVE, 1)
    with pytest.raises(LedgerUnavailable, match="repaired"):
        ledger.add([Addition(KEYS[0], Source.LIVE, readings[70:])])
    ledger.add([Addition(KEYS[0], Source.LIVE, readings[70:])])
    expected = [readings[63], Observation(), readings[70]._replace(continuity=None)]
    assert list(ledger.read(KEYS[0], Source.LIVE, 63, 99)) == list(enumerate(expected, 63))
    ledger.database.close()


def test_a_log_of_interruptions_with_a_hole_is_not_called_complete(whole, settings, path):
    with contextlib.closing(sqlite3.connect(path)) as db, db:
        db.execute("UPDATE meters SET log_complete_until = ?", (START,))
    zero_root(path, "interruptions")
    assert contents(settings)[0]["meters"] == whole["meters"]
    assert [loss[0] for loss in losses(path)] == ["interruptions"]


@pytest.mark.parametrize("page", [0, 1, 3])
@pytest.mark.parametrize(("simulated", "own"), [(SimulatedUs8004, us800_4()), (SimulatedEcho, echo())])
def test_lost_entries_are_fetched_again_and_none_twice(wire, site, path, simulated, own, page):
    line = wire(simulated(pipes=[Pipe(10, 8)], clock=MovableClock()))
    running = site(line, own, days=9)

    def entries():
        ledger = running.books.ledger
        extent = ledger.extents(("m", 1))[Source.HOURLY]
        return [(o.date, o.counts) for _, o in ledger.read(("m", 1), Source.HOURLY, extent.first, extent.last)]

    before, bars = entries(), closed_bars(site)
    running.stop()
    flip_observations(path, Source.HOURLY, page)
    running = site(line, own, days=9)
    running.run_for(300)
    assert entries() == before
    assert closed_bars(site) == pytest.approx(bars)


def test_the_warnings_name_the_loss_until_the_damaged_file_is_moved_away(wire, site, path, caplog):
    line = wire(SimulatedUs800(pipes=[Pipe(10)], clock=MovableClock("2026-06-15T12:00:10Z")))
    meters = {"meters": {"m": us800(1), "other": us800(5)}, "language": "ru"}
    running = site(line, **meters)
    running.live(70)
    running.stop()
    flip_observations(path, Source.LIVE, 0)
    for _ in range(2):
        running = site(line, **meters)
        for topic in ("m", "agent"):
            assert "m, канал 1: текущие показания до 18.06.2026 04:00" in running.state(topic)["warning"]
        assert running.bookkeeper.statuses["other"].troubles.messages() == []
    assert "m, channel 1: live readings before 2026-06-18 04:00" in caplog.text
    next(path.parent.glob("*.damaged-*")).unlink()
    running.live(1)
    assert (running.state()["warning"], "warning" in running.state("agent")) == ("none", False)


@pytest.mark.parametrize("in_mid_run", [False, True])
def test_a_flipped_bit_in_the_bookings_is_a_rebuild_of_little_note(wire, site, path, in_mid_run):
    line = wire(SimulatedUs8004(pipes=[Pipe(10, 8)], clock=MovableClock()))
    running = site(line, us800_4(), days=12)
    before, sent, bars = running.rows(), len(site.consumers.messages), closed_bars(site)
    flip_in(path, query(path, "SELECT data FROM bookings ORDER BY page")[2][0])
    reader = Ledger(running.plant.settings, only_reading="m")
    with pytest.raises(LedgerUnavailable, match=r"it is damaged .*Restart the agent"):
        list(Books(reader).bookings(("m", 1)))
    if in_mid_run:
        with pytest.raises(LedgerUnavailable):
            running.bookings()
    else:
        running = site(line, us800_4(), days=12)
    running.run_for(60)
    assert (running.rows(), closed_bars(site)) == (before, bars)
    assert len(site.consumers.messages) - sent <= 64
    assert (list(path.parent.glob("*.damaged-*")), running.state()["warning"]) == ([], "none")


@pytest.mark.parametrize("name", [*INDICES, "books", "series", "streams"])
def test_a_zeroed_page_that_loses_nothing_is_noticed_by_nobody(wire, site, path, name):
    line = wire(SimulatedUs800(pipes=[Pipe(10)], clock=MovableClock()))
    running = site(line, us800(1))
    running.live(5)
    running.stop()
    running = site(line, us800(1))
    before = running.rows(), len(site.consumers.messages), closed_bars(site)
    running.stop()
    zero_root(path, name)
    running = site(line, us800(1))
    assert (running.rows(), len(site.consumers.messages), closed_bars(site)) == before
    assert (running.state()["warning"], running.books.ledger.database.times_replaced) == ("none", 1)


def test_hours_that_may_have_been_waiting_are_sent(wire, site, path):
    line = wire(SimulatedUs8004(pipes=[Pipe(10, 8)], clock=MovableClock()))
    site(line, us800_4(), days=1).stop()
    zero_root(path, "unsent")
    site(line, us800_4(), days=1)
    assert site.consumers.messages[24:] == site.consumers.messages[:24] != []


@pytest.mark.parametrize(("at", "message"), [(1, "the meter does not answer"), (14, "(the text was lost)")])
def test_a_flipped_bit_in_an_incident_stops_no_job_for_good(wire, site, path, at, message):
    running = site(wire(SimulatedUs800(pipes=[Pipe(10)], clock=MovableClock())), us800(1))
    logbook = Logbook(running.books.ledger)
    logbook.store("m", {Incident(Kind.SILENT, None, START, START + 60, Text("incident.silent")): Told.ALL})
    flip_in(path, b"silent" + (START + 60).to_bytes(4), at)
    with running.history.troubles.boundary("a job") as boundary:
        logbook.incidents("m", START, START)
    assert boundary.has_failed
    assert logbook.incidents("m", START, START) == [Incident(Kind.SILENT, None, START, START + 60, message)]


def test_a_full_disk_puts_the_salvage_off_and_spoils_nothing(whole, settings, path, full_disk, caplog):
    zero_root(path, INDICES[1])
    damaged, clock = path.read_bytes(), MovableClock()
    ledger = Ledger(settings, clock)
    with full_disk(30_000), pytest.raises(LedgerUnavailable, match=r"damaged .* the salvage failed"):
        ledger.keys()
    assert [file.read_bytes() for file in path.parent.iterdir()] == [damaged]
    clock.sleep(21)
    assert ledger.keys() == sorted(KEYS)
    ledger.database.close()
    assert contents(settings) == (whole, False)


def test_a_kill_at_any_step_of_a_salvage_spoils_nothing(whole, configuration, path, tmp_path, make_settings):
    flip_observations(path, Source.HOURLY, 1)
    damaged = path.read_bytes()
    mortal = "salvage.pack", "salvage.check"
    subprocess.run([sys.executable, dying.__file__, write_config(tmp_path, configuration), *mortal], check=True)
    folders = list(tmp_path.glob("step-*"))
    assert len(folders) > 8
    for folder in folders:
        settings = make_settings(configuration | {"state_dir": str(folder)})
        assert assert_is_whole_or_says_what_is_lost(whole, settings, folder / path.name) == 64
        assert [aside.read_bytes() for aside in folder.glob("*.damaged-*")] == [damaged]


@pytest.mark.parametrize("ledger_format", [1, 2, 3])
def test_a_released_ledger_with_a_bad_header_migrates_as_a_sound_one_does(ledger_format, settings, path, tmp_path):
    copy_sample(ledger_format, tmp_path)
    content = path.read_bytes()
    expected, _ = contents(settings)
    reset(path, bytes(100) + content[100:])
    assert (contents(settings), losses(path)) == ((expected, True), [])
    assert query(path, "PRAGMA user_version") == [(4,)]


@pytest.mark.parametrize("pages", [range(2, 8), range(3), range(8, 12)], ids=str)
@pytest.mark.parametrize(("simulated", "own"), [(SimulatedUs8004, us800_4()), (SimulatedEcho, echo())])
@pytest.mark.slow
def test_weeks_of_lost_entries_are_fetched_again(wire, site, path, simulated, own, pages):
    line = wire(simulated(pipes=[Pipe(10, 8)], clock=MovableClock()))
    running = site(line, own, days=30)
    before, bars = running.rows(), closed_bars(site)
    running.stop()
    for page in pages:
        flip_observations(path, Source.HOURLY, page)
    running = site(line, own, days=30)
    running.run_for(600)
    assert running.rows() == before
    assert closed_bars(site) == pytest.approx(bars)


def test_a_hole_in_format_1_is_a_gap_and_no_reset(wire, make_settings, path):
    path.parent.mkdir()
    with contextlib.closing(sqlite3.connect(path)) as db:
        db.executescript(f"{FORMAT_1} INSERT INTO series VALUES (1, 'm', 1, 0, 0, NULL); PRAGMA user_version = 1")
        hours = [(START + n * HOUR, 1000 + 250 * n) for n in range(1000)]
        with db:
            db.executemany("INSERT INTO hours VALUES (1, ?, 0, 1, ?, NULL, 250, 1, NULL, NULL)", hours)
    overwrite(path, 6 * PAGE, bytes(PAGE))
    settings = make_settings(config(wire(), {"m": us800()}))
    ledger, spec = Ledger(settings), channel_spec(MeterInfo.of(settings, "m"), 1)
    with contextlib.closing(ledger.database):
        bookings = list(booked(Books(ledger), ("m", 1), spec, -FOREVER, FOREVER))
    assert 700 < len(bookings) < 900
    assert bookings[-1].running_total - bookings[0].running_total == 999 * 250_000
    assert [loss[0] for loss in losses(path)] == ["readings"]
