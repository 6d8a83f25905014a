"""A sequence of events, as a historian or a spreadsheet saves it.

The rows pass through a temporary database on disk, because they may be in any order, and because the last row may be
the first to show whether days come before months.
"""

import csv
import json
import re
import sqlite3
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from gridmend.files.errors import InputError
from gridmend.files.spelling import Spelling, date_order_shown_by, decimal_mark_shown_by
from gridmend.grid.network import Network
from gridmend.replay.logs.points import LoggedPoints
from gridmend.replay.logs.recloses import Part, Timed, with_recloses
from gridmend.replay.logs.records import Line, PointRow, Progress, Record, Skips, unreadable
from gridmend.replay.logs.vocabulary import (
    EVENTS,
    FIELDS,
    NOTHING,
    NUMBER_FIELDS,
    UnknownWords,
    is_bare_trip,
    is_good,
    message_in,
    word,
)

DELIMITERS = ",;\t|"
COLUMNS = {
    name: column
    for column, names in {
        "time": "time timestamp ts datetime dateandtime eventtime timeofday",
        "date": "date eventdate",
        "milliseconds": "ms msec millisecond milliseconds",
        "device": "device devicename element equipment point pointname tag tagname",
        "event": "event eventtype kind type message",
        "value": "value status newvalue newstate",
        "quality": "quality",
        "topic": "topic",
        "payload": "payload",
        "p_kw": "kw p",
        "q_kvar": "kvar q",
    }.items()
    for name in names.split()
} | {name.replace("_", ""): name for name in FIELDS}
_NOTE = re.compile(r"[(\[](.*?)[)\]]")
_TIME_OF_DAY, _DATE = re.compile(r"\d:\d\d"), re.compile(r"\d[-/.]\w+[-/.]\d")
_UNITS = {"p_kw": "kw", "p_max_kw": "kw", "q_kvar": "kvar", "energy_kwh": "kwh"}

Row = dict[str, str]  # column -> cell, without the empty ones
Spooled = tuple[float, int, str, Part, str | None, str]  # a row of `timed`; one of a point has no topic


class Header(NamedTuple):
    delimiter: str
    titles: list[str]
    columns: list[str | None]


def header_in(text: str) -> Header | None:
    """The header, if this line is one: it names a time and a device, or a topic and a payload."""
    for delimiter in DELIMITERS:
        try:
            titles = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
        except csv.Error:
            continue
        columns = [COLUMNS.get(re.sub(r"[^a-z]|utc$", "", _NOTE.sub("", title.lower()).strip())) for title in titles]
        named = set(columns)
        if {"topic", "payload"} <= named or (named & {"time", "date"} and named & {"device", "topic"}):
            return Header(delimiter, titles, columns)
    return None


def assumed_header(text: str, points: LoggedPoints | None) -> Header | None:
    """For an export with no header row, if this is its first row: a time, a name and at least one more cell."""
    for delimiter in DELIMITERS:
        with suppress(csv.Error):
            cells = [_unprotected(cell) for cell in next(csv.reader([text], delimiter=delimiter), [])]
            if len(cells) > 2 and _TIME_OF_DAY.search(cells[0]) and _DATE.search(cells[0]):
                has_events = not points or (word(cells[2]) in EVENTS and not points.named(cells[1]))
                columns = ["time", "device", *(("event", "value", "quality") if has_events else ("value", "quality"))]
                return Header(delimiter, columns + [""] * len(cells), [*columns, *[None] * len(cells)])
    return None


class Table:
    """Reads the rows below a header. Topics lack the site's root unless the table has them."""

    def __init__(self, path: Path, network: Network, points: LoggedPoints | None, spelling: Spelling, skips: Skips):
        self._path, self._network, self._points, self._spelling, self._skips = path, network, points, spelling, skips

    def records(
        self, header_line: int, header: Header, lines: Iterable[Line], progress: Progress
    ) -> Iterator[Record | PointRow]:
        """In order of time."""
        _check(self._path, header_line, header)
        with closing(sqlite3.connect("")) as spool:
            try:
                spool.execute("CREATE TABLE written (line, cells)")
                spool.execute("CREATE TABLE timed (at_s, line, device, part, topic, payload)")
                for number, row in _rows(self._path, header_line, header, lines):
                    self._spelling = _learn(self._spelling, row)
                    spool.execute("INSERT INTO written VALUES (?, ?)", (number, json.dumps(row)))
                    progress(f"read {number:,} lines")
                # Where decimals have commas, spreadsheets separate with semicolons.
                if header.delimiter == "," and not self._spelling.decimal_mark:
                    self._spelling = replace(self._spelling, decimal_mark="point")
                rows = ((number, json.loads(cells)) for number, cells in spool.execute("SELECT * FROM written"))
                spool.executemany("INSERT INTO timed VALUES (?, ?, ?, ?, ?, ?)", self._timed(rows, progress))
                yield from _in_order(spool)
            except sqlite3.OperationalError as error:
                raise InputError(f"{self._path}: cannot sort it in the temporary folder: {error}.") from error

    def _timed(self, rows: Iterable[tuple[int, Row]], progress: Progress) -> Iterator[Spooled]:
        for number, row in rows:
            progress(f"sorted {number:,} lines")
            try:
                if self._points and self._is_of_a_point(row, self._points):
                    yield from self._of_a_point(number, row, self._points)
                else:
                    yield from self._of_a_device(number, row)
            except UnknownWords as cause:
                self._skips.add(number, str(cause))
            except ValueError as cause:
                raise unreadable(self._path, number, cause) from None

    def _is_of_a_point(self, row: Row, points: LoggedPoints) -> bool:
        """A point may have its device's name. Then a column of events shows that the row is about the device."""
        if "device" not in row or "topic" in row:
            return False
        return not self._network.elements_called(row["device"]) or bool(
            points.named(row["device"]) and "event" not in row
        )

    def _of_a_point(self, number: int, row: Row, points: LoggedPoints) -> Iterator[Spooled]:
        point, value = row["device"], row.get("value") or row.get("state") or row.get("event")
        if not points.named(point):
            raise UnknownWords(
                f"{point!r} is neither a point in the list nor an element of the model.{points.hint(point)}"
            )
        points.expect(point)
        raw = points.raw_value(point, value, self._spelling) if value and is_good(row) else None
        if raw is None:
            cause = f"its quality is {row['quality']!r}" if value else "it has no value"
            self._skips.add(number, f"{cause}, so {point} is unknown")
        yield _time(row, self._spelling).timestamp(), number, point, "", None, json.dumps(raw)

    def _of_a_device(self, number: int, row: Row) -> Iterator[Spooled]:
        if (message := _message(row, self._spelling)) is None:
            return
        topic, payload = message
        has_own_time = row.keys() & {"time", "date"} or "ts" not in payload
        at = _time(row, self._spelling) if has_own_time else self._spelling.instant(str(payload["ts"]))
        typed = row.get("device", "")
        device = next(iter(self._network.elements_called(typed)), typed)
        yield (
            at.timestamp(),
            number,
            device,
            _part(row, topic, payload),
            topic,
            json.dumps({"ts": at.isoformat(), **payload}),
        )


def _part(row: Row, topic: str, payload: dict[str, object]) -> Part:
    if topic.startswith("switch-trip/"):
        return "trip" if is_bare_trip(row) else "lockout" if payload.get("lockout", True) else ""
    return "lockout" if payload.get("lockout") else "close" if payload.get("state") == "closed" else ""


def _check(path: Path, number: int, header: Header) -> None:
    for title, column in zip(header.titles, header.columns, strict=True):
        if column and header.columns.count(column) > 1:
            raise unreadable(path, number, f"more than one column gives the {column}. Remove or rename {title!r}")
        unit = _NOTE.search(title)
        if column in _UNITS and unit and unit[1].strip().lower() != _UNITS[column]:
            raise unreadable(path, number, f"the column {title!r} must be in {_UNITS[column]}")
    if not {"event", "value", "state", "topic"} & set(header.columns):
        raise unreadable(path, number, "no column says what happened. Name one 'event' or 'value'")


def _rows(path: Path, above: int, header: Header, lines: Iterable[Line]) -> Iterator[tuple[int, Row]]:
    reader = csv.reader((line.text for line in lines), delimiter=header.delimiter, skipinitialspace=True, strict=False)
    titles, number = [title.strip() for title in header.titles], above + 1
    try:
        for written in reader:
            cells = [_unprotected(cell) for cell in written]
            is_comment = bool(cells) and cells[0].startswith("#")
            if any(cells[len(titles) :]) and not is_comment:
                raise unreadable(path, number, f"more cells than columns. Quote any that holds {header.delimiter!r}")
            row = {name: cell for name, cell in zip(header.columns, cells) if name and cell.lower() not in NOTHING}  # noqa: B905
            if any("\n" in cell for name, cell in row.items() if name != "payload"):
                raise unreadable(path, number, "a quotation mark is not closed")
            if row and not is_comment and cells != titles:  # printed reports repeat their header on each page
                yield number, row
            number = above + reader.line_num + 1
    except csv.Error as error:
        raise unreadable(path, number, f"not CSV ({error}). Look for a quotation mark that is not closed") from None


def _unprotected(cell: str) -> str:
    """In plain letters and digits, and without the wrapping that keeps a spreadsheet from reformatting it."""
    cell = unicodedata.normalize("NFKC", cell).strip().strip("\u200b")
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell.removeprefix("'")


def _learn(spelling: Spelling, row: Row) -> Spelling:
    """The first row that shows a convention settles it for the file. A row that breaks it is then an error."""
    if not spelling.date_order and (order := date_order_shown_by(row.get("date") or row.get("time", ""))):
        spelling = replace(spelling, date_order=order)
    for name in ("value", *NUMBER_FIELDS):
        if not spelling.decimal_mark and name in row and (mark := decimal_mark_shown_by(row[name])):
            spelling = replace(spelling, decimal_mark=mark)
    return spelling


def _message(row: Row, spelling: Spelling) -> tuple[str, dict[str, object]] | None:
    if "payload" in row and "topic" in row:
        try:
            payload = json.loads(row["payload"])
        except (ValueError, RecursionError):
            payload = None
        if not isinstance(payload, dict):
            raise UnknownWords("the payload is not a JSON object")
        return row["topic"], payload
    if "topic" in row:
        *above, device = row["topic"].split("/")
        row = {"device": device, "event": "".join(above[-1:]), **row}
    if "device" not in row:
        raise UnknownWords("it names no device")
    message = message_in(row, spelling)
    return message and (f"{message[0]}/{row['device']}", message[1])


def _time(row: Row, spelling: Spelling) -> datetime:
    written = " ".join(row[name] for name in ("date", "time") if name in row)
    if not written:
        raise ValueError("the row has no time")
    return spelling.instant(written) + timedelta(milliseconds=min(spelling.number(row.get("milliseconds", "0")), 999))


def _in_order(spool: sqlite3.Connection) -> Iterator[Record | PointRow]:
    trend = "SELECT total(b.at_s < a.at_s) > total(b.at_s > a.at_s) FROM timed a JOIN timed b ON b.rowid = a.rowid + 1"
    (is_newest_first,) = spool.execute(trend).fetchone()
    order = "at_s, line DESC" if is_newest_first else "at_s, line"
    rows = (Timed(row[0], row[2], row[3], row) for row in spool.execute(f"SELECT * FROM timed ORDER BY {order}"))
    for (at_s, number, device, _, topic, payload), is_cycling in with_recloses(rows):
        if topic is None:
            yield PointRow(number, at_s, device, json.loads(payload))
        else:
            yield Record(
                number,
                topic,
                (json.dumps(json.loads(payload) | {"lockout": False}) if is_cycling else payload).encode(),
            )
