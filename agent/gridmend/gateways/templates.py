"""Paths into JSON, and templates for topics and payloads. What is put into a template is never parsed again."""

import json
import re
from collections.abc import Iterator, Mapping

from pydantic import JsonValue

from gridmend.files.errors import suggestion
from gridmend.grid.gateway import JsonPath, Raw

POINT = "{point}"
NAMES = ("point", "device")
PLACEHOLDERS = (*NAMES, "value", "command_id", "epoch", "ts", "ts_ms", "expires_at", "expires_ms")
_PLACEHOLDER = re.compile(r"\{(\w+)\}")


def keys_of(path: JsonPath, point: str = POINT) -> tuple[str, ...]:
    """The path is split before the point's name is put in, so a name with dots stays one key."""
    keys = (path.split(".") if path else ()) if isinstance(path, str) else path
    return tuple(key.replace(POINT, point) for key in keys)


def follow(document: JsonValue, keys: tuple[str, ...]) -> JsonValue:
    """Raises LookupError if there is nothing at the path."""
    for key in keys:
        if isinstance(document, dict):
            document = document[key]
        elif isinstance(document, list) and key.isdecimal():
            document = document[int(key)]
        else:
            raise KeyError(key)
    return document


def as_text(value: Raw) -> str:
    return value if isinstance(value, str) else json.dumps(value)


def render(template: JsonValue, values: Mapping[str, Raw]) -> bytes:
    """A string gives bare text, and anything else JSON."""
    if isinstance(template, str):
        return _filled_text(template, values).encode()
    return json.dumps(_filled(template, values), separators=(",", ":")).encode()


def _filled_text(template: str, values: Mapping[str, Raw]) -> str:
    return _PLACEHOLDER.sub(lambda found: as_text(values[found[1]]), template)


def _filled(template: JsonValue, values: Mapping[str, Raw]) -> JsonValue:
    if isinstance(template, dict):
        return {_filled_text(key, values): _filled(child, values) for key, child in template.items()}
    if isinstance(template, list):
        return [_filled(child, values) for child in template]
    if not isinstance(template, str):
        return template
    alone = _PLACEHOLDER.fullmatch(template)
    return values[alone[1]] if alone else _filled_text(template, values)  # alone, a number stays a number


def placeholders_in(template: JsonValue) -> Iterator[str]:
    if isinstance(template, str):
        yield from _PLACEHOLDER.findall(template)
    elif isinstance(template, dict | list):
        for child in [*template, *template.values()] if isinstance(template, dict) else template:
            yield from placeholders_in(child)


def payload_problem(template: JsonValue) -> str | None:
    for name in placeholders_in(template):
        if name not in PLACEHOLDERS:
            return f"{{{name}}} is not a placeholder.{suggestion(name, PLACEHOLDERS)}"
        if isinstance(template, str) and name in NAMES:
            return f"bare text cannot quote {{{name}}}; write the payload as a TOML table or list, to send it as JSON"
    return None


def topic_problem(topic: str, *, is_filter: bool = False) -> str | None:
    """Why a dialect may not use this topic, if it may not."""
    levels = topic.split("/")
    is_wild = [
        is_filter and (level == "+" or (level == "#" and at == len(levels) - 1)) for at, level in enumerate(levels)
    ]
    if not topic or not topic.isprintable():
        return f"the topic {topic!r} is empty or has a control character"
    if any(("+" in level or "#" in level) and not wild for level, wild in zip(levels, is_wild, strict=True)):
        return f"the topic {topic!r} has a + or # where MQTT allows none"
    if is_wild[0] or levels[0] == "gridmend" or topic.startswith("$"):
        return f"the topic {topic!r} reaches into the agent's or the broker's own topics"
    return None


def matches(topic_filter: str, topic: str) -> bool:
    wanted, levels = topic_filter.split("/"), topic.split("/")
    if wanted[-1] == "#":
        wanted, levels = wanted[:-1], levels[: len(wanted) - 1]
    return len(wanted) == len(levels) and all(want in ("+", level) for want, level in zip(wanted, levels, strict=True))
