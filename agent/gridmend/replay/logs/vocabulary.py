"""Turns the words of one row of a sequence of events into a message."""

import re
from collections.abc import Mapping
from functools import lru_cache

from gridmend.files.errors import suggestion
from gridmend.files.spelling import Spelling
from gridmend.messages.inbound import FieldMessage
from gridmend.messages.wire import INBOUND

Fields = dict[str, object]


class UnknownWords(Exception):
    """A row that says something of no use here. Historians record much that is not about restoration."""


def _each(*meanings: tuple[str, str, Fields]) -> dict[str, tuple[str, Fields]]:
    return {word: (kind, fields) for words, kind, fields in meanings for word in words.split()}


# Words that are a whole message. `1` and `0` are not among them: 1 is closed on one point and open on another.
EVENTS = _each(
    ("open opened", "switch-status", {"state": "open"}),
    ("close closed", "switch-status", {"state": "closed"}),
    ("unknown invalid indeterminate intermediate in-transit", "switch-status", {"state": "unknown"}),
    ("local", "switch-status", {"remote": False}),
    ("remote", "switch-status", {"remote": True}),
    ("tagged tag-on", "switch-status", {"tagged": True}),
    ("untagged tag-off", "switch-status", {"tagged": False}),
    ("trip tripped lockout lock-out locked-out", "switch-trip", {}),
    ("reclosing cycling", "switch-trip", {"lockout": False}),
    ("underfrequency under-frequency", "switch-trip", {"cause": "underfrequency"}),
    ("load-shed", "switch-trip", {"cause": "load-shed"}),
    ("loss-of-source", "switch-trip", {"cause": "loss-of-source"}),
    ("fault faulted located fault-located", "fault-location", {"state": "located"}),
    ("cleared repaired fault-cleared", "fault-location", {"state": "cleared"}),
    ("seen fault-seen", "fault-indicator", {"seen": True}),
    ("not-seen no-fault-seen", "fault-indicator", {"seen": False}),
    ("available", "der-status", {"available": True}),
    ("unavailable", "der-status", {"available": False}),
    ("running started", "der-status", {"running": True}),
    ("stopped", "der-status", {"running": False}),
)
KINDS = {kind: kind for kind, model in INBOUND.items() if issubclass(model, FieldMessage) and kind != "ack"} | {
    "status": "switch-status",
    "position": "switch-status",
    "location": "fault-location",
    "indicator": "fault-indicator",
    "tap": "tap-status",
    "kw": "measurement",
}
# The field that a row's value fills, if the value is not one of the words above.
VALUE_FIELDS = {
    "switch-trip": "lockout",
    "fault-location": "state",
    "switch-status": "state",
    "fault-indicator": "seen",
    "tap-status": "tap",
    "der-status": "available",
    "measurement": "p_kw",
}
NUMBER_FIELDS = ("p_kw", "q_kvar", "p_max_kw", "energy_kwh", "tap", "group")
FLAG_FIELDS = ("lockout", "remote", "tagged", "seen", "available", "running")
FIELDS = (*NUMBER_FIELDS, *FLAG_FIELDS, "state", "cause")
FLAGS = dict.fromkeys(["true", "yes", "y", "1", "on", "wahr", "vrai"], True) | dict.fromkeys(
    ["false", "no", "n", "0", "off", "falsch", "faux"], False
)
SET_OR_RESET = (
    FLAGS | dict.fromkeys(["alarm", "set", "active"], True) | dict.fromkeys(["normal", "reset", "inactive"], False)
)
TRIPS = ("trip", "tripped")  # these do not say whether it has locked out
NOTHING = frozenset({"", "-", "n/a", "na", "#n/a", "null", "none", "nan"})
_GOOD_QUALITY = re.compile(r"ok|valid|normal|192|true|good(-?\(192\)|-?\(?non-specific\)?)?")


@lru_cache(maxsize=1024)
def word(written: str) -> str:
    return re.sub(r"[\s_-]+", "-", written.strip(" .").lower())


def is_good(row: Mapping[str, str]) -> bool:
    return bool(_GOOD_QUALITY.fullmatch(word(row.get("quality", "good"))))


def is_bare_trip(row: Mapping[str, str]) -> bool:
    return word(row.get("event") or row.get("value", "")) in TRIPS and "lockout" not in row


def message_in(row: Mapping[str, str], spelling: Spelling) -> tuple[str, Fields] | None:
    """The kind and fields of the message that a row's `event`, `value` and field columns spell.

    None for the reset of a flag that resets by itself. Raises UnknownWords for a row that is about something
    else, and ValueError for one that is mistyped.
    """
    event, value = row.get("event", ""), row.get("value", "")
    if not event:
        event, value = value or row.get("state", ""), ""
    if word(event) in ("group", "setting-group"):
        return "switch-status", {"group": spelling.number(value or row.get("group", "")) if is_good(row) else 0}
    if word(event) in KINDS:
        kind, fields = KINDS[word(event)], Fields()
    elif word(event) in EVENTS:
        kind, fields = EVENTS[word(event)]
    else:
        raise UnknownWords(f"{event!r} is not a known event.{suggestion(word(event), [*KINDS, *EVENTS])}")
    is_reset = word(event) in EVENTS and SET_OR_RESET.get(word(value)) is False
    if is_reset and kind in ("switch-trip", "fault-location"):
        is_lockout = word(event).startswith("lock") and is_good(row)
        return ("switch-status", {"lockout": False}) if is_lockout else None
    fields = _with_value(kind, fields, word(event), value, spelling) if value else dict(fields)
    fields |= {name: _typed(name, row[name], spelling) for name in FIELDS if name in row}
    if not is_good(row):
        if kind != "switch-status":
            raise UnknownWords(f"its quality is {row['quality']!r}")
        return kind, {"state": "unknown"}
    return kind, fields


def _with_value(kind: str, fields: Fields, event: str, value: str, spelling: Spelling) -> Fields:
    meant_kind, meant = EVENTS.get(word(value), (None, {}))
    if meant_kind == kind:
        return fields | meant
    if kind == "switch-trip" and word(value) == "fault":
        return dict(fields)
    if event in KINDS:
        return {VALUE_FIELDS[kind]: _typed(VALUE_FIELDS[kind], value, spelling)}
    # A point such as "Lockout" or "Tagged" is logged when it is set, and again when it is reset.
    if SET_OR_RESET.get(word(value)):
        return dict(fields)
    if word(value) in SET_OR_RESET and fields and fields.keys() <= set(FLAG_FIELDS) - {"lockout"}:
        return {name: not flag for name, flag in fields.items()}
    raise UnknownWords(f"{event!r} with the value {value!r} is not a known event")


def _typed(name: str, written: str, spelling: Spelling) -> object:
    if name in NUMBER_FIELDS:
        return spelling.number(written)
    if name in FLAG_FIELDS:
        if word(written) not in SET_OR_RESET:
            raise ValueError(f"{name} must be true or false, not {written!r}")
        return SET_OR_RESET[word(written)]
    if name == "state" and word(written) in FLAGS:
        raise ValueError(f"the state {written!r} means open on some points and closed on others. Write it as a word")
    return EVENTS.get(word(written), ("", {}))[1].get(name, word(written))
