"""What the readers of all formats produce."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from gridmend.files.errors import InputError
from gridmend.grid.gateway import Raw

LISTED_SKIPS = 20

Progress = Callable[[str], None]  # is told how far the work has come, far more often than is worth showing


class Line(NamedTuple):
    number: int
    text: str


class Record(NamedTuple):
    """An MQTT message as a log holds it. It may still be malformed, or about another site."""

    line: int
    topic: str
    payload: bytes
    retained: bool = False
    received_s: float | None = None


class PointRow(NamedTuple):
    """A value of one of the gateway's points, as a table holds it."""

    line: int
    at_s: float
    point: str
    raw: Raw | None  # None for bad quality


@dataclass
class Skips:
    """The lines of a log that could not be used: all are counted, and the first few are kept."""

    count: int = 0
    first: list[str] = field(default_factory=list)

    def add(self, line: int, cause: str) -> None:
        self.count += 1
        if len(self.first) < LISTED_SKIPS:
            self.first.append(f"line {line}: {cause}")


def unreadable(path: Path, line: int, cause: object) -> InputError:
    return InputError(f"{path}, line {line}: {str(cause).rstrip('.')}.")
