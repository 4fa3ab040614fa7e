"""Damage to a ledger's file, as a worn card does it."""

import contextlib
import sqlite3

PAGE = 4096


def zero_root(path, name):
    """Wipe the first page of a table or an index."""
    with contextlib.closing(sqlite3.connect(path)) as db:
        ((root,),) = db.execute("SELECT rootpage FROM sqlite_master WHERE name = ?", (name,))
    with path.open("r+b") as file:
        file.seek((root - 1) * PAGE)
        file.write(bytes(PAGE))
