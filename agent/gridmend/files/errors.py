"""Errors that a user can cure."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(Exception):
    """Bad input. The message names the cause, and is shown without a traceback."""


def suggestion(wrong: str, known: Iterable[str]) -> str:
    """A sentence to append that names the nearest valid name, or nothing if none is near."""
    nearest = get_close_matches(wrong, sorted(known), n=1)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""
