"""`gridmend journal`."""

from contextlib import closing
from datetime import datetime
from pathlib import Path
from typing import Annotated

from gridmend.cli.broker_options import option
from gridmend.files.errors import InputError
from gridmend.service.journal import FILE_NAME, Journal, JournalError


def journal(
    state_dir: Annotated[Path, option("--state-dir", "The agent's state directory. The agent may be running.", "DIR")],
    since: Annotated[
        str | None, option("--since", "Begin at the last checkpoint before this time (ISO 8601).", "TIME")
    ] = None,
) -> None:
    """Print the agent's journal, for `gridmend replay`."""
    since_s = _epoch_s(since) if since else None
    if not (state_dir / FILE_NAME).is_file():
        raise InputError(f"{state_dir} holds no {FILE_NAME}. Name the folder that `gridmend run` has as --state-dir.")
    try:
        with closing(Journal(state_dir, read_only=True)) as stored:
            for entry in stored.entries(from_checkpoint_before_s=since_s):
                print(entry.to_line())
    except JournalError as error:
        raise InputError(f"{state_dir / FILE_NAME} cannot be read to its end: {error}.") from error


def _epoch_s(text: str) -> float:
    """A time without a zone is local."""
    try:
        return datetime.fromisoformat(text.strip()).timestamp()
    except (ValueError, OverflowError):
        raise InputError(f"--since must be a time such as 2026-03-01T12:00:00Z, not {text!r}.") from None
