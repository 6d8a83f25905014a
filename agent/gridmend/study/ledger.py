"""Keeps a study's finished cases on disk, one JSON object a line, so that it can resume."""

import logging
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from pydantic import ValidationError

from gridmend.study.job import Job
from gridmend.study.results import Case

FORMAT = 1

log = logging.getLogger(__name__)


def default_state_dir() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "gridmend"  # noqa: PTH111


class Ledger:
    """Its file is named for the job, so results for another model or load level are never taken up."""

    def __init__(self, state_dir: Path, job: Job) -> None:
        self.path = state_dir / f"study-{FORMAT}-{job.fingerprint}.jsonl"
        self._is_writable = True

    def cases(self) -> Iterator[Case]:
        """A line that a crash has torn is passed over, and its case is planned again."""
        with suppress(OSError), self.path.open("rb") as lines:
            for line in lines:
                with suppress(ValidationError):
                    yield Case.model_validate_json(line)

    def add(self, case: Case) -> None:
        if not self._is_writable:
            return
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with self.path.open("ab") as file:
                file.write(b"\n" + case.model_dump_json().encode())  # the break comes first, to end a torn line
        except OSError as error:
            self._is_writable = False
            log.warning("warning: %s cannot be written (%s), so this study cannot resume.", self.path, error.strerror)

    def discard(self) -> None:
        with suppress(OSError):
            self.path.unlink()
