"""Lets work that can wait give way to a plan that cannot."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_IS_WANTED_ELSEWHERE: ContextVar[Callable[[], bool] | None] = ContextVar("is_wanted_elsewhere", default=None)


class GaveWayError(Exception):
    """The work was dropped. The planner is fit for the next."""


@contextmanager
def giving_way(is_wanted_elsewhere: Callable[[], bool]) -> Iterator[None]:
    token = _IS_WANTED_ELSEWHERE.set(is_wanted_elsewhere)
    try:
        yield
    finally:
        _IS_WANTED_ELSEWHERE.reset(token)


def wanted_elsewhere() -> Callable[[], bool] | None:
    """The test of whether to stop, if the work in hand can wait."""
    return _IS_WANTED_ELSEWHERE.get()


def give_way() -> None:
    if (is_wanted_elsewhere := wanted_elsewhere()) and is_wanted_elsewhere():
        raise GaveWayError
