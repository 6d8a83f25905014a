"""Gives one agent at a time the use of a state directory."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from gridmend.files.errors import InputError

LOCK_WAIT_S = 2.0  # a process that was just killed may still be letting go


@contextmanager
def sole_use_of(state_dir: Path) -> Iterator[None]:
    """The lock is SQLite's: it works on every platform, needs no free space, and dies with its process."""
    try:
        state_dir.mkdir(parents=True, exist_ok=True)
        lock = state_dir / "lock"
        lock.touch()
        os.truncate(lock, 0)
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"cannot use {state_dir} as the state directory: {cause}.") from error
    with closing(sqlite3.connect(lock, timeout=LOCK_WAIT_S, isolation_level=None)) as db:
        try:
            db.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                raise InputError(f"another agent is already running with the state directory {state_dir}.") from error
            raise InputError(f"cannot lock the state directory {state_dir}: {error}.") from error
        yield
