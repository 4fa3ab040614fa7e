"""`backup`: writes all that a plant would miss on a new card into one file, also while the agent runs."""

import contextlib
import os
import sqlite3
import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

from agent import NAME
from agent.cli import backup_file
from agent.cli.backup_file import CONFIG, LEDGER, MB, REPORTS, SMALL_FILE, STATE, BadBackup
from agent.config.file import read_file
from agent.config.keys import lift_general_keys, named_files
from agent.config.load import config_path, latest_known_time, load, with_environment
from agent.errors import BadRequest, Failure
from agent.history.store.drafts import sync
from agent.settings import ENV_PREFIX, Settings

_PAGES_A_STEP = 256  # The agent can write between two steps.
_ALL_PAGES = -1
_MOST_RESTARTS = 3
_LONGEST_WAIT = 60.0  # seconds for the agent's transaction to end


class _KeepsChanging(Exception):
    """The ledger is written so often that a copy in steps begins anew again and again."""


def main(arguments: Namespace) -> bool:
    config, output = config_path(arguments.config), arguments.file
    settings = load(config, as_visitor=True)
    try:
        members = {CONFIG: config, **dict(_secret_files(config, settings)), **dict(_state_files(settings))}
        _check_output(output, [*members.values(), settings.state_path(LEDGER)])
        _write(output.resolve(), members, settings.state_path(LEDGER), int(latest_known_time(config)))
        status = output.stat()
    except OSError as error:
        place = f" ({error.filename})" if error.filename else ""
        cure = "Use sudo" if isinstance(error, PermissionError) else "Check the paths, and the disk's free room"
        raise Failure(f"cannot make {output}: {error.strerror}{place}. {cure}") from error
    except BadBackup as error:
        raise Failure(f"no backup is made, as it could not be restored: it {error}") from error
    print(f"Wrote {output}: {len(members)} files in {status.st_size / MB:.1f} MB. Keep it off this card, and secret.")
    if f"{STATE}/{LEDGER}" not in members:
        _remark(f"there is no history in {settings.state_dir}, so the backup has none. Check state_dir")
    if with_environment({}):
        _remark(f"the {ENV_PREFIX}* variables, and files that only they name, are not in the backup")
    if status.st_mode & 0o077:
        _remark(f"the disk of {output} lets others read it, and it holds the passwords")
    return True


def _remark(text: str) -> None:
    print(f"Note: {text}", file=sys.stderr)


def _secret_files(config: Path, settings: Settings) -> Iterator[tuple[str, Path]]:
    data = read_file(config).data
    lift_general_keys(data)
    for section, key in named_files(data):
        yield backup_file.secret_member(section, key), getattr(getattr(settings, section), key)


def _state_files(settings: Settings) -> Iterator[tuple[str, Path]]:
    """Yield the small files and the reports. Links are left out, as the agent makes none."""
    prefix = settings.state_path("").name
    for entry in state_entries(settings):
        for path in _files_under(entry) if entry.is_dir() else [entry]:
            name = f"{STATE}/{str(path.relative_to(settings.state_dir)).removeprefix(prefix)}"
            if backup_file.is_member_name(name) and path.is_file() and not path.is_symlink():
                yield name, path
            elif not path.name.startswith("."):  # That is a draft.
                _remark(f"{path} is left out, as it is no plain file with a plain name")


def state_entries(settings: Settings) -> list[Path]:
    """List this agent's small files and its folder of reports. Other agents may share the `state_dir`."""
    try:
        paths = sorted(settings.state_dir.iterdir())
    except FileNotFoundError:
        return []
    prefix = settings.state_path("").name
    names = {path.name.removeprefix(prefix): path for path in paths if path.name.startswith(prefix)}
    return [path for name, path in names.items() if name == REPORTS or SMALL_FILE.fullmatch(name)]


def _files_under(folder: Path) -> Iterator[Path]:
    for path in sorted(folder.iterdir()):
        yield from _files_under(path) if path.is_dir() and not path.is_symlink() else [path]


def _check_output(output: Path, sources: list[Path]) -> None:
    if output.exists() and not output.is_file():
        raise BadRequest(f"{output} is not a file. Name the backup itself, such as plant.backup")
    if os.path.realpath(output) in map(os.path.realpath, sources):
        raise BadRequest(f"{output} is one of the files to be saved. Give the backup another name")
    if not output.parent.is_dir():
        raise Failure(f"cannot make {output}: there is no folder {output.parent}. Make it first")


def _write(output: Path, members: dict[str, Path], ledger: Path, made: int) -> None:
    """Add the ledger to the members, and write them all. An earlier backup gives way only to a whole one."""
    with tempfile.TemporaryDirectory(prefix=f".{NAME}-", dir=output.parent) as scratch:
        draft, copy = Path(scratch, "backup"), Path(scratch, LEDGER)
        if ledger.exists() and _copy_ledger(ledger, copy):
            members[f"{STATE}/{LEDGER}"] = copy
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            backup_file.write(file, members, made)
            file.flush()
            os.fsync(file.fileno())
        backup_file.verify(draft)
        draft.replace(output)
    sync(output.parent)


def _copy_ledger(path: Path, copy_path: Path) -> bool:
    """Copy the ledger as it is at one moment. Return whether it holds anything yet."""
    uri = f"{path.absolute().as_uri()}?mode=rw"  # Only a writer can undo a transaction that a kill cut short.
    try:
        with contextlib.closing(sqlite3.connect(uri, uri=True)) as ledger:
            try:
                _copy_in_steps(ledger, copy_path, _PAGES_A_STEP)
            except _KeepsChanging:
                _copy_in_steps(ledger, copy_path, _ALL_PAGES)
        with contextlib.closing(sqlite3.connect(copy_path)) as copy:
            if copy.execute("SELECT count(*) FROM sqlite_master").fetchone() == (0,):
                return False
            damage = backup_file.damage_of(copy)
    except sqlite3.OperationalError as error:
        raise Failure(f"cannot copy {path}: {error}. Use sudo, and check the free room beside the backup") from error
    except sqlite3.DatabaseError as error:
        damage = str(error)
    if damage:
        raise Failure(f"{path} is damaged ({damage}), so no backup is made. Restart the agent, which salvages it")
    return True


def _copy_in_steps(ledger: sqlite3.Connection, path: Path, pages: int) -> None:
    path.unlink(missing_ok=True)  # A broken copy is thrown away, so it needs no journal.
    with contextlib.closing(sqlite3.connect(path)) as copy:
        copy.executescript("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF")
        ledger.backup(copy, pages=pages, progress=_Progress())


class _Progress:
    """Ends a copy that does not advance. SQLite begins one anew after each write, and would wait for ever."""

    def __init__(self) -> None:
        self._restarts = 0
        self._copied = 0
        self._advanced_at = time.monotonic()

    def __call__(self, status: int, remaining: int, total: int) -> None:
        if status == sqlite3.SQLITE_OK:
            self._restarts += total - remaining <= self._copied
            self._copied, self._advanced_at = total - remaining, time.monotonic()
            if self._restarts > _MOST_RESTARTS:
                raise _KeepsChanging
        elif status != sqlite3.SQLITE_DONE and time.monotonic() - self._advanced_at > _LONGEST_WAIT:
            raise Failure("another program keeps the history locked, so no backup is made. Try again later")
