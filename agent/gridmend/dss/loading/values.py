"""Refuses the values that OpenDSS would misread without a word, and those that would run code or write files."""

import re
from itertools import pairwise

from gridmend.dss.loading import vocabulary
from gridmend.dss.loading.syntax import LineError, Word
from gridmend.dss.loading.vocabulary import Kind

_LENGTH_UNITS = {unit[:2]: unit for unit in ("none", "mi", "kft", "km", "m", "ft", "in", "cm", "mm")} | {"me": "m"}
_UNIT_PROPERTIES = frozenset({"units", "runits", "gmrunits", "radunits"})
_NOT_FINITE = re.compile(r"(?<![\w.])(nan|inf|infinity)(?![\w.])", re.IGNORECASE)
_NOT_POSITIVE = re.compile(r"-[\d.]+|[0.]+")
_BUS = re.compile(r"[^.]+(\.\d*)*\s*")


def require_whole_line(words: list[Word]) -> list[Word]:
    """The words that have values. The engine stops at the first that has none."""
    for word, following in pairwise(words):
        if not word.value and following.value:
            what = f"the empty {word.name}" if word.name else "a stray comma"
            raise LineError(f"OpenDSS would ignore {str(following)!r} and all else after {what}.", "Remove it.")
        if word.gap == "," and word.name and not following.name and _is_split_number(word, following):
            raise LineError(
                f"{word},{following} would be read as {word} and a value for the next property.",
                "Write numbers with a decimal point and no thousands separator, and name each property.",
            )
    return [word for word in words if word.value]


def _is_split_number(word: Word, following: Word) -> bool:
    is_whole = not word.quote and word.value.lstrip("+-").isdigit()
    return is_whole and not word.name.startswith("bus") and following.value[:1].isdigit() and not following.quote


def require_no_stray_word(words: list[Word], labelled: list[Word]) -> None:
    """A word without a name that lands on a property which the line also names is half of a name or of a number."""
    for index, word in enumerate(words):
        if not word.name and index:
            name = labelled[index].name
            is_per_winding = any(other.name in ("wdg", "cond") for other in labelled)
            if sum(other.name == name for other in labelled) > 1 and not is_per_winding:
                raise LineError(
                    f"{word.value!r}, after {words[index - 1]}, would be read as {name}, which the line also sets.",
                    "Put quotes round a name with spaces, and write numbers without spaces.",
                )


def require_terminal(element: str, word: Word) -> None:
    """The engine reads the terminal by position, whatever its name, and takes the last one used if it is wrong."""
    if word.name.startswith("c"):
        raise LineError(f"OpenDSS would read {word} as the terminal.", "Give the terminal first.")
    if element.startswith("line.") and word.value.isdigit() and int(word.value) > 2:
        raise LineError(f"{element} has no terminal {word.value}.", "Write 1 or 2.")


def is_harmless(kind: Kind, word: Word) -> bool:
    """Whether the property can be set without the engine writing a file."""
    if word.name == "action" and kind.name in vocabulary.CLASSES_WHOSE_ACTION_WRITES:
        return word.value[0] in ("nN" if kind.name == "loadshape" else "aA" if kind.name == "energymeter" else "")
    return word.name not in vocabulary.WRITING_PROPERTIES


def vetted(kind: Kind, word: Word) -> Word:
    name, value, holds = word.name, word.value, kind.types[word.name]
    if holds.startswith(("Double", "Complex")):
        if _NOT_FINITE.search(value) and "=" not in value:
            raise LineError(f"{name}={value[:40]} is not a finite number.", "Give its real value.")
        if name in ("kv", "basekv") and kind.name != "reactor" and _NOT_POSITIVE.fullmatch(value):
            raise LineError(f"{word} is no voltage rating.", "Give its real value.")
    elif holds in ("Bus", "BusOnStructArray", "BusesOnStructArray"):
        buses = re.split(r"[\s,]+", value.strip()) if name == "buses" else [value]
        if not all(_BUS.fullmatch(bus.strip("\"'")) for bus in buses if bus):
            raise LineError(f"{word} does not name a bus and its nodes.", "Write nodes as numbers: bus.1.2.3.")
    elif holds in ("Boolean", "Enabled"):
        if value[0] not in "yYtTnNfF0" and value.lower() != "off":
            raise LineError(f"OpenDSS would read {word} as no.", "Write yes or no.")
    elif name == "action" and kind.name == "fuse":  # it means the same, but the engine writes past an array for it
        return Word("state", " ".join([value] * 3), "[")
    elif name in _UNIT_PROPERTIES:
        return word.holding(_length_unit(word))
    elif name in vocabulary.LIBRARY_PROPERTIES and value.lower() != "none":
        raise LineError(f"{name} loads a native library, which a model may not do.", "Use a built-in model.")
    return word


def _length_unit(word: Word) -> str:
    """EPRI's OpenDSS goes by two letters, so it knows `meters` and `inch`. This engine would take them for no unit."""
    if (unit := _LENGTH_UNITS.get(word.value[:2].lower())) is None:
        units = ", ".join(dict.fromkeys(_LENGTH_UNITS.values()))
        raise LineError(f"OpenDSS would read {word} as no unit at all.", f"Write one of {units}.")
    return unit
