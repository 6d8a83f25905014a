"""What is wrong with a site, each problem with its object and its cure."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Literal

from pydantic import BaseModel, ConfigDict

from gridmend.files.errors import InputError
from gridmend.files.text import CODE_PAGE, printable

Severity = Literal["error", "warning", "note"]
SHOWN_IN_A_REFUSAL = 25

log = logging.getLogger(__name__)


class Problem(BaseModel):
    model_config = ConfigDict(frozen=True, use_attribute_docstrings=True)

    severity: Severity
    """`error`: the site cannot be used. `warning`: it can, but plans may be poor or wrong. `note`: worth knowing."""
    code: str
    """A stable name for the kind of problem."""
    object: str
    """The element, bus, key or place in a file that it concerns."""
    text: str
    cure: str = ""

    def __str__(self) -> str:
        return printable(f"{self.object}: {self.text} {self.cure}".rstrip())


def error(code: str, subject: str, text: str, cure: str = "") -> Problem:
    return Problem(severity="error", code=code, object=subject, text=text, cure=cure)


def warning(code: str, subject: str, text: str, cure: str = "") -> Problem:
    return Problem(severity="warning", code=code, object=subject, text=text, cure=cure)


def note(code: str, subject: str, text: str, cure: str = "") -> Problem:
    return Problem(severity="note", code=code, object=subject, text=text, cure=cure)


def code_page_warning(place: str) -> Problem:
    text = f"the file is not Unicode, so letters outside ASCII were read as {CODE_PAGE}."
    return warning("code-page", place, text, "If a name comes out wrong, save the file as UTF-8.")


def log_warnings(problems: Iterable[Problem]) -> None:
    """So that every command says what was doubtful in its input, and not only `check`."""
    for problem in problems:
        if problem.severity == "warning":
            log.warning("warning: %s", problem)


@contextmanager
def warnings_unlogged() -> Iterator[None]:
    """For a caller that reports them itself."""
    was_disabled, log.disabled = log.disabled, True
    try:
        yield
    finally:
        log.disabled = was_disabled


class Refusal(InputError):
    """Input that cannot be used, with every reason that was found."""

    def __init__(self, problems: Iterable[Problem]) -> None:
        self.problems = tuple(problems)
        super().__init__(self.problems)  # so that it survives pickling

    def __str__(self) -> str:
        errors = [str(problem) for problem in self.problems if problem.severity == "error"]
        if len(errors) == 1:
            return errors[0]
        lines = [f"{len(errors)} problems:", *errors[:SHOWN_IN_A_REFUSAL]]
        if len(errors) > SHOWN_IN_A_REFUSAL:
            lines.append(f"and {len(errors) - SHOWN_IN_A_REFUSAL} more, which `gridmend check` lists.")
        return "\n  ".join(lines)
