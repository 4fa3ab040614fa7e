"""The ledger's SQLite file: its format, and what happens when it is damaged, foreign or unwritable."""

import contextlib
import logging
import sqlite3
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from agent.errors import Failure
from agent.notices import Trouble

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
_SCHEMA = f"""
BEGIN;
CREATE TABLE series (
    id INTEGER PRIMARY KEY,
    meter TEXT NOT NULL,
    channel INTEGER NOT NULL,
    until INTEGER NOT NULL,
    delivered INTEGER NOT NULL DEFAULT 0,
    mark TEXT,
    UNIQUE (meter, channel)
);
CREATE TABLE hours (
    series INTEGER NOT NULL,
    end INTEGER NOT NULL,
    extra_seconds INTEGER NOT NULL,  -- beyond 3600, in the hour that daylight saving repeats
    by_agent INTEGER NOT NULL,
    counts INTEGER,
    weight_exponent INTEGER,         -- NULL: the configured weight
    step INTEGER,
    is_whole INTEGER NOT NULL,
    level REAL,
    stored_volume REAL,
    PRIMARY KEY (series, end)
) WITHOUT ROWID;
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""


class LedgerUnavailable(Failure):
    pass


class Database:
    def __init__(self, path: Path, *, read_only: bool) -> None:
        self.path = path
        self.times_replaced = 0
        self._read_only = read_only
        self._lock = threading.Lock()
        self._connection: sqlite3.Connection | None = None
        self._is_checked = read_only
        self._trouble = Trouble(log)

    @contextlib.contextmanager
    def transaction(self, *, writing: bool = False) -> Iterator[sqlite3.Cursor]:
        with self._lock:
            try:
                connection = self._connection or self._open()
                with connection:
                    yield connection.cursor()
            except (OSError, sqlite3.Error) as error:
                self._disconnect()
                raise self._explain(error) from error
            if writing:
                self._trouble.clear(f"{self.path} can be written again")

    def close(self) -> None:
        with self._lock:
            self._disconnect()

    def _open(self) -> sqlite3.Connection:
        if not self._read_only:
            self.path.parent.mkdir(parents=True, exist_ok=True)
        uri = f"{self.path.absolute().as_uri()}?mode={'ro' if self._read_only else 'rwc'}"
        self._connection = connection = sqlite3.connect(uri, uri=True, check_same_thread=False)
        (version,) = connection.execute("PRAGMA user_version").fetchone()
        if version > FORMAT_VERSION:
            raise sqlite3.OperationalError(f"it is from a newer release (format {version}), and is left untouched")
        connection.execute("PRAGMA synchronous = EXTRA")  # a commit outlasts a power cut
        connection.execute("PRAGMA cache_size = -512")
        if not self._is_checked:
            if (verdict := connection.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
                raise sqlite3.DatabaseError(" ".join(verdict.split()))
            self._is_checked = True
        if version == 0:
            connection.executescript(_SCHEMA)
        return connection

    def _disconnect(self) -> None:
        if self._connection is not None:
            self._connection.close()
            self._connection = None

    def _explain(self, error: OSError | sqlite3.Error) -> LedgerUnavailable:
        # A full or read-only disk raises OperationalError. So does a table that is not there.
        is_damaged = type(error) is sqlite3.DatabaseError or getattr(error, "sqlite_errorname", "") == "SQLITE_ERROR"
        if is_damaged and not self._read_only:
            with contextlib.suppress(OSError):
                return self._set_aside(error)
        reason = getattr(error, "strerror", None) or error
        cure = "Upgrade again" if "newer release" in str(error) else "Check state_dir, its owner and its disk"
        message = f"cannot use the history in {self.path}: {reason}. {cure}"
        if not self._read_only:
            self._trouble.report(f"{message}. Live readings go on")
        return LedgerUnavailable(message)

    def _set_aside(self, error: Exception) -> LedgerUnavailable:
        aside = self.path.with_name(f"{self.path.name}.damaged-{time.time_ns()}")
        with contextlib.suppress(FileNotFoundError):
            Path(f"{self.path}-journal").rename(f"{aside}-journal")
        self.path.rename(aside)
        self.times_replaced += 1
        message = f"the history was damaged ({error}). It is kept as {aside}, and refilled from the meters"
        log.error("%s", message)
        return LedgerUnavailable(message)
