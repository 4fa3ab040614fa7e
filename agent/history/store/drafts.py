"""Replaces the ledger's file with one that is built beside it, in one rename. Until then the old one is untouched."""

import contextlib
import filecmp
import os
import shutil
import sqlite3
from collections.abc import Iterable, Iterator
from pathlib import Path


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[sqlite3.Connection]:
    """Open an empty database that takes the file's place at the end. After a failure or a kill, nothing has changed."""
    draft = path.with_name(f"{path.name}.migrating")
    try:
        draft.unlink(missing_ok=True)
        with contextlib.closing(sqlite3.connect(draft)) as new:
            # A broken draft is thrown away, so it needs no journal.
            new.executescript("PRAGMA journal_mode = OFF; PRAGMA secure_delete = ON; PRAGMA cache_size = -512")
            yield new
        with contextlib.suppress(OSError):  # Some file systems have no modes and no owners.
            shutil.copymode(path, draft)
            if os.geteuid() == 0 != (old := path.stat()).st_uid:  # The service must keep a ledger that root has run on.
                os.chown(draft, old.st_uid, old.st_gid)
        sync(draft)
        sync(path.parent)
        draft.replace(path)
        sync(path.parent)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def keep(path: Path, names: Iterable[Path]) -> Path:
    """Give a file the first of these names that is free or that it has already, and return that."""
    for kept in names:
        if not kept.exists():
            try:
                os.link(path, kept)
            except OSError:  # Some file systems have no links.
                _copy(path, kept)
            break
        if path.samefile(kept) or filecmp.cmp(path, kept):  # An attempt that was cut off has kept it.
            break
    return kept


def _copy(path: Path, kept: Path) -> None:
    copy = Path(f"{path}.copying")
    try:
        shutil.copy(path, copy)
        sync(copy)
        copy.replace(kept)
    finally:
        copy.unlink(missing_ok=True)


def sync(path: Path) -> None:
    """Bring a file, or a folder's list of names, onto the disk, where its file system can."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        with contextlib.suppress(OSError) if path.is_dir() else contextlib.nullcontext():
            os.fsync(descriptor)
    finally:
        os.close(descriptor)
