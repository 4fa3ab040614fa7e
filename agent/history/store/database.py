"""The ledger's SQLite file, and what happens when it is older, newer, damaged or unwritable."""

import contextlib
import logging
import sqlite3
import threading
from collections.abc import Callable, Iterator
from datetime import tzinfo
from pathlib import Path

from agent.clock import Clock
from agent.errors import Failure
from agent.history.store.format import FORMAT_VERSION, LOGBOOK, SCHEMA
from agent.util.log_once import LogOnce
from agent.util.signal import Signal

log = logging.getLogger(__name__)

# After a failed migration, the pause is so many seconds, and so many times as long as the attempt took.
_SHORTEST_PAUSE, _PAUSE_FACTOR = 20.0, 100
_CLOSE_TIMEOUT = 0.5
_STOPPING = "the agent is stopping"


class LedgerUnavailable(Failure):
    """The ledger cannot be used now. Its database has logged why, so a job only needs to try again later."""


class Database:
    """One connection for all threads. It is opened on first use, and again after any failure."""

    def __init__(
        self, path: Path, zone_of: Callable[[str], tzinfo], clock: Clock, *, only_reading: str | None = None
    ) -> None:
        """With `only_reading`, the file is never changed, and only the meter of that id is sure to be readable."""
        self.path = path
        self.times_replaced = 0  # by an empty file, after damage
        self.repaired: Signal[[]] = Signal()
        self._clock = clock
        self._zone_of = zone_of
        self._only_reading = only_reading
        self._read_only = only_reading is not None
        self._migration_error: OSError | sqlite3.Error | None = None
        self._migrate_again_at = 0.0  # monotonic
        self._lock = threading.Lock()
        self._connection: sqlite3.Connection | None = None
        self._is_checked = self._read_only
        self._is_retired = False
        self._trouble = LogOnce(log)

    @contextlib.contextmanager
    def transaction(self, *, writing: bool = False) -> Iterator[sqlite3.Cursor]:
        """Hold the connection for one transaction. Raise LedgerUnavailable for any failure of the file."""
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

    def doubt(self) -> None:
        """Have the file checked before its next use."""
        self._is_checked = self._read_only

    def may_exist(self) -> bool:
        """Whether there may be a ledger. A folder that this user may not look into can hold one too."""
        try:
            return self.path.stat().st_size > 0
        except OSError as error:
            return isinstance(error, PermissionError)

    def close(self) -> None:
        if self._lock.acquire(timeout=_CLOSE_TIMEOUT):  # A migration holds it for long, and may be cut off anywhere.
            self._disconnect()
            self._lock.release()

    def retire(self) -> None:
        """Close for good, so a thread that outlives the stop neither opens the file again nor blames the disk."""
        self._is_retired = True
        self.close()

    def _open(self) -> sqlite3.Connection:
        """Connect, check the file once, and bring it to the present format."""
        if not self._read_only:
            self.path.parent.mkdir(parents=True, exist_ok=True)
        uri = f"{self.path.absolute().as_uri()}?mode={'ro' if self._read_only else 'rwc'}"
        self._connection = connection = sqlite3.connect(uri, uri=True, check_same_thread=False)
        (version,) = connection.execute("PRAGMA user_version").fetchone()
        if version > FORMAT_VERSION:
            raise sqlite3.OperationalError(f"it is from a newer release (format {version}), and is left untouched")
        connection.execute("PRAGMA synchronous = EXTRA")  # A commit must outlast a power cut.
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
        """Convert a file in format 1, and return the connection to the result."""
        from agent.history.store import migration

        if self._only_reading is not None:
            converted = migration.in_memory(old, self._only_reading, self._zone_of)
            self._disconnect()
            self._connection = converted
            return converted
        started = self._clock.monotonic()
        if self._migration_error and started < self._migrate_again_at:
            raise self._migration_error.with_traceback(None)
        try:
            kept = migration.replace_file(old, self.path, self._zone_of)
        except (OSError, sqlite3.Error) as error:
            # Each attempt fills a full disk again, and wears the card.
            pause = _SHORTEST_PAUSE + _PAUSE_FACTOR * (self._clock.monotonic() - started)
            self._migration_error, self._migrate_again_at = error, started + pause
            raise
        log.info("the history is now in format %d. The old file is kept as %s", FORMAT_VERSION, kept)
        self._disconnect()
        return self._open()

    def _disconnect(self) -> None:
        if self._connection is not None:
            self._connection.close()
            self._connection = None

    def _explain(self, error: OSError | sqlite3.Error) -> LedgerUnavailable:
        """Log a failure with its cure, or set the file aside if it is damaged. Return the error to raise."""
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
        aside = self.path.with_name(f"{self.path.name}.damaged-{round(self._clock.now() * 1e9)}")
        with contextlib.suppress(FileNotFoundError):
            Path(f"{self.path}-journal").rename(f"{aside}-journal")
        self.path.rename(aside)
        self.times_replaced += 1
        message = f"the history was damaged ({error}). It is kept as {aside}, and refilled from the meters"
        log.error("%s", message)
        return LedgerUnavailable(message)
