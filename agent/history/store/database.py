"""The ledger's SQLite file, and what happens when it is older, newer, damaged or unwritable."""

import contextlib
import logging
import sqlite3
import threading
import time
from collections.abc import Callable, Iterator
from datetime import tzinfo
from pathlib import Path

from agent.errors import Failure
from agent.history.store.format import FORMAT_VERSION, LOGBOOK, SCHEMA
from agent.util.log_once import LogOnce

log = logging.getLogger(__name__)

_SHORTEST_PAUSE = 20.0  # seconds between attempts to migrate
_CLOSE_TIMEOUT = 0.5
_STOPPING = "the agent is stopping"


class LedgerUnavailable(Failure):
    pass


class Database:
    def __init__(self, path: Path, zone_of: Callable[[str], tzinfo], *, only_reading: str | None = None) -> None:
        """`only_reading` names the meter that a visitor wants. A visitor never changes the file."""
        self.path = path
        self.times_replaced = 0
        self._zone_of = zone_of
        self._only_reading = only_reading
        self._read_only = only_reading is not None
        self._failed_migration: tuple[float, OSError | sqlite3.Error] | None = None
        self._lock = threading.Lock()
        self._connection: sqlite3.Connection | None = None
        self._is_checked = self._read_only
        self._is_retired = False
        self._trouble = LogOnce(log)

    @contextlib.contextmanager
    def transaction(self, *, writing: bool = False) -> Iterator[sqlite3.Cursor]:
        with self._lock:
            if self._is_retired:
                raise LedgerUnavailable(_STOPPING)
            try:
                connection = self._connection or self._open()
                with connection:
                    yield connection.cursor()
            except (OSError, sqlite3.Error) as error:
                self._disconnect()
                raise (LedgerUnavailable(_STOPPING) if self._is_retired else self._explain(error)) from error
            if writing:
                self._trouble.clear(f"{self.path} can be written again")

    def may_exist(self) -> bool:
        """A folder that this user may not look into can hold it too."""
        try:
            return self.path.stat().st_size > 0
        except OSError as error:
            return isinstance(error, PermissionError)

    def close(self) -> None:
        if self._lock.acquire(timeout=_CLOSE_TIMEOUT):  # a migration may be cut off anywhere
            self._disconnect()
            self._lock.release()

    def retire(self) -> None:
        """Closes for good, so a thread that outlives the stop neither opens the file again nor blames the disk."""
        self._is_retired = True
        self.close()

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
            connection.executescript(SCHEMA)
        elif version == 2 and self._read_only:
            connection.executescript(f"PRAGMA temp_store = MEMORY; {LOGBOOK.replace('CREATE', 'CREATE TEMP')}")
        elif version == 2:
            connection.executescript(f"BEGIN; {LOGBOOK} PRAGMA user_version = {FORMAT_VERSION}; COMMIT;")
        return self._migrate(connection) if version == 1 else connection

    def _migrate(self, old: sqlite3.Connection) -> sqlite3.Connection:
        from agent.history.store import migration

        if self._only_reading is not None:
            converted = migration.in_memory(old, self._only_reading, self._zone_of)
            self._disconnect()
            self._connection = converted
            return converted
        started = time.monotonic()
        if self._failed_migration and started < self._failed_migration[0]:
            raise self._failed_migration[1].with_traceback(None)
        try:
            kept = migration.replace_file(old, self.path, self._zone_of)
        except (OSError, sqlite3.Error) as error:
            # Each attempt fills a full disk again, and wears the card.
            self._failed_migration = (started + _SHORTEST_PAUSE + 100 * (time.monotonic() - started), error)
            raise
        log.info("the history is now in format %d. The old file is kept as %s", FORMAT_VERSION, kept)
        self._disconnect()
        return self._open()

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
