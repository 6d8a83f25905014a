"""Splits the lines of an OpenDSS script into words, as the engine's own parser does."""

import re
from collections.abc import Iterable
from typing import NamedTuple

_CLOSERS = {"(": ")", "[": "]", "{": "}", '"': '"', "'": "'"}
_TOKEN = r"""\([^)]*\)? | \[[^\]]*\]? | \{[^}]*\}? | "[^"]*"? | '[^']*'? | (?:[^\s,=!/]+ | /(?!/))*+"""
_WORD = re.compile(rf"(?!!|//|$) ({_TOKEN}) (?: \s*(=)\s* ({_TOKEN}) )? (\s*,?\s*)", re.VERBOSE)
_COMMENT = re.compile(r"!|//")


class LineError(Exception):
    """A line that cannot be used. Whoever catches it knows the file and the line."""

    def __init__(self, text: str, cure: str = "") -> None:
        super().__init__(text, cure)
        self.text, self.cure = text, cure


class Word(NamedTuple):
    name: str  # in lower case; empty for a value given by position
    value: str
    quote: str = ""  # the character that opened the value, if one did
    gap: str = " "  # what separates it from the next word

    def __str__(self) -> str:
        value = f"{self.quote}{self.value}{_CLOSERS[self.quote]}" if self.quote else self.value
        return f"{self.name}={value}" if self.name else value

    def holding(self, value: str) -> "Word":
        """The same word with another value, quoted so that the engine reads all of it and no more."""
        if re.fullmatch(r"[\w.+%*-]+", value):
            return self._replace(value=value, quote="")
        for quote in "\"'[({":
            if _CLOSERS[quote] not in value:
                return self._replace(value=value, quote=quote)
        raise LineError(f"{value!r} holds every kind of quote, so OpenDSS cannot read it.")


def bare(value: str) -> Word:
    """A value given by position."""
    return Word("", "").holding(value)


def split(line: str) -> list[Word]:
    """The words up to the end of the line or a comment."""
    words, position, line = [], 0, line.strip()
    while match := _WORD.match(line, position):
        name, equals, value, gap = match.groups("")
        if not equals:
            name, value = "", name
        elif name[:1] in _CLOSERS:
            name = _unquoted(name)
        quote = value[0] if value[:1] in _CLOSERS else ""
        words.append(Word(name.lower(), _unquoted(value) if quote else value, quote, gap))
        position = match.end()
    if line.startswith("=", position) or any(word.gap == "" and not word.quote for word in words[:-1]):
        raise LineError("a value is missing after '='.", "Give each property a value, or leave it out.")
    return words


def _unquoted(token: str) -> str:
    if len(token) > 1 and token.endswith(_CLOSERS[token[0]]):
        return token[1:-1]
    # The engine lets the end of the line close a bracket, which is harmless unless it swallows something.
    inside = _COMMENT.split(token[1:])[0].rstrip()
    if "=" in inside.removeprefix("file="):
        raise LineError(
            f"the {token[0]} before {inside[:20]!r} is never closed, so it swallows the properties after it.",
            f"Add the missing {_CLOSERS[token[0]]}.",
        )
    return inside


def join(words: Iterable[Word | str]) -> str:
    return " ".join(map(str, words))


def is_blank(text: str) -> bool:
    """Whether there is nothing but space and a comment."""
    return not _COMMENT.split(text, maxsplit=1)[0].strip()
