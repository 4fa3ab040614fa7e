"""The backup's format: a ZIP file with a manifest, and the checks by which a bad one is refused.

A member is named for what it is, not for where it lay, so no name in a backup chooses where a file goes.
"""

import contextlib
import json
import re
import shutil
import sqlite3
import stat
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from agent import NAME, __version__
from agent.config.keys import FILE_KEYS
from agent.errors import Failure
from agent.history.store import checkup
from agent.history.store.format import FORMAT_VERSION

BACKUP_FORMAT = 1
MANIFEST = f"{NAME}-backup.json"
CONFIG = "config.toml"
SECRETS = "secrets"  # a folder, with a file for each key that names one
STATE = "state"  # a folder, whose names lack the agent's prefix
LEDGER, REPORTS = "history.sqlite3", "reports"
SMALL_FILE = re.compile(r"[a-z0-9_-]+\.json")

MB = 2**20
_MOST_BYTES = 4096 * MB
_MOST_MEMBERS = 200_000
_MOST_OF_A_MEMBER = 64 * MB  # but for the ledger
_MOST_COMPRESSION = 100  # of a large backup, whose ledger and workbooks are compressed already
_SPARE_ROOM = 4 * MB
_LAST_TIME = 2**33
_REPORT = re.compile(rf"{STATE}/{REPORTS}(/[^./\\][^/\\]*){{1,8}}")
_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError, ValueError, OverflowError)
_DAMAGED = "is cut short or damaged. Copy it again, or use another backup"
_FOREIGN = f"is no backup of {NAME}. Name a file that `{NAME} backup` has made"


class BadBackup(Failure):
    """A file cannot be restored. The message follows the file's name."""


class Manifest(NamedTuple):
    made: int  # when; no note of its configuration ends later
    sizes: dict[str, int]  # of the other members, by name


def secret_member(section: str, key: str) -> str:
    return f"{SECRETS}/{section}.{key}"


def is_member_name(name: str) -> bool:
    """Whether a backup may hold a file of this name."""
    fixed = (CONFIG, f"{STATE}/{LEDGER}", *(secret_member(*key) for key in FILE_KEYS))
    folder, _, rest = name.partition("/")
    is_state = _REPORT.fullmatch(name) or (folder == STATE and SMALL_FILE.fullmatch(rest))
    return name in fixed or (bool(is_state) and name.isprintable())


def write(file: BinaryIO, members: Mapping[str, Path], made: int) -> None:
    """Write a backup of these files. The agent replaces each in one step, so an open one does not change."""
    sizes = {}
    with zipfile.ZipFile(file, "w") as archive:
        for name, path in members.items():
            with path.open("rb") as source, archive.open(_entry(name), "w", force_zip64=True) as target:
                shutil.copyfileobj(source, target)
                sizes[name] = source.tell()
        manifest = {"format": BACKUP_FORMAT, "release": __version__, "made": made, "sizes": sizes}
        archive.writestr(_entry(MANIFEST), json.dumps(manifest, indent=1))


def _entry(name: str) -> zipfile.ZipInfo:
    entry = zipfile.ZipInfo(name)
    entry.compress_type = zipfile.ZIP_DEFLATED
    entry.external_attr = (stat.S_IFREG | 0o600) << 16  # for one who unpacks it by hand
    return entry


def verify(path: Path) -> None:
    """Read a backup through, and raise BadBackup unless it is whole."""
    with _opened(path) as (archive, _):
        if archive.testzip() is not None:
            raise BadBackup(_DAMAGED)


def unpack(path: Path, folder: Path) -> Manifest:
    """Unpack a backup into an empty folder. Raise BadBackup unless it is whole, and this release can use it."""
    with _opened(path) as (archive, manifest):
        check_room(folder, sum(manifest.sizes.values()), "Free that disk, or name a folder on another in TMPDIR")
        for name in manifest.sizes:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            with archive.open(name) as source, (folder / name).open("xb") as target:
                shutil.copyfileobj(source, target)
    if (ledger := folder / STATE / LEDGER).exists():
        _check_ledger(ledger)
    return manifest


def check_room(folder: Path, size: int, cure: str) -> None:
    """Raise BadBackup unless so many bytes fit on the disk of a folder, which need not exist yet."""
    free = shutil.disk_usage(nearest_existing(folder)).free
    if size + _SPARE_ROOM > free:
        raise BadBackup(f"needs {(size + _SPARE_ROOM) // MB} MB in {folder}, where {free // MB} are free. {cure}")


def nearest_existing(path: Path) -> Path:
    return next(own for own in (path, *path.parents) if own.exists())


def damage_of(ledger: sqlite3.Connection) -> str | None:
    """Say what the agent would have to salvage a ledger for, if anything. One of a newer release cannot be judged."""
    try:
        (version,) = ledger.execute("PRAGMA user_version").fetchone()
        if version <= FORMAT_VERSION:
            checkup.check(ledger, version)
    except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
        return str(error)
    return None


def _check_ledger(path: Path) -> None:
    with contextlib.closing(sqlite3.connect(f"{path.as_uri()}?immutable=1", uri=True)) as ledger:
        version = 0
        with contextlib.suppress(sqlite3.DatabaseError):
            (version,) = ledger.execute("PRAGMA user_version").fetchone()
        if version > FORMAT_VERSION:
            raise BadBackup(f"holds the history of a newer release (format {version}). Upgrade {NAME} first")
        if version < 1 or damage_of(ledger):
            raise BadBackup("holds a damaged history. Use another backup")


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[tuple[zipfile.ZipFile, Manifest]]:
    """Open a backup whose list of members is sound. A member that is not, when it is read, raises BadBackup too."""
    if path.stat().st_size > _MOST_BYTES:
        raise BadBackup(f"is over {_MOST_BYTES // MB} MB, which is too large for a backup. Check the path")
    try:
        with zipfile.ZipFile(path) as archive:
            if MANIFEST not in archive.namelist():
                raise BadBackup(_FOREIGN)
            _check_sizes(archive.infolist(), path.stat().st_size)
            manifest = _read_manifest(archive)
            _check_members(archive.infolist(), manifest)
            yield archive, manifest
    except _ZIP_ERRORS:
        raise BadBackup(_DAMAGED if _begins_as_a_backup(path) else _FOREIGN) from None


def _begins_as_a_backup(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(30 + len(CONFIG))  # A member's name follows a header of 30 bytes.
    return b"PK".startswith(head[:2]) and CONFIG.encode().startswith(head[30:])


def _check_sizes(entries: list[zipfile.ZipInfo], packed: int) -> None:
    """Refuse what would unpack to too much. No member gives more than the size that it declares."""
    total = sum(entry.file_size for entry in entries)
    largest = max(entry.file_size for entry in entries if entry.filename != f"{STATE}/{LEDGER}")
    most = min(_MOST_BYTES, max(_MOST_OF_A_MEMBER, _MOST_COMPRESSION * packed))
    if total > most or largest > _MOST_OF_A_MEMBER or len(entries) > _MOST_MEMBERS:
        raise BadBackup(f"is too large for a backup: it unpacks to {total // MB} MB in {len(entries)} files")
    if any(entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for entry in entries):
        raise BadBackup(_DAMAGED)  # The other methods take no limit on their output.
    if any(not 0 <= entry.header_offset < packed for entry in entries):
        raise BadBackup(_DAMAGED)


def _read_manifest(archive: zipfile.ZipFile) -> Manifest:
    with archive.open(MANIFEST) as file:
        content: Any = json.loads(file.read(_MOST_OF_A_MEMBER))
    match content:
        case {"format": int(version)} if version > BACKUP_FORMAT:
            raise BadBackup(f"is from a newer release (backup format {version}). Upgrade {NAME} first")
        case {"format": int(), "made": int(made), "sizes": dict(sizes)} if 0 <= made < _LAST_TIME:
            return Manifest(made, sizes)
    raise BadBackup(_FOREIGN)


def _check_members(entries: list[zipfile.ZipInfo], manifest: Manifest) -> None:
    members = [entry for entry in entries if entry.filename != MANIFEST]
    for entry in members:
        is_a_file = stat.S_IFMT(entry.external_attr >> 16) in (0, stat.S_IFREG)
        if not (is_a_file and is_member_name(entry.filename)):
            raise BadBackup(f"holds {entry.filename[:100]!r}, which is no file of a backup. Use another backup")
    sizes = {entry.filename: entry.file_size for entry in members}
    if sizes != manifest.sizes or len(sizes) != len(entries) - 1 or CONFIG not in sizes:
        raise BadBackup(_DAMAGED)
