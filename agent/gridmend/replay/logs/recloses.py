"""Tells a trip that a recloser cleared from one that locked out, in a table that has only the word `trip`."""

from collections import deque
from collections.abc import Iterable, Iterator
from typing import Generic, Literal, NamedTuple, TypeVar

from gridmend.control.trips.locating import RECLOSING_S

Row = TypeVar("Row")
Part = Literal["trip", "lockout", "close", ""]  # that a row plays in a reclose sequence


class Timed(NamedTuple, Generic[Row]):
    at_s: float
    device: str
    part: Part
    row: Row


def with_recloses(rows: Iterable[Timed[Row]]) -> Iterator[tuple[Row, bool]]:
    """Each row, and whether it is a trip that its device's close or lockout soon follows. Any other trip is final."""
    held: deque[tuple[int, Timed[Row]]] = deque()
    undecided: dict[str, list[int]] = {}
    followed: set[int] = set()

    def is_undecided(number: int, timed: Timed[Row]) -> bool:
        return number in undecided.get(timed.device, ())

    def release() -> tuple[Row, bool]:
        number, timed = held.popleft()
        if is_undecided(number, timed):
            undecided[timed.device].remove(number)
        is_followed = number in followed
        followed.discard(number)
        return timed.row, is_followed

    for number, timed in enumerate(rows):
        while held and (not is_undecided(*held[0]) or timed.at_s - held[0][1].at_s > RECLOSING_S):
            yield release()
        if timed.part == "trip":
            undecided.setdefault(timed.device, []).append(number)
        elif timed.part:
            followed.update(undecided.pop(timed.device, ()))
        held.append((number, timed))
    while held:
        yield release()
