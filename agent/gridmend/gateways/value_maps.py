"""What a gateway's values mean."""

import math
import re
from collections.abc import Iterable, Mapping

from gridmend.grid.gateway import Raw, ValueMap

_OFF, _ON = (0, False), (1, True)
_DECIMAL = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?")

PRESETS: Mapping[str, ValueMap] = {
    "single-point": ValueMap(open=_OFF, closed=_ON, no=_OFF, yes=_ON),
    "single-point-inverted": ValueMap(open=_ON, closed=_OFF, no=_ON, yes=_OFF),
    "double-point": ValueMap(moving=(0,), open=(1,), closed=(2,), no=(1,), yes=(2,)),
    "single-command": ValueMap(open=(0,), close=(1,), stop=(0,), start=(1,)),
    "boolean-command": ValueMap(open=(False,), close=(True,), stop=(False,), start=(True,)),
    "double-command": ValueMap(open=(1,), close=(2,), stop=(1,), start=(2,)),
    "dnp3-trip-close": ValueMap(open=(0x81,), close=(0x41,)),
}


def number(raw: Raw) -> float | None:
    """The finite number that a value spells, if any. True and false are not numbers."""
    if isinstance(raw, bool) or (isinstance(raw, str) and not _DECIMAL.fullmatch(raw.strip().lower())):
        return None
    try:
        value = float(raw)
    except OverflowError:
        return None
    return value if math.isfinite(value) else None


def spelling(raw: Raw) -> float | str:
    """Equal for `1`, `1.0` and `"1"`, and for `true` and `"TRUE"`. Python's own equality would also take true for 1."""
    value = number(raw)
    return str(raw).strip().casefold() if value is None else value


def meanings_of(value_map: ValueMap, wanted: Iterable[str]) -> dict[str, tuple[Raw, ...]]:
    """The part of a map that one signal uses."""
    return {meaning: raws for meaning in wanted if (raws := getattr(value_map, meaning))}


def clash(meanings: Mapping[str, tuple[Raw, ...]]) -> str | None:
    """Says so if one value has two meanings."""
    seen: dict[float | str, str] = {}
    for meaning, raws in meanings.items():
        for raw in raws:
            if (other := seen.setdefault(spelling(raw), meaning)) != meaning:
                return f"{raw!r} means both {other} and {meaning}"
    return None
