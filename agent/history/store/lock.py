"""The lock by which one process at a time writes to a ledger. The kernel holds it, so a kill leaves nothing stale."""

import contextlib
import fcntl
import os
from collections.abc import Iterator
from pathlib import Path

from agent.errors import Failure
from agent.settings import Settings


class LedgerInUse(Failure):
    """Another process writes to this ledger."""

    code = "busy"


@contextlib.contextmanager
def hold_ledger(settings: Settings) -> Iterator[None]:
    """Keep other writers off the ledger for the time of a `with` block. Raise LedgerInUse if one has it already.

    Where no lock can be had at all, the block runs without: a bad state folder must stop no live reading.
    """
    with contextlib.ExitStack() as stack:
        try:
            descriptor = _open(settings.state_path("history.lock"))
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise LedgerInUse(
                f"another agent is already running with the history in {settings.state_path('history.sqlite3')}. "
                "Stop that one first (for the service: sudo systemctl stop flowmeter2mqtt)"
            ) from None
        except OSError:
            pass  # The ledger fails for the same cause, and logs it.
        yield


def _open(path: Path) -> int:
    """Open the lock's file. Reading it is enough for a lock, so one that root has made keeps no other user out."""
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        descriptor = os.open(path, os.O_RDONLY | os.O_CREAT | os.O_EXCL)
    except FileExistsError:
        return os.open(path, os.O_RDONLY)
    with contextlib.suppress(OSError):  # Some file systems have no modes.
        os.fchmod(descriptor, 0o644)  # The umask may have left it to its owner alone.
    return descriptor
