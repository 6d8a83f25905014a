"""The journal's file: entries in SQLite, each with a checksum, the oldest dropped to keep within a size."""

import sqlite3
import zlib
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

from gridmend.files.errors import InputError
from gridmend.service.entries import FORMAT, Entry

FILE_NAME = "journal.sqlite"
APPLICATION_ID = int.from_bytes(b"GMND")
PAGE_OF_ENTRIES = 500

_SCHEMA = f"""
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {FORMAT};
CREATE TABLE entries (
    seq INTEGER PRIMARY KEY, at_s REAL NOT NULL, kind TEXT NOT NULL, name TEXT NOT NULL, body TEXT NOT NULL,
    crc INTEGER NOT NULL
);
CREATE INDEX checkpoints ON entries (seq) WHERE kind = 'checkpoint';
"""


class JournalError(Exception):
    """The journal cannot be read or written."""

    def __init__(self, cause: str, *, is_damage: bool) -> None:
        super().__init__(cause)
        self.is_damage = is_damage  # else it may pass, as a full disk does


@contextmanager
def _translated_errors() -> Iterator[None]:
    try:
        yield
    except (sqlite3.Error, OSError) as error:
        raise JournalError(str(error), is_damage=not isinstance(error, sqlite3.OperationalError | OSError)) from error


def _checksum(entry: Entry) -> int:
    return zlib.crc32(f"{float(entry.at_s)!r} {entry.kind} {entry.name} {entry.body}".encode())


class Journal:
    """Every method raises JournalError if the disk or the file fails it."""

    def __init__(self, state_dir: Path, *, read_only: bool = False) -> None:
        self.path = state_dir / FILE_NAME
        with _translated_errors():
            if not read_only and not self.path.exists():
                self._create()
            self._inode = self.path.stat().st_ino
            self._db = sqlite3.connect(f"{self.path.resolve().as_uri()}?{self._access(read_only)}", uri=True)
            try:
                self._check_format()
                if read_only:
                    self._detach()
                else:
                    self._prepare_to_write()
            except BaseException:
                self._db.close()
                raise

    def _access(self, read_only: bool) -> str:
        if not read_only:
            return "mode=rw"
        # With no write-ahead log nobody is writing, and an immutable file can be read where none can be made.
        return "mode=ro" if self.path.with_name(f"{FILE_NAME}-wal").exists() else "immutable=1"

    def _create(self) -> None:
        """Under another name at first, so a journal without its header is damaged and never merely new."""
        draft = self.path.with_suffix(".new")
        for stale in (draft, *self.path.parent.glob(f"{FILE_NAME}-*")):
            stale.unlink(missing_ok=True)
        with closing(sqlite3.connect(draft)) as db:
            db.executescript(_SCHEMA)
        draft.rename(self.path)

    def _check_format(self) -> None:
        if self._pragma("application_id") != APPLICATION_ID:
            raise JournalError("the file is not a journal", is_damage=True)
        if (version := self._pragma("user_version")) != FORMAT:
            raise InputError(f"{self.path} has format {version}, and this version of gridmend reads format {FORMAT}.")

    def _detach(self) -> None:
        """Read from a copy, so that a slow reader neither holds up a running agent nor sees it trim."""
        with closing(self._db) as original:
            self._db = sqlite3.connect(":memory:")
            original.backup(self._db)

    def _prepare_to_write(self) -> None:
        if (verdict := self._pragma("quick_check(1)")) != "ok":
            raise JournalError(" ".join(str(verdict).split()), is_damage=True)
        self._pragma("journal_mode = WAL")
        self._pragma("journal_size_limit = 4194304")
        self._db.execute("PRAGMA synchronous = FULL")  # a command is on the disk before it leaves
        self._pragma("busy_timeout = 200")

    def _pragma(self, pragma: str) -> int | str:
        value: int | str = self._db.execute(f"PRAGMA {pragma}").fetchone()[0]
        return value

    def append(self, entries: Sequence[Entry], *, replace_last_checkpoint: bool = False) -> None:
        """Store all of them durably, or none. On request they replace the last checkpoint and all that follows it."""
        with _translated_errors():
            if not self.path.exists() or self.path.stat().st_ino != self._inode:
                raise JournalError("the file was removed or replaced", is_damage=True)
            with self._db:
                if replace_last_checkpoint:
                    last = "SELECT max(seq) FROM entries WHERE kind = 'checkpoint'"
                    self._db.execute(f"DELETE FROM entries WHERE seq >= ({last})")
                rows = [(*entry, _checksum(entry)) for entry in entries]
                self._db.executemany("INSERT INTO entries (at_s, kind, name, body, crc) VALUES (?, ?, ?, ?, ?)", rows)

    def trim(self, max_bytes: int) -> None:
        """Drop the oldest entries, always up to a checkpoint, so that what is left can be played."""
        with _translated_errors():
            while self._used_bytes() > max_bytes:
                with self._db:
                    dropped = self._db.execute(
                        "DELETE FROM entries WHERE seq < (SELECT min(seq) FROM entries"
                        " WHERE kind = 'checkpoint' AND seq > (SELECT min(seq) FROM entries))"
                    )
                if not dropped.rowcount:
                    return

    def _used_bytes(self) -> int:
        return (int(self._pragma("page_count")) - int(self._pragma("freelist_count"))) * int(self._pragma("page_size"))

    def entries(self, *, from_checkpoint_before_s: float | None = None) -> Iterator[Entry]:
        """Oldest first: all of them, or from the last checkpoint before a time. Reads a page at a time."""
        with _translated_errors():
            first, last = self._db.execute(
                "SELECT (SELECT min(seq) FROM entries), (SELECT max(seq) FROM entries)"
            ).fetchone()
            if first is None:
                return
            checkpoint = "SELECT max(seq) FROM entries WHERE kind = 'checkpoint' AND at_s < ?"
            first = self._db.execute(checkpoint, (from_checkpoint_before_s,)).fetchone()[0] or first
            for start in range(first, last + 1, PAGE_OF_ENTRIES):
                yield from self._page(start, min(start + PAGE_OF_ENTRIES, last + 1))

    def _page(self, start: int, stop: int) -> Iterator[Entry]:
        query = "SELECT seq, crc, at_s, kind, name, body FROM entries WHERE seq >= ? AND seq < ? ORDER BY seq"
        rows = self._db.execute(query, (start, stop)).fetchall()
        for seq, crc, *fields in rows:
            entry = Entry(*fields)
            if not isinstance(entry.at_s, float) or crc != _checksum(entry):
                raise JournalError(f"entry {seq} does not match its checksum", is_damage=True)
            yield entry
        if len(rows) != stop - start:
            raise JournalError(f"entries are missing between {start} and {stop - 1}", is_damage=True)

    def latest(self, name: str) -> Entry | None:
        with _translated_errors():
            query = "SELECT at_s, kind, name, body FROM entries WHERE name = ? ORDER BY seq DESC LIMIT 1"
            row = self._db.execute(query, (name,)).fetchone()
        return Entry(*row) if row else None

    def close(self) -> None:
        self._db.close()
