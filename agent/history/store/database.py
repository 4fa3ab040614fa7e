"""The ledger's SQLite file, and what happens when it is older, newer, damaged or unwritable."""

import contextlib
import logging
import sqlite3
import threading
from collections.abc import Iterator

from agent.clock import Clock
from agent.errors import Failure
from agent.history.store.format import FORMAT_VERSION, LOGBOOK, SCHEMA, Damage
from agent.settings import Settings
from agent.util.log_once import LogOnce
from agent.util.signal import Signal

log = logging.getLogger(__name__)

# After a failed migration or salvage, the pause is so many seconds, and so many times as long as the attempt took.
_SHORTEST_PAUSE, _PAUSE_FACTOR = 20.0, 100
_BETWEEN_DOUBTS = 600.0  # seconds from a check that a doubt caused in vain to the next
_CLOSE_TIMEOUT = 0.5
_STOPPING = "the agent is stopping"


class LedgerUnavailable(Failure):
    """The ledger cannot be used now. Its database has logged why, so a job only needs to try again later."""


def renames_in(settings: Settings) -> dict[str, str]:
    """Each renamed meter's id, by its former one."""
    return {meter.former_id: meter_id for meter_id, meter in settings.meters.items() if meter.former_id}


class Database:
    """One connection for all threads. It is opened on first use, and again after any failure.

    The modules that check, migrate, rename and salvage build on this one, and are imported when they are needed.
    """

    def __init__(self, settings: Settings, clock: Clock, *, only_reading: str | None = None) -> None:
        """With `only_reading`, the file is never changed, and only the meter of that id is sure to be readable."""
        self.path = settings.state_path("history.sqlite3")
        self.times_replaced = 0  # by what could be salvaged, after damage
        self.repaired: Signal[[]] = Signal()  # when damage has left books to be made again
        self.renames = renames_in(settings)
        self._settings = settings
        self._clock = clock
        self._only_reading = only_reading
        self._read_only = only_reading is not None
        self._lock = threading.Lock()
        self._connection: sqlite3.Connection | None = None
        self._is_checked = False
        self._is_doubted = False
        self._heed_doubts_at = 0.0  # monotonic
        self._damage: Exception | None = None  # that has yet to be salvaged
        self._has_repaired = False  # since `repaired` was last emitted
        self._rewrite_error: OSError | sqlite3.Error | None = None
        self._rewrite_again_at = 0.0  # monotonic
        self._is_retired = False
        self._trouble = LogOnce(log)

    @contextlib.contextmanager
    def transaction(self, *, writing: bool = False) -> Iterator[sqlite3.Cursor]:
        """Hold the connection for one transaction. Raise LedgerUnavailable for any failure of the file.

        A slip in the caller's SQL is no such failure, and is raised as it is.
        """
        self._lock.acquire()
        try:
            connection = self._connect()
            try:
                with connection:
                    yield connection.cursor()
            except (OSError, sqlite3.Error) as error:
                if (failure := self._diagnose(error)) is None:
                    raise
                raise failure from error
            if writing:
                self._trouble.clear(f"{self.path} can be written again")
        finally:
            has_repaired, self._has_repaired = self._has_repaired, False
            self._lock.release()
            if has_repaired:  # The receivers may need locks whose holders wait for the ledger, so this comes last.
                self.repaired.emit()

    def doubt(self) -> None:
        """Have the file checked before its next use, as an unexpected error may have come of damage."""
        self._is_doubted = not self._read_only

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

    def _connect(self) -> sqlite3.Connection:
        """The connection to a file that is sound and up to date, as far as is known. Raise LedgerUnavailable."""
        if self._is_retired:
            raise LedgerUnavailable(_STOPPING)
        heeds_doubt = self._is_doubted and self._clock.monotonic() >= self._heed_doubts_at
        if heeds_doubt:
            self._is_doubted = self._is_checked = False
            self._disconnect()
        try:
            connection = self._connection or (self._open_to_read() if self._read_only else self._open_to_write())
        except BaseException as error:
            self._disconnect()
            if isinstance(error, OSError | sqlite3.Error):
                raise self._explain(error) from error
            raise
        if heeds_doubt and not self._has_repaired:
            self._heed_doubts_at = self._clock.monotonic() + _BETWEEN_DOUBTS
        return connection

    def _diagnose(self, error: OSError | sqlite3.Error) -> LedgerUnavailable | None:
        """Deal with an error from within a transaction. Return the one to raise, or None if the file is sound."""
        self._disconnect()
        if self._is_retired or _is_of_the_disk(error) or (self._read_only and _is_damage(error)):
            return self._explain(error)
        if type(error) is sqlite3.DatabaseError:  # SQLite itself has met damage.
            self._damage = error
        self.doubt()
        self._connect()
        return LedgerUnavailable(f"the history was damaged ({error}), and is repaired") if self._has_repaired else None

    def _open(self, mode: str) -> tuple[sqlite3.Connection, int]:
        """Connect to the file, and return the connection with the file's format."""
        self._disconnect()
        uri = f"{self.path.absolute().as_uri()}?mode={mode}"
        self._connection = connection = sqlite3.connect(uri, uri=True, check_same_thread=False)
        connection.text_factory = _decode
        (version,) = connection.execute("PRAGMA user_version").fetchone()
        if version > FORMAT_VERSION:
            raise sqlite3.OperationalError(f"it is from a newer release (format {version}), and is left untouched")
        connection.execute("PRAGMA synchronous = EXTRA")  # A commit must outlast a power cut.
        connection.execute("PRAGMA secure_delete = ON")  # A salvage must find no rows that were deleted.
        connection.execute("PRAGMA cache_size = -128")
        return connection, version

    def _open_to_read(self) -> sqlite3.Connection:
        """Connect. What the agent has yet to do to the file is done to a copy."""
        from agent.history.store import checkup

        with _finding_damage():
            connection, version = self._open("ro")
            checkup.check_schema(connection, version)
            if version >= 3:
                checkup.check_logbook(connection, self._only_reading)
        renames = {old: new for old, new in self.renames.items() if new == self._only_reading}
        if version == 1:
            from agent.history.store import migration

            connection = self._go_on_with(
                migration.in_memory(connection, self._settings, {self._only_reading, *renames})
            )
        elif version == 0:
            connection = self._go_on_with(sqlite3.connect(":memory:", check_same_thread=False))
            connection.executescript(SCHEMA)
        elif version == 2:
            connection.executescript(f"PRAGMA temp_store = MEMORY; {LOGBOOK.replace('CREATE', 'CREATE TEMP')}")
        for former, present in renames.items():
            from agent.history.store import renaming

            if renaming.has_rows(connection, former):
                copy = sqlite3.connect("", check_same_thread=False)  # SQLite removes this file itself.
                connection.backup(copy)
                connection = self._go_on_with(copy)
                with copy:
                    copy.executescript(LOGBOOK if version == 2 else "")
                    renaming.rename(copy, former, present)
        return connection

    def _go_on_with(self, copy: sqlite3.Connection) -> sqlite3.Connection:
        self._disconnect()
        self._connection = copy
        return copy

    def _open_to_write(self) -> sqlite3.Connection:
        """Connect, repair what is damaged, and bring the file to the present format and the present ids."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        if self._damage is None:
            try:
                return self._upgrade(*self._open_checked())
            except sqlite3.Error as error:
                if not _is_damage(error):
                    raise
                self._damage = error
        self._salvage()
        return self._upgrade(*self._open_checked())

    def _open_checked(self) -> tuple[sqlite3.Connection, int]:
        from agent.history.store import checkup

        with _finding_damage():
            connection, version = self._open("rwc")
            if not self._is_checked:
                checkup.check(connection, version)
                if version >= 2 and checkup.drop_damaged_books(connection):
                    log.warning("some bookings in %s were damaged, and are made again. Nothing is lost", self.path)
                    self._has_repaired = True
                self._is_checked = True
        return connection, version

    def _upgrade(self, connection: sqlite3.Connection, version: int) -> sqlite3.Connection:
        if version == 0:
            connection.executescript(SCHEMA)
            log.info("no history was found, so a new one is begun")
        elif version < FORMAT_VERSION:
            connection = self._migrate(connection, version)
        for former, present in self.renames.items():
            from agent.history.store import renaming

            if renaming.has_rows(connection, former):
                with self._pausing_after_failure(), connection:
                    renaming.rename(connection, former, present)
                log.info("the history of %s now belongs to %s", former, present)
        return connection

    def _migrate(self, old: sqlite3.Connection, version: int) -> sqlite3.Connection:
        """Convert a file in an earlier format, and return the connection to the result."""
        from agent.history.store import migration

        if version > 1:
            migration.in_place(old, version, self._settings)
            log.info("the history is now in format %d", FORMAT_VERSION)
            return old
        with self._pausing_after_failure():
            kept = migration.replace_file(old, self.path, self._settings)
        log.info("the history is now in format %d. The old file is kept as %s", FORMAT_VERSION, kept)
        return self._open("rwc")[0]

    def _salvage(self) -> None:
        """Replace the damaged file with what can be read of it. Until that has succeeded, it stays as it is."""
        from agent.history.store import salvage

        self._disconnect()
        with self._pausing_after_failure():
            kept, losses = salvage.replace_file(self.path, self._settings, self._clock.now())
        outcome = f"Lost: {'; '.join(loss.describe() for loss in losses)}" if losses else "Nothing is lost"
        level = logging.ERROR if losses else logging.WARNING
        log.log(
            level, "the history was damaged (%s), and is salvaged. The old file is %s. %s", self._damage, kept, outcome
        )
        self._damage, self._is_checked, self._has_repaired = None, True, True
        self.times_replaced += 1

    @contextlib.contextmanager
    def _pausing_after_failure(self) -> Iterator[None]:
        """Space out the attempts at a large write, as each fills a full disk again and wears the card."""
        started = self._clock.monotonic()
        if self._rewrite_error and started < self._rewrite_again_at:
            raise self._rewrite_error.with_traceback(None)
        try:
            yield
        except (OSError, sqlite3.Error) as error:
            pause = _SHORTEST_PAUSE + _PAUSE_FACTOR * (self._clock.monotonic() - started)
            self._rewrite_error, self._rewrite_again_at = error, started + pause
            raise

    def _disconnect(self) -> None:
        if self._connection is not None:
            self._connection.close()
            self._connection = None

    def _explain(self, error: OSError | sqlite3.Error) -> LedgerUnavailable:
        """Log a failure with its cure, and return the error to raise."""
        if self._is_retired:
            return LedgerUnavailable(_STOPPING)
        reason, cure = getattr(error, "strerror", None) or error, "Check state_dir, its owner and its disk"
        if "newer release" in str(error):
            cure = "Upgrade again"
        elif _name_of(error) == "SQLITE_READONLY_ROLLBACK":
            reason, cure = "the agent was cut off in mid-write", "Start the agent, which puts that right"
        elif self._read_only and _is_damage(error):
            reason, cure = f"it is damaged ({error})", "Restart the agent, which repairs it"
        elif self._damage:
            reason = f"it is damaged ({self._damage}), and the salvage failed: {reason}"
        message = f"cannot use the history in {self.path}: {reason}. {cure}"
        if not self._read_only:
            self._trouble.report(f"{message}. Live readings go on")
        return LedgerUnavailable(message)


@contextlib.contextmanager
def _finding_damage() -> Iterator[None]:
    """Take SQLite's general error for damage. In opening a file it means a header or a schema that makes no sense."""
    try:
        yield
    except sqlite3.OperationalError as error:
        if _name_of(error) == "SQLITE_ERROR":
            raise sqlite3.DatabaseError(str(error)) from error
        raise
    except UnicodeDecodeError as error:  # SQLite's message quotes the schema.
        raise sqlite3.DatabaseError("its schema is unreadable") from error


def _decode(text: bytes) -> str:
    try:
        return text.decode()
    except UnicodeDecodeError as error:
        raise Damage("a text is unreadable") from error


def _is_damage(error: Exception) -> bool:
    """Whether an error tells of damage. A full, busy or read-only disk raises OperationalError."""
    return type(error) in (sqlite3.DatabaseError, Damage)


def _is_of_the_disk(error: Exception) -> bool:
    """Whether an error is neither damage nor one that wrong SQL gives too, such as a table that is not there."""
    return isinstance(error, OSError | sqlite3.OperationalError) and _name_of(error) != "SQLITE_ERROR"


def _name_of(error: Exception) -> str:
    return getattr(error, "sqlite_errorname", "")
