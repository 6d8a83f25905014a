"""Keeps the controller's history in the journal, and rebuilds the controller from it."""

import math
from pathlib import Path

import structlog

from gridmend.control.controller import Controller
from gridmend.control.events import Started
from gridmend.grid.errors import InputError
from gridmend.grid.network import Network
from gridmend.service.entries import Entry
from gridmend.service.journal import FILE_NAME, Journal, JournalError

CHECKPOINT_EVERY = 5_000  # entries; it bounds the time that a restart takes
RETRY_S = 2.0

log = structlog.get_logger()


class Recorder:
    """Never raises for a failing disk. `trouble` says what is wrong, and while it does nothing is recorded."""

    def __init__(self, state_dir: Path, max_bytes: int) -> None:
        self.trouble: str | None = None
        self.previous_run_id: str | None = None
        self._state_dir, self._max_bytes = state_dir, max_bytes
        self._journal: Journal | None = None
        self._pending: list[Entry] = []
        self._entries_since_checkpoint = self._bytes_since_checkpoint = 0
        self._retry_at_s = 0.0

    def recover(self, network: Network) -> Controller:
        """The controller as the last process left it, or a new one if the journal cannot tell."""
        try:
            self._journal = Journal(self._state_dir)
            return self._play(self._journal, network)
        except JournalError as error:
            self._fail(error, for_good=True)
            return Controller(network)

    def _play(self, journal: Journal, network: Network) -> Controller:
        controller = Controller(network)
        try:
            for entry in journal.entries(from_checkpoint_before_s=math.inf):
                self._count(entry)
                if entry.kind == "checkpoint":
                    controller = Controller(network, entry.body)
                elif entry.kind == "input":
                    controller.handle(entry.event(), entry.at_s)
            if (start := journal.latest("started")) and isinstance(event := start.event(), Started):
                self.previous_run_id = event.run_id
        except (InputError, ValueError, LookupError) as error:
            raise JournalError(f"it does not fit this site: {error}", is_damage=True) from error
        return controller

    def note(self, entry: Entry) -> None:
        if not self.trouble:
            self._pending.append(entry)
            self._count(entry)

    def _count(self, entry: Entry) -> None:
        self._entries_since_checkpoint += 1
        self._bytes_since_checkpoint += len(entry.body)

    def commit(self) -> bool:
        """Whether all that was noted is now on the disk."""
        pending, self._pending = self._pending, []
        if pending and self._journal:
            try:
                self._journal.append(pending)
            except JournalError as error:
                self._fail(error, for_good=error.is_damage)
        return not self.trouble

    def maintain(self, controller: Controller, now_s: float) -> None:
        """Write a checkpoint if one is due. After a failure, one that succeeds ends the trouble."""
        if self.trouble:
            if abs(now_s - self._retry_at_s) >= RETRY_S:
                self._retry_at_s = now_s
                self.checkpoint(controller, now_s)
        elif self._entries_since_checkpoint >= CHECKPOINT_EVERY or self._bytes_since_checkpoint >= self._max_bytes / 16:
            self.checkpoint(controller, now_s)

    def checkpoint(self, controller: Controller, now_s: float) -> None:
        self.commit()
        if not self._journal:
            return
        name = "resume" if self.trouble else "periodic"
        try:
            self._journal.append([Entry(now_s, "checkpoint", name, controller.checkpoint())])
            self._journal.trim(self._max_bytes * 3 // 4)  # the rest is room for what comes before the next one
        except JournalError as error:
            self._fail(error, for_good=error.is_damage)
        else:
            self.trouble = None
            self._entries_since_checkpoint = self._bytes_since_checkpoint = 0

    def _fail(self, error: JournalError, *, for_good: bool) -> None:
        if error.is_damage:
            problem = f"is damaged ({error}). Move it aside, check the field's faults and locks, and restart the agent"
        else:
            problem = f"cannot be written ({error}). Free the disk{' and restart the agent' if for_good else ''}"
        trouble = f"the journal {self._state_dir / FILE_NAME} {problem}"
        if trouble != self.trouble:
            log.error("journal_failed", cause=trouble)
        self.trouble = trouble
        if for_good:
            self.close()

    def close(self) -> None:
        if self._journal:
            self._journal.close()
            self._journal = None
