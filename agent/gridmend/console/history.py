"""Keeps the console's events and acknowledgements on disk, so that they outlast a restart."""

import os
import sqlite3
import threading
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote

import structlog
from pydantic import ValidationError

from gridmend.messages.outbound import Notice

KEPT_ROWS = 5000  # of each table

log = structlog.get_logger()


def default_history(site_name: str) -> Path:
    home = Path(os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state"))  # noqa: PTH111
    return home / "gridmend" / f"console-{quote(site_name, safe='')}.sqlite"


class History:
    """Operators need the console more than its memory, so a disk that fails only sets `trouble`."""

    def __init__(self, path: Path | None) -> None:
        self.trouble: str | None = None
        self._path, self._lock = path, threading.Lock()
        try:
            if path:
                path.parent.mkdir(parents=True, exist_ok=True)
            self._database = _opened(str(path or ":memory:"))
        except (OSError, sqlite3.Error) as error:
            self._fail(error)
            self._database = _opened(":memory:")

    def events(self, most: int) -> list[Notice]:
        """Newest first."""
        found = []
        for (body,) in self._run("SELECT body FROM events ORDER BY rowid DESC LIMIT ?", most):
            with suppress(ValidationError):
                found.append(Notice.model_validate_json(body))
        return found

    def acknowledgements(self) -> dict[str, str]:
        """Who has acknowledged each alarm."""
        return {row[0]: row[1] for row in self._run("SELECT alarm, operator FROM acknowledgements")}

    def add_event(self, notice: Notice) -> None:
        self._add("events", notice.model_dump_json(exclude_defaults=True))

    def acknowledge(self, alarm: str, by: str) -> None:
        self._add("acknowledgements", alarm, by)

    def close(self) -> None:
        with self._lock:
            self._database.close()

    def _add(self, table: str, *values: str) -> None:
        self._run(f"INSERT INTO {table} VALUES ({', '.join('?' * len(values))})", *values)
        self._run(f"DELETE FROM {table} WHERE rowid <= (SELECT max(rowid) FROM {table}) - ?", KEPT_ROWS)

    def _run(self, statement: str, *values: str | int) -> list[tuple[str, ...]]:
        try:
            with self._lock:
                return self._database.execute(statement, values).fetchall()
        except sqlite3.Error as error:
            self._fail(error)
            return []

    def _fail(self, error: Exception) -> None:
        if self.trouble is None:
            log.error("history_failed", path=str(self._path), cause=str(error))
        self.trouble = str(error)


def _opened(name: str) -> sqlite3.Connection:
    database = sqlite3.connect(name, isolation_level=None, check_same_thread=False)
    database.execute("PRAGMA journal_mode = WAL")
    database.execute("PRAGMA synchronous = NORMAL")  # an event must not wait for the disk; the journal is the record
    database.execute("CREATE TABLE IF NOT EXISTS events (body TEXT)")
    database.execute("CREATE TABLE IF NOT EXISTS acknowledgements (alarm TEXT, operator TEXT)")
    return database
