"""Logs of MQTT traffic: JSON Lines, and the output of `mosquitto_sub`."""

import json
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from gridmend.files.spelling import Spelling
from gridmend.messages.wire import MAX_PAYLOAD_BYTES
from gridmend.replay.logs.records import Line, Record, Skips, unreadable

# A topic may hold spaces, so it ends where the payload plainly begins, or else at the first space.
_VERBOSE_LINE = re.compile(
    r'(?P<topic>[^\s",;{]+/[^",;{\t]*?)\s+(?P<payload>[{\[].*|\(null\))|(?P<bare>[^\s",;{]+/[^\s",;]+) (?P<value>.*)'
)
MAX_JOINED_CHARS = 64 * MAX_PAYLOAD_BYTES
# `mosquitto_sub -F "%I %t %p"` and `-F "%U %t %p"` put the time of arrival first.
_ARRIVAL_FIRST = re.compile(r"(?P<time>\d{4}-\d\d-\d\dT[\d:.]+(?:Z|[+-]\d\d:?\d\d)|\d{10}(?:\.\d+)?)\s+(?P<rest>.*)")


def json_objects(path: Path, lines: Iterable[Line], skips: Skips) -> Iterator[tuple[int, dict[str, Any]]]:
    """Each line's JSON object. Only the last line may be cut short, as it is when a recorder is killed."""
    for number, line in lines:
        text = line.strip().strip("\x1e")
        if text in ("", "[", "]") or text.startswith(("#", "//")):
            continue
        try:
            fields = json.loads(text.removesuffix(","))
        except (ValueError, RecursionError) as error:
            if line.endswith("\n"):
                cause = error.msg if isinstance(error, json.JSONDecodeError) else "it is nested too deep or too long"
                raise unreadable(path, number, f"not JSON ({cause}). Each line must hold one whole object") from None
            skips.add(number, "the last line is cut short")
            continue
        if not isinstance(fields, dict):
            raise unreadable(path, number, "not a JSON object. Each line must hold one")
        yield number, {key.strip().lower(): value for key, value in fields.items()}


def json_records(path: Path, objects: Iterable[tuple[int, dict[str, Any]]], spelling: Spelling) -> Iterator[Record]:
    """`{"topic": ..., "payload": ...}`, where the payload is JSON itself or a string, as in `mosquitto_sub -F %j`."""
    for number, fields in objects:
        topic, payload = fields.get("topic"), fields.get("payload")
        if not isinstance(topic, str) or "payload" not in fields:
            raise unreadable(path, number, 'the object needs a "topic" and a "payload"')
        text = "" if payload is None else payload if isinstance(payload, str) else json.dumps(payload)
        retained = fields.get("retain", fields.get("retained")) in (True, "true", "1")
        yield Record(
            number, topic, text.encode(errors="replace"), retained, _received_s(path, number, fields, spelling)
        )


def _received_s(path: Path, line: int, fields: dict[str, Any], spelling: Spelling) -> float | None:
    """`tst` is what `mosquitto_sub` calls it."""
    for key in ("received", "tst"):
        if fields.get(key) not in (None, ""):
            try:
                return _arrival_s(str(fields[key]), spelling)
            except ValueError as error:
                raise unreadable(path, line, f'"{key}" is not a time: {error}') from None
    return None


def _arrival_s(text: str, spelling: Spelling) -> float:
    """Mosquitto 2.0 writes local time, and then both a Z and the true offset."""
    return spelling.instant(re.sub(r"Z(?=[+-]\d)", "", text)).timestamp()


def verbose_parts(text: str, is_gateways: Callable[[str], bool]) -> tuple[str | None, str, str] | None:
    """The time of arrival if the line has one, the topic and the payload. A gateway's topic may have any form."""
    timed = _ARRIVAL_FIRST.fullmatch(text)
    topic, _, payload = (timed["rest"] if timed else text).partition(" ")
    if payload and is_gateways(topic):
        return timed["time"] if timed else None, topic, "" if payload == "(null)" else payload
    if parts := _VERBOSE_LINE.fullmatch(timed["rest"] if timed else text):
        payload = parts["payload"] or parts["value"]
        return timed["time"] if timed else None, parts["topic"] or parts["bare"], "" if payload == "(null)" else payload
    return None


def verbose_records(
    path: Path, lines: Iterable[Line], spelling: Spelling, skips: Skips, is_gateways: Callable[[str], bool]
) -> Iterator[Record]:
    """`mosquitto_sub -v`: a topic, a space and a payload that may run over several lines."""
    begun, topic, payload, received_s = 0, "", "", None
    for number, line in lines:
        if parts := verbose_parts(line.strip(), is_gateways):
            if begun:
                yield Record(begun, topic, payload.encode(), received_s=received_s)
            begun, (arrival, topic, payload) = number, parts
            received_s = _received_s(path, number, {"received": arrival}, spelling)
        elif line.strip() and not line.startswith("#"):
            if _is_unfinished(payload):
                payload += line
            else:
                skips.add(number, "not a topic followed by a payload")
    if begun:
        yield Record(begun, topic, payload.encode(), received_s=received_s)


def _is_unfinished(payload: str) -> bool:
    return len(payload) < MAX_JOINED_CHARS and payload.count("{") > payload.count("}")
