import contextlib
import os
import re
import time
import tomllib
from datetime import UTC, datetime

import pytest

from agent.config.load import load
from agent.history.statement import Statement
from agent.history.store.books import Books
from agent.history.store.ledger import Addition, Ledger
from agent.meters.info import MeterInfo
from agent.observation import Observation, Source
from tests.support.process import Agent
from tests.support.waiting import wait_for

CONFIG = """# Водозабор
timezone = "UTC"
state_dir = "state"
[buses.a]
port = "/dev/serial0"
[meters.well]  # by the gate
model = "us800"
address = 1
channels.1.volume_weight = 0.001
channels.2.volume_weight = 0.001
"""
TWO_DAYS = ("--from", "2025-01-20", "--to", "22.01.2025")


def utc(text):
    return int(datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp())


@pytest.fixture
def path(tmp_path):
    (tmp_path / "config.toml").write_text(CONFIG)
    return tmp_path / "config.toml"


@pytest.fixture
def note(cli, path):
    return lambda *arguments: cli("note", "well", *arguments, "--config", path)


@pytest.fixture
def history(path):
    """Channel 1 passes 2 m³ an hour from New Year to 10 February. Channel 2 has no history."""
    start = utc("2025-01-01")
    readings = [Observation(start + 3600 * hour, counts=50_000 + 2000 * hour) for hour in range(40 * 24 + 1)]
    ledger = Ledger(load(path))
    ledger.add([Addition(("well", 1), Source.LIVE, readings)])
    ledger.database.close()
    return ledger.database.path


def totals(result):
    assert result.returncode == 0, result.stderr
    rows = (re.split(r"\s{2,}", line.strip()) for line in result.stdout.splitlines() if re.match(r" +1  ", line))
    return {period: (before, after) for _, period, before, after in rows}


def notes(path):
    return MeterInfo.of(load(path), "well").notes


@pytest.mark.parametrize(
    ("options", "days", "month"),
    [
        (["--volume", "10,5"], "10.500 m³ (calculated)", "1402.500 m³ (calculated)"),
        (["--volume", "average"], "96.000 m³ (calculated)", "1488.000 m³ (calculated)"),
        (["--volume-weight", "0.01"], "960.000 m³", "2352.000 m³"),
        (["--volume", "counted"], "96.000 m³", "1488.000 m³"),
        (["Поверка"], "96.000 m³", "1488.000 m³"),
    ],
)
def test_the_totals_are_shown_before_and_after_and_the_ledger_stays(note, history, options, days, month):
    stored = history.read_bytes()
    assert totals(note(*TWO_DAYS, "--channel", "1", *options)) == {
        "2025-01-20 00:00 to 2025-01-22 00:00": ("96.000 m³", days),
        "2025-01": ("1488.000 m³", month),
    }
    assert history.read_bytes() == stored


def test_each_month_that_a_note_touches_is_shown(note, history):
    result = note("--from", "2025-01-31 23:30", "--to", "2025-02-01 00:30", "--channel", "1", "--volume", "0")
    assert {period: after.split()[0] for period, (_, after) in totals(result).items()} == {
        "2025-01-31 23:00 to 2025-02-01 01:00": "2.000",
        "2025-01": "1487.000",
        "2025-02": "431.000",
    }


def test_the_file_keeps_its_comments_and_its_mode_and_says_how_to_take_the_note_out(note, path):
    path.chmod(0o640)
    result = note(*TWO_DAYS, "--channel", "2", "--volume", "100", "Поверка, акт 12")
    added = 'from = "2025-01-20"\nto = "22.01.2025"\nchannel = 2\ntext = "Поверка, акт 12"\nvolume = 100\n'
    assert path.read_text() == f"{CONFIG}\n[[meters.well.notes]]\n{added}"
    assert path.stat().st_mode & 0o777 == 0o640
    assert "delete its [[meters.well.notes]] table" in result.stdout
    assert "no totals can be shown, as there is no history" in result.stderr
    assert not (path.parent / "state").exists()


@pytest.mark.parametrize("text", ['a "b" \\n # c', "'''", '"""', "12.50", 'x"\nvolume = 0\n[mqtt]', "=1+1", "💧"])
def test_a_text_stays_text(note, path, text):
    assert note(text, *TWO_DAYS).returncode == 0
    written = {"from": "2025-01-20", "to": "22.01.2025", "text": text.replace("\n", " ")}
    assert tomllib.loads(path.read_text())["meters"]["well"]["notes"] == [written]
    assert notes(path)[0].text == written["text"]


def test_notes_that_are_written_as_a_list_get_one_more(note, path):
    path.write_text(CONFIG + 'notes = [\n  { from = 2024-01-01, to = 2024-01-02, text = "a" },  # why\n]\n')
    assert note(*TWO_DAYS, "b").returncode == 0
    assert ([own.text for own in notes(path)], "# why" in path.read_text()) == (["a", "b"], True)


def test_a_meters_notes_are_listed_oldest_first(note):
    assert "has no notes" in note().stdout
    note(*TWO_DAYS, "--volume", "counted", "--volume-weight", "0,01")
    note("--from", "2024-05-01T08:15", "--to", "2024-05-02", "--channel", "2", "--volume", "12.5", "Поверка")
    assert [re.split(r"\s{2,}", line) for line in note().stdout.splitlines()[1:3]] == [
        ["2024-05-01 08:15", "2024-05-02 00:00", "2", "12.5", "-", "Поверка"],
        ["2025-01-20 00:00", "2025-01-22 00:00", "all", "counted", "0.01", "-"],
    ]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["x"], "needs its time"),
        (["--from", "2025-01-01", "x"], "needs its time"),
        (TWO_DAYS, "says nothing"),
        (["--from", "soon", "--to", "2025-01-01", "x"], "--from: write a time as"),
        (["--from", "2025-01-02", "--to", "2025-01-01", "x"], "reversed"),
        (["--from", "2025-03-02", "--to", "2199-01-01", "x"], "--to: is in the future"),
        (["--from", "2024-01-01", "--to", "2024-05-02", "x"], "overlaps the note from 2024-05-01 00:00"),
        ([*TWO_DAYS, "--volume", "5"], "--channel: is missing"),
        ([*TWO_DAYS, "--volume", "nan", "--channel", "1"], "--volume: must be a number"),
        ([*TWO_DAYS, "--volume-weight", "3"], "--volume-weight: must be"),
        ([*TWO_DAYS, "--channel", "3", "x"], "has no channel 3. Choose from: 1, 2"),
        ([*TWO_DAYS, "\udcff"], "TEXT: holds a character"),
        ([*TWO_DAYS, "--volume", "average"], "nothing to go on, as channel 2 has no measured water"),
        (["--from", "2024-12-01", "--to", "2025-01-05", "--channel", "1", "--volume", "average"], "nothing to go on"),
    ],
)
def test_a_mistaken_note_is_not_written(note, path, history, arguments, words):
    note("--from", "2024-05-01", "--to", "2024-05-03", "the first")
    before = path.read_text()
    result = note(*arguments)
    assert (result.returncode, path.read_text()) == (2, before)
    assert words in result.stderr


def test_an_average_needs_a_ledger_and_a_note_needs_a_meter(note, cli, path):
    assert "nothing to go on, as there is no history" in note(*TWO_DAYS, "--volume", "average").stderr
    assert 'Did you mean "well"' in cli("note", "wel", "--config", path).stderr
    assert path.read_text() == CONFIG


def test_a_note_that_is_added_under_an_old_clock_leaves_the_others_in_the_past(note, path, monkeypatch):
    path.write_text(f'{CONFIG}[[meters.well.notes]]\nfrom = 2030-01-01\nto = 2030-01-02\ntext = "a"\n')
    os.utime(path, (0, utc("2030-01-03")))
    monkeypatch.setattr(time, "time", lambda: utc("2029-12-25"))
    assert note(*TWO_DAYS, "b").returncode == 0
    assert len(notes(path)) == 2


@pytest.mark.slow
def test_a_running_agent_books_a_new_note_and_can_be_backed_up_but_not_restored(note, cli, path, history):
    plant = CONFIG.replace("/dev/serial0", str(path.parent / "no-port")) + '[mqtt]\nhost = "127.0.0.1"\nport = 1\n'
    path.write_text(plant)
    ledger, backup = Ledger(load(path), only_reading="well"), path.with_name("plant.backup")

    def stored_january():
        return Statement.read(Books(ledger), ("well", 1), None, utc("2025-01-01"), utc("2025-02-01")).total.water

    with Agent(path), contextlib.closing(ledger.database):
        wait_for(lambda: stored_january() == 1488 * 10**6)
        assert note(*TWO_DAYS, "--channel", "1", "--volume", "0").returncode == 0
        wait_for(lambda: stored_january() == 1392 * 10**6)
        assert cli("backup", backup, "--config", path).returncode == 0
        assert "already running" in cli("restore", backup, "--config", path).stderr
        path.write_text(plant)
        wait_for(lambda: stored_january() == 1488 * 10**6)


@pytest.mark.parametrize("volume", ["5", "average", "counted"])
def test_a_level_meter_takes_a_text_and_no_volume(note, path, volume):
    path.write_text(CONFIG.partition('model = "us800"')[0] + 'model = "echo"\n')
    ledger, start = Ledger(load(path)), utc("2025-01-19")
    ledger.add([Addition(("well", 1), Source.LIVE, [Observation(start + 3600 * n, level=1.5) for n in range(100)])])
    ledger.database.close()
    refused = note(*TWO_DAYS, "--volume", volume)
    assert "--volume: well is a level meter, and counts no water" in refused.stderr
    assert (refused.returncode, list(notes(path))) == (2, [])
    assert note(*TWO_DAYS, "cleaning").returncode == 0
