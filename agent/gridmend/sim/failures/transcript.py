"""What a seed leaves behind: its transcript, if one is asked for, and its failure."""

from collections.abc import Callable, Collection

from gridmend.sim.agenda import Agenda
from gridmend.sim.equipment import DAY_S

START_S = 20_834 * DAY_S  # a midnight


class RuleBrokenError(Exception):
    """The agent did what it must not, or did not do what it must. The kind is stable."""

    def __init__(self, kind: str, text: str) -> None:
        super().__init__(text)
        self.kind = kind


class Transcript:
    def __init__(self, agenda: Agenda, is_wanted: bool, ignored: Collection[str] = ()) -> None:
        self._agenda, self.is_wanted, self._ignored = agenda, is_wanted, ignored
        self.lines: list[str] = []

    def fail(self, kind: str, text: str) -> None:
        """End the seed, unless this kind of failure is being ignored."""
        self.note(f"FAILURE {kind}: {text}")
        if not any(kind.startswith(prefix) for prefix in self._ignored):
            raise RuleBrokenError(kind, text)

    def note(self, text: str | Callable[[], str]) -> None:
        """Give a function for a text that is costly to make."""
        if self.is_wanted:
            day, rest_s = divmod(self._agenda.now_s - START_S, DAY_S)
            time = f"d{day:.0f} {rest_s // 3600:02.0f}:{rest_s % 3600 // 60:02.0f}:{rest_s % 60:06.3f}"
            self.lines.append(f"{time}  {text if isinstance(text, str) else text()}")
