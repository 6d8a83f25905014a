"""Logs of MQTT traffic: JSON Lines, and the output of `mosquitto_sub`."""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from gridmend.files.spelling import Spelling
from gridmend.messages.wire import MAX_PAYLOAD_BYTES
from gridmend.replay.logs.records import Line, Record, Skips, unreadable

# A topic may hold spaces, so it ends where the payload plainly begins, or else at the first space.
VERBOSE_LINE = re.compile(
    r'(?P<topic>[^\s",;{]+/[^",;{\t]*?)\s+(?P<payload>[{\[].*|\(null\))|(?P<bare>[^\s",;{]+/[^\s",;]+) (?P<value>.*)'
)
MAX_JOINED_CHARS = 64 * MAX_PAYLOAD_BYTES
RECEIVED_KEYS = ("tst", "ts", "time", "timestamp")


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
        yield Record(number, topic, text.encode(errors="replace"), retained, _received_s(fields, spelling))


def _received_s(fields: dict[str, Any], spelling: Spelling) -> float | None:
    """It only stands in for a payload's own time, so a bad one is no reason to refuse the line."""
    for key in RECEIVED_KEYS:
        if key in fields:
            with suppress(ValueError):
                return spelling.instant(str(fields[key])).timestamp()
    return None


def verbose_records(lines: Iterable[Line], skips: Skips) -> Iterator[Record]:
    """`mosquitto_sub -v`: a topic, a space and a payload that may run over several lines."""
    begun, topic, payload = 0, "", ""
    for number, line in lines:
        if parts := VERBOSE_LINE.fullmatch(line.strip()):
            if begun:
                yield Record(begun, topic, payload.encode())
            begun, topic, payload = number, parts["topic"] or parts["bare"], parts["payload"] or parts["value"]
            payload = "" if payload == "(null)" else payload
        elif line.strip() and not line.startswith("#"):
            if _is_unfinished(payload):
                payload += line
            else:
                skips.add(number, "not a topic followed by a payload")
    if begun:
        yield Record(begun, topic, payload.encode())


def _is_unfinished(payload: str) -> bool:
    return len(payload) < MAX_JOINED_CHARS and payload.count("{") > payload.count("}")
