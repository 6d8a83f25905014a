"""Keeps the controller's history in the journal, and rebuilds the controller from it."""

import math
import time
from collections.abc import Sequence
from pathlib import Path

import structlog

from gridmend.control.controller import Controller
from gridmend.control.effects import Effect
from gridmend.control.events import Claimed, Event, Received, Tick
from gridmend.files.errors import InputError
from gridmend.grid.network import Network
from gridmend.messages.inbound import FieldMessage
from gridmend.service.entries import Entry
from gridmend.service.journal import FILE_NAME, Journal, JournalError
from gridmend.service.recovery import played_back, recalled

CHECKPOINT_EVERY = 5_000  # entries; it bounds the time that a restart takes
RETRY_S = 2.0
ROUTINE_WAIT_S = 1.0  # routine entries share a write, which spares a flash disk

log = structlog.get_logger()


def led_to_nothing(event: Event, effects: Sequence[Effect]) -> bool:
    """Whether it is routine: a report or a timer with no effect."""
    is_report = isinstance(event, Received) and isinstance(event.message, FieldMessage)
    return not effects and (is_report or isinstance(event, Tick))


class Recorder:
    """Never raises for a failing disk. `trouble` says what is wrong, and while it does nothing is recorded."""

    def __init__(self, state_dir: Path, max_bytes: int) -> None:
        self.trouble: str | None = None
        self.claimed_by: str | None = None  # the last process on this journal that commanded
        self._state_dir, self._max_bytes = state_dir, max_bytes
        self._journal: Journal | None = None
        self._pending: list[Entry] = []
        self._entries_since_checkpoint = self._bytes_since_checkpoint = 0
        self._is_pressing = False
        self._is_uneventful = False  # only routine entries have come since the last checkpoint
        self._written_s = 0.0
        self._is_recalled = False  # what follows cannot be played on from the entries before it

    def recover(self, network: Network) -> Controller:
        """The controller as the last process left it, or a new one if the journal cannot tell."""
        try:
            self._journal = Journal(self._state_dir)
            controller = self._play(self._journal, network)
            if self._is_recalled:
                self.checkpoint(controller, time.time())
            return controller
        except JournalError as error:
            self._fail(error, for_good=True)
            return Controller(network)

    def _play(self, journal: Journal, network: Network) -> Controller:
        try:
            entries = list(journal.entries(from_checkpoint_before_s=math.inf))
            for entry in entries:
                self._count(entry)
            controller = played_back(network, entries)
            if controller is None:
                log.warning("journal_recalled", cause="it was written by another version, or for another model")
                controller, self._is_recalled = recalled(network, entries), True
            if (claim := journal.latest("claimed")) and isinstance(event := claim.event(), Claimed):
                self.claimed_by = event.instance
        except (InputError, ValueError, LookupError) as error:
            raise JournalError(f"it does not fit this site: {error}", is_damage=True) from error
        return controller

    def adopt(self, controller: Controller, now_s: float) -> None:
        """Go on from another agent's state."""
        self._is_recalled, self._is_uneventful = True, False
        self.checkpoint(controller, now_s)

    def note(self, entry: Entry, *, is_routine: bool = False) -> None:
        """A routine entry is a report that led to nothing. A later checkpoint may take its place."""
        if not is_routine:
            self._is_pressing, self._is_uneventful = True, False
        if not self.trouble:
            self._pending.append(entry)
            self._count(entry)

    def _count(self, entry: Entry) -> None:
        self._entries_since_checkpoint += 1
        self._bytes_since_checkpoint += len(entry.body)

    def commit(self) -> bool:
        """Whether all that was noted, routine entries apart, is now on the disk."""
        if self._is_pressing:
            self._write()
        return not self.trouble

    def _write(self) -> None:
        pending, self._pending, self._is_pressing = self._pending, [], False
        if pending and self._journal:
            try:
                self._journal.append(pending)
            except JournalError as error:
                self._fail(error, for_good=error.is_damage)

    def maintain(self, controller: Controller, now_s: float) -> None:
        """Write what has fallen due. After a failure, a checkpoint that succeeds ends the trouble."""
        idle_s = abs(now_s - self._written_s)
        is_due = (
            self._entries_since_checkpoint >= CHECKPOINT_EVERY or self._bytes_since_checkpoint >= self._max_bytes / 16
        )
        if idle_s >= RETRY_S if self.trouble else is_due:
            self.checkpoint(controller, now_s)
        elif self._pending and idle_s >= ROUTINE_WAIT_S:
            self._written_s = now_s
            self._write()

    def checkpoint(self, controller: Controller, now_s: float) -> None:
        """Uneventful stretches take no room, so weeks of routine reports do not push out an incident."""
        self._written_s = now_s
        if self._is_uneventful:
            self._pending.clear()
        self._write()
        if not self._journal:
            return
        name = "resume" if self.trouble or self._is_uneventful or self._is_recalled else "periodic"
        try:
            entry = Entry(now_s, "checkpoint", name, controller.checkpoint())
            self._journal.append([entry], replace_last_checkpoint=self._is_uneventful)
            self._journal.trim(self._max_bytes * 3 // 4)  # the rest is room for what comes before the next one
        except JournalError as error:
            self._fail(error, for_good=error.is_damage)
        else:
            self.trouble, self._is_uneventful, self._is_recalled = None, True, False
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
