"""What is wrong with a site, each problem with its object and its cure."""

from collections.abc import Iterable
from typing import Literal

from gridmend.grid.errors import InputError
from gridmend.grid.plan import Record
from gridmend.grid.text import printable

Severity = Literal["error", "warning", "note"]
SHOWN_IN_A_REFUSAL = 25


class Problem(Record):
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
