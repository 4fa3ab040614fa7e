import contextlib
import errno
import json
import os
import shutil
import sqlite3
import stat
import time
import zipfile
from pathlib import Path
from types import SimpleNamespace

import pytest

from agent.cli import backup, backup_file, restore
from agent.cli.backup_file import MANIFEST
from agent.config.load import load
from agent.history.store.format import FORMAT_VERSION
from agent.history.store.lock import hold_ledger
from tests.released.plant import SAMPLES

CONFIG = """# Водозабор
state_dir = "state"
[mqtt]
username = "agent"
password_file = "mqtt-password"  # not in here
ca_file = "certs/ca.pem"
[buses.a]
port = "/dev/serial0"
[meters.sewer]
model = "echo"
[[meters.sewer.notes]]
from = 2024-03-01
to = 2024-03-02
text = "Поверка"
"""
LEDGER = "flowmeter2mqtt.history.sqlite3"
FILES = {
    "config.toml": CONFIG,
    "mqtt-password": "hunter2\n",
    "certs/ca.pem": "a certificate",
    "state/flowmeter2mqtt.serials.json": '{"sewer": "4711"}',
    "state/flowmeter2mqtt.reports/sewer-2024-03.csv": "March",
    "state/flowmeter2mqtt.reports/earlier/акт 12.csv": "March, as it was signed",
}
needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can give files away")


def put(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def tree(folder):
    return {str(path.relative_to(folder)): path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def dump(ledger):
    with contextlib.closing(sqlite3.connect(ledger)) as db:
        return db.execute("PRAGMA user_version").fetchone(), list(db.iterdump())


def execute(ledger, script):
    with contextlib.closing(sqlite3.connect(ledger)) as db:
        db.executescript(script)


def access(path):
    status = path.stat()
    return status.st_uid, status.st_gid, stat.S_IMODE(status.st_mode)


class Cards:
    """An old card with a plant on it, a new one that is empty, and the backup between them."""

    def __init__(self, root, cli):
        self.root, self.old, self.new, self.file = root, root / "old", root / "new", root / "plant.backup"
        self.ledger = self.old / "state" / LEDGER
        self._cli = cli
        put(self.old, FILES)
        shutil.copyfile(next((SAMPLES / "format-3/state").glob("*.sqlite3")), self.ledger)

    def configure(self, old, new):
        put(self.old, {"config.toml": CONFIG.replace(old, new)})

    def backup(self, file=None):
        return self._cli("backup", file or self.file, "--config", self.old / "config.toml")

    def restore(self, *options, onto=None):
        return self._cli("restore", self.file, "--config", (onto or self.new) / "config.toml", *options)

    def move(self, *options):
        assert self.backup().returncode == 0
        result = self.restore(*options)
        assert result.returncode == 0, result.stderr
        return result

    def craft(self, members, **manifest):
        """Make a backup with other members, and a manifest that agrees with them. None takes a member out."""
        assert self.backup().returncode == 0
        with zipfile.ZipFile(self.file) as archive:
            content = {name: archive.read(name) for name in archive.namelist()} | members
        content = {name: own.encode() if isinstance(own, str) else own for name, own in content.items()}
        content = {name: own for name, own in content.items() if own is not None}
        original = json.loads(content.pop(MANIFEST))
        sizes = {getattr(name, "filename", name): len(own) for name, own in content.items()}
        with zipfile.ZipFile(self.file, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, own in (content | {MANIFEST: json.dumps(original | {"sizes": sizes} | manifest)}).items():
                archive.writestr(name, own)

    def refusal(self, *cards):
        """Restore onto each card, see that nothing at all changes, and give the error."""
        before = tree(self.root)
        results = [self.restore(onto=card) for card in cards or (self.old, self.new)]
        assert {result.returncode for result in results} == {1}
        assert tree(self.root) == before
        return results[0].stderr


@pytest.fixture
def cards(tmp_path, cli, monkeypatch):
    monkeypatch.delenv("STATE_DIRECTORY", raising=False)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "xdg"))
    return Cards(tmp_path, cli)


def test_a_plant_moves_to_a_new_card(cards):
    put(cards.old, {"state/other_1234abcd.serials.json": "{}", "state/flowmeter2mqtt.reports/.a.csv.new": "draft"})
    cards.move()
    found = {name: own for name, own in tree(cards.new).items() if own}
    assert found.pop(f"state/{LEDGER}")
    assert found == {name: text.encode() for name, text in FILES.items()}
    assert dump(cards.new / "state" / LEDGER) == dump(cards.ledger)
    assert load(cards.new / "config.toml").mqtt.password.get_secret_value() == "hunter2"
    assert [access(cards.new / name)[2] for name in ("config.toml", "mqtt-password")] == [0o600, 0o600]


@pytest.mark.parametrize("sample", ["format-1", "format-2"])
def test_an_older_ledger_moves_as_it_is(cards, sample):
    shutil.copyfile(next((SAMPLES / sample / "state").glob("*.sqlite3")), cards.ledger)
    cards.move()
    assert dump(cards.new / "state" / LEDGER) == dump(cards.ledger)


def test_a_backup_is_its_owners_from_the_first_byte_whatever_it_replaces(cards, monkeypatch):
    cards.file.write_text("an earlier one")
    cards.file.chmod(0o666)
    modes, write = [], backup_file.write

    def spy(file, *rest):
        modes.append(os.fstat(file.fileno()).st_mode & 0o777)
        write(file, *rest)

    monkeypatch.setattr(backup_file, "write", spy)
    assert cards.backup().returncode == 0
    assert [*modes, access(cards.file)[2]] == [0o600, 0o600]
    assert sorted(path.name for path in cards.root.iterdir()) == ["old", "plant.backup"]


def test_a_backup_replaces_none_of_its_own_sources(cards):
    before = tree(cards.root)
    for name in ("config.toml", "mqtt-password", f"state/{LEDGER}", "state"):
        assert cards.backup(cards.old / name).returncode == 2
    assert "Make it first" in cards.backup(cards.root / "no/file").stderr
    assert tree(cards.root) == before


def zero_two_pages(ledger):
    with ledger.open("r+b") as file:
        file.seek(4096)
        file.write(bytes(8192))


def spoil(table):
    """Damage a table's data in a way that SQLite's own check does not see."""
    return lambda ledger: execute(ledger, f"UPDATE {table} SET data = zeroblob(length(data)) WHERE rowid = 1")


@pytest.mark.parametrize("damage", [zero_two_pages, spoil("observations")], ids=["pages", "observations"])
def test_a_damaged_ledger_does_not_replace_a_good_backup(cards, damage):
    cards.backup()
    good = cards.file.read_bytes()
    damage(cards.ledger)
    result = cards.backup()
    assert (result.returncode, "is damaged" in result.stderr, cards.file.read_bytes()) == (1, True, good)


def test_damaged_bookings_stop_no_backup_as_they_are_only_a_cache(cards):
    whole = dump(cards.ledger)
    spoil("bookings")(cards.ledger)
    cards.move()
    assert dump(cards.new / "state" / LEDGER) == dump(cards.ledger) != whole


def test_a_ledger_that_is_written_all_the_time_is_copied_as_of_one_moment(cards, monkeypatch):
    monkeypatch.setattr(backup, "_PAGES_A_STEP", 1000)  # more than SQLite's cache holds, so a broken copy is on disk
    execute(cards.ledger, "CREATE TABLE a (n); CREATE TABLE b (n); CREATE TABLE bulk AS SELECT zeroblob(6000000)")
    look = backup._Progress.__call__

    def write_between_steps(self, *progress):
        with contextlib.closing(sqlite3.connect(cards.ledger, timeout=0)) as agent:  # It must never have to wait.
            agent.executescript("BEGIN; INSERT INTO a VALUES (1); INSERT INTO b VALUES (1); COMMIT")
        look(self, *progress)

    monkeypatch.setattr(backup._Progress, "__call__", write_between_steps)
    cards.move()
    with contextlib.closing(sqlite3.connect(cards.new / "state" / LEDGER)) as db:
        a, b = db.execute("SELECT (SELECT count(*) FROM a), (SELECT count(*) FROM b)").fetchone()
    assert a == b > backup._MOST_RESTARTS


def cut_short(ledger):
    """Leave a ledger as a kill in the middle of a large transaction does."""
    journal = Path(f"{ledger}-journal")
    with contextlib.closing(sqlite3.connect(ledger)) as db:
        db.executescript("PRAGMA cache_size = 1; BEGIN; UPDATE observations SET data = zeroblob(50000)")
        left = {path: path.read_bytes() for path in (ledger, journal)}
    for path, content in left.items():
        path.write_bytes(content)


def test_a_transaction_that_a_kill_cut_short_is_not_in_the_backup(cards):
    whole = dump(cards.ledger)
    cut_short(cards.ledger)
    cards.move()
    assert dump(cards.new / "state" / LEDGER) == whole


def test_what_is_replaced_is_kept_and_no_stale_journal_stays(cards):
    cards.backup()
    saved = dump(cards.ledger)
    execute(cards.ledger, "CREATE TABLE later (n)")
    later = dump(cards.ledger)
    cut_short(cards.ledger)
    news = {"config.toml": CONFIG + "# later", "mqtt-password": "new", "state/other_1234abcd.serials.json": "{}"}
    put(cards.old, news | {"state/flowmeter2mqtt.reports/sewer-2024-04.csv": "April"})

    result = cards.restore(onto=cards.old)
    (kept,), (kept_state,) = cards.old.glob("before-restore-*"), cards.old.glob("state/*.before-restore-*")
    assert str(kept) in result.stdout
    assert str(kept_state) in result.stdout
    assert not Path(f"{cards.ledger}-journal").exists()
    assert (dump(cards.ledger), dump(kept_state / LEDGER)) == (saved, later)
    assert [(kept / name).read_text() for name in ("config.toml", "mqtt-password")] == [CONFIG + "# later", "new"]
    assert (kept_state / "flowmeter2mqtt.reports/sewer-2024-04.csv").read_text() == "April"
    assert (cards.old / "state/other_1234abcd.serials.json").exists()


def test_a_backup_with_no_history_says_so_and_leaves_the_present_one(cards):
    (cards.new / "state").mkdir(parents=True)
    present = cards.ledger.rename(cards.new / "state" / LEDGER)
    assert "there is no history" in cards.backup().stderr
    assert "has no history" in cards.restore().stdout
    assert present.exists()


@pytest.mark.parametrize("topic", ["flowmeter2mqtt", "changed/since"])
def test_a_restore_is_refused_while_the_agent_runs(cards, topic):
    cards.backup()
    cards.configure("[mqtt]", f'[mqtt]\nbase_topic = "{topic}"')
    settings = load(cards.old / "config.toml")
    cards.ledger.rename(settings.state_path("history.sqlite3"))
    with hold_ledger(settings):
        assert "already running" in cards.refusal(cards.old)
        assert cards.backup().returncode == 0


def test_a_failure_halfway_puts_everything_back(cards, monkeypatch):
    cards.backup()
    put(cards.old, {"mqtt-password": "new", "state/flowmeter2mqtt.history.lock": ""})
    execute(cards.ledger, "CREATE TABLE later (n)")
    rename = Path.rename

    def refuse_the_configuration(path, target):
        if path.name == "config.toml":  # as one that is mounted into a container does
            raise OSError(errno.EBUSY, os.strerror(errno.EBUSY))
        return rename(path, target)

    monkeypatch.setattr(Path, "rename", refuse_the_configuration)
    assert "Nothing is replaced" in cards.refusal(cards.old)


def test_a_cut_backup_is_refused_wherever_it_ends(cards):
    cards.backup()
    whole = cards.file.read_bytes()
    for length in (0, 1, 35, 500, len(whole) // 2, len(whole) - 23, len(whole) - 1):
        cards.file.write_bytes(whole[:length])
        assert "cut short" in cards.refusal()


def test_a_flipped_bit_is_refused_or_changes_nothing(cards, tmp_path):
    cards.ledger.unlink()
    cards.backup()
    whole = cards.file.read_bytes()
    backup_file.unpack(cards.file, tmp_path / "whole")
    for index in range(0, len(whole), 3):
        cards.file.write_bytes(whole[:index] + bytes([whole[index] ^ 1 << index % 8]) + whole[index + 1 :])
        with contextlib.suppress(backup_file.BadBackup):
            backup_file.unpack(cards.file, tmp_path / str(index))
            assert tree(tmp_path / str(index)) == tree(tmp_path / "whole")


def test_a_foreign_file_is_refused(cards):
    cards.file.write_text(CONFIG)
    assert "is no backup" in cards.refusal()
    with zipfile.ZipFile(cards.file, "w") as archive:
        archive.writestr("config.toml", CONFIG)
    assert "is no backup" in cards.refusal()


def test_a_newer_backup_or_ledger_is_refused(cards):
    cards.craft({}, format=2)
    assert "newer release" in cards.refusal()
    execute(cards.ledger, f"PRAGMA user_version = {FORMAT_VERSION + 1}")
    cards.backup()
    assert "newer release" in cards.refusal()


@pytest.mark.parametrize("name", ["state/history.sqlite3", "state/reports/a.csv"])
def test_a_bomb_is_refused(cards, name):
    cards.craft({name: bytes(65 * 2**20)})
    assert "too large" in cards.refusal()


@pytest.mark.parametrize("is_full", [lambda cards, path: True, lambda cards, path: path.is_relative_to(cards.root)])
def test_more_than_the_disk_holds_is_refused(cards, monkeypatch, is_full):
    cards.backup()
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=0 if is_full(cards, path) else 2**40))
    assert "where 0 are free" in cards.refusal()


@pytest.mark.parametrize(
    "name",
    ["../x", "{root}/x", "state/../../x.json", "state/reports/../../../x", "state/reports/a\\..\\x", "secrets/x"],
)
def test_no_name_leads_outside(cards, name):
    cards.craft({name.format(root=cards.root): "x"})
    assert "no file of a backup" in cards.refusal()


def test_a_link_is_refused(cards):
    link = zipfile.ZipInfo("state/reports/link")
    link.external_attr = (stat.S_IFLNK | 0o777) << 16
    cards.craft({link: str(cards.root)})
    assert "no file of a backup" in cards.refusal()


@pytest.mark.parametrize(
    ("members", "words"),
    [
        ({"state/history.sqlite3": "no database"}, "damaged history"),
        ({"config.toml": None}, "damaged"),
        ({"config.toml": "[["}, "with mistakes"),
        ({"config.toml": CONFIG.replace('"echo"', '"other"')}, "meters.sewer.model"),
        ({"config.toml": CONFIG.replace('"state"', '"a\\u0000"')}, "impossible path"),
        ({"config.toml": CONFIG.replace("certs/ca.pem", "mqtt-password")}, "two different files"),
        ({"config.toml": CONFIG.replace("certs/ca.pem", "mqtt-password/x")}, "two files for one place"),
        ({"config.toml": CONFIG.replace("certs/ca.pem", f"state/{LEDGER}")}, "two files for one place"),
        ({"secrets/mqtt.password_file": None}, "lacks the file"),
    ],
)
def test_parts_that_do_not_fit_are_refused(cards, members, words):
    cards.craft(members)
    assert words in cards.refusal()


@pytest.mark.parametrize("named", ["{root}/elsewhere/key", "../elsewhere/key", "link/key", ".ssh/key", "config.toml"])
def test_a_secret_from_elsewhere_moves_into_the_configurations_folder(cards, named):
    put(cards.root, {"elsewhere/key": "another's"})
    cards.new.mkdir()
    (cards.new / "link").symlink_to(cards.root / "elsewhere")
    cards.craft({"config.toml": CONFIG.replace('"mqtt-password"', json.dumps(named.format(root=cards.root)))})
    assert 'mqtt.password_file is now "mqtt-password"' in cards.restore().stdout
    assert (cards.new / "config.toml").read_text() == CONFIG
    assert (cards.new / "mqtt-password").read_text() == "hunter2\n"
    assert tree(cards.root / "elsewhere") == {"key": b"another's"}


def test_a_link_in_a_files_place_is_replaced_and_not_followed(cards):
    put(cards.root, {"elsewhere/key": "another's"})
    (cards.new / "state").mkdir(parents=True)
    (cards.new / "mqtt-password").symlink_to(cards.root / "elsewhere/key")
    (cards.new / "state/flowmeter2mqtt.reports").symlink_to(cards.root / "elsewhere")
    cards.move()
    assert tree(cards.root / "elsewhere") == {"key": b"another's"}


def test_the_backups_state_dir_is_taken_if_it_is_new_and_refused_if_it_holds_other_files(cards):
    state = cards.root / "elsewhere"
    cards.craft({"config.toml": CONFIG.replace('"state"', f'"{state}"')})
    put(state, {"key": "another's"})
    assert "--state-dir" in cards.refusal(cards.new)
    shutil.rmtree(state)
    assert cards.restore().returncode == 0
    assert dump(state / LEDGER) == dump(cards.ledger)


@pytest.mark.parametrize("told_by", ["option", "configuration"])
def test_this_hosts_state_dir_outranks_the_backups(cards, told_by):
    state = cards.root / "disk"
    put(cards.new, {"config.toml": f'state_dir = "{state}"'} if told_by == "configuration" else {})
    cards.move(*(["--state-dir", state] if told_by == "option" else []))
    assert load(cards.new / "config.toml").state_dir == state
    assert dump(state / LEDGER) == dump(cards.ledger)
    assert not (cards.new / "state").exists()


def test_a_new_card_whose_clock_is_behind_takes_the_notes(cards, monkeypatch):
    cards.backup()
    monkeypatch.setattr(time, "time", lambda: 1e9)
    assert cards.restore().returncode == 0
    assert len(load(cards.new / "config.toml").meters["sewer"].notes) == 1


@needs_root
def test_the_service_gets_its_own_folder_and_can_open_its_files(cards, monkeypatch):
    state = cards.root / "var-lib"
    monkeypatch.setattr(restore, "SERVICE_CONFIG", cards.new / "config.toml")
    monkeypatch.setattr(restore, "SERVICE_STATE", str(state))
    monkeypatch.setattr(restore, "service_user", lambda: SimpleNamespace(pw_uid=901, pw_gid=902))
    put(cards.new, {"config.toml": "# `sudo flowmeter2mqtt setup` fills this in"})
    cards.move()
    assert load(cards.new / "config.toml").state_dir == state
    assert {access(cards.new / name) for name in ("config.toml", "mqtt-password", "certs/ca.pem")} == {(0, 902, 0o640)}
    assert access(cards.new / "certs") == (0, 902, 0o750)
    paths = [path for path in (state, *state.rglob("*")) if path.suffix != ".lock"]
    assert {(path.is_dir(), *access(path)) for path in paths} == {(True, 901, 902, 0o750), (False, 901, 902, 0o640)}


@needs_root
def test_a_containers_user_gets_the_files_of_its_folders(cards):
    (cards.new / "state").mkdir(parents=True)
    os.chown(cards.new / "state", 10001, 10001)
    os.chown(cards.new, 0, 10001)
    cards.new.chmod(0o2750)
    cards.move()
    assert access(cards.new / "config.toml") == (0, 10001, 0o640)
    assert access(cards.new / "state" / LEDGER) == (10001, 10001, 0o640)
