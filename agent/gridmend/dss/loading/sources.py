"""Finds and reads the files of a model."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from gridmend.dss.loading.syntax import LineError, Word, is_blank
from gridmend.files.errors import InputError
from gridmend.files.problems import Problem, Severity, code_page_warning
from gridmend.files.text import decode, find_file, plain_punctuation, read_bytes

_ARRAY_FILE = re.compile(r"\s*(file|sngfile|dblfile)\s*=", re.IGNORECASE)


class Place(NamedTuple):
    file: Path
    line: int  # 0 for the file as a whole

    def __str__(self) -> str:
        return f"{self.file}, line {self.line}" if self.line else str(self.file)

    def problem(self, severity: Severity, code: str, text: str, cure: str = "") -> Problem:
        return Problem(severity=severity, code=code, object=str(self), text=text, cure=cure)


@dataclass
class Sources:
    folder: Path  # where relative names start
    problems: list[Problem]
    data: dict[str, bytes] = field(default_factory=dict)  # copies of coordinate and curve files, under plain names

    def find(self, *spellings: str, suffix: str = "") -> Path:
        """The first of the spellings that names a file. The engine tries `suffix` on a name that has none."""
        errors = []
        for written in [name + end for name in spellings for end in ("", suffix)]:
            try:
                found = find_file(self.folder, written)
            except InputError as error:
                errors.append(str(error))
                continue
            if found.is_file():
                return found
            errors.append(f"{written} is not a file.")
        raise LineError(errors[0])

    def lines(self, file: Path) -> Iterator[tuple[Place, str]]:
        """The lines of a script that are outside block comments."""
        text, guessed = decode(read_bytes(file), file)
        comment_from = None
        for number, line in enumerate(text.split("\n"), 1):
            place, line = Place(file, number), plain_punctuation(line).strip()
            if comment_from or line.startswith("/*"):
                comment_from = None if "*/" in line else comment_from or place
                if not is_blank(line.partition("*/")[2]):
                    self._warn(place, "ignored-text", "OpenDSS ignores what follows */.", "Move it to the next line.")
            elif not is_blank(line):
                if guessed and not re.split("!|//", line)[0].isascii():
                    guessed = False
                    self.problems.append(code_page_warning(str(place)))
                yield place, line
        if comment_from:
            self._warn(comment_from, "ignored-text", "this comment hides the rest of the file.", "Close it with */.")

    def _warn(self, place: Place, code: str, text: str, cure: str) -> None:
        self.problems.append(place.problem("warning", code, text, cure))

    def copy(self, file: Path, *, binary: bool = False) -> str:
        """Takes a copy of a data file, and gives the name under which the engine finds it."""
        content = read_bytes(file)
        if not binary:
            lines = decode(content, file).text.split("\n")
            content = "".join(f"{line}\n" for line in lines if line.strip()).encode()
        return self.keep(content)

    def keep(self, content: bytes) -> str:
        name = f"data-{len(self.data) + 1}"
        self.data[name] = content
        return name

    def with_copy(self, word: Word) -> Word:
        """A word such as `csvfile=NAME` or `sngfile=NAME`, pointing to a copy of its file."""
        return word.holding(self.copy(self.find(word.value), binary=word.name in ("sngfile", "dblfile")))


def names_a_file(word: Word) -> bool:
    """Whether it is an array of the form `(file=NAME ...)`."""
    return bool(word.quote and _ARRAY_FILE.match(word.value))
