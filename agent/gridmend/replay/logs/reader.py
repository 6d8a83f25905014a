"""Opens a log of any format, and streams what it holds."""

import re
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from gridmend.control.events import Event
from gridmend.files.errors import InputError
from gridmend.files.spelling import Spelling
from gridmend.files.text import read_lines
from gridmend.files.workbook import is_workbook, sheets
from gridmend.grid.network import Network
from gridmend.messages.base import timestamp
from gridmend.messages.inbound import FieldMessage, Inbound
from gridmend.messages.outbound import Command
from gridmend.messages.wire import INBOUND, MAX_AHEAD_S, OUTBOUND, MessageError, parse_inbound, parse_outbound, root
from gridmend.replay.logs.captures import json_objects, json_records, verbose_parts, verbose_records
from gridmend.replay.logs.points import LoggedPoints
from gridmend.replay.logs.records import LISTED_SKIPS, Line, PointRow, Progress, Record, Skips, unreadable
from gridmend.replay.logs.table import Table, assumed_header, header_in
from gridmend.service.entries import Entry, Output

MAX_TITLE_LINES = 200
LOOK_AHEAD = 10_000  # messages
LAST_WORDS = 3  # how many messages at the end of the look-ahead tell what the time really is
YEARS = range(1970, 9000)  # the clock must be able to run on from any of them
NOT_INPUT = (*OUTBOUND.keys() - {Command.topic}, "sim")
_JOURNAL_LINE = re.compile(r'"journal"\s*:')


class Logged(NamedTuple):
    line: int
    message: Inbound | Command  # a command, if the log was taken while an agent ran
    retained: bool
    received_s: float | None = None

    @property
    def at_s(self) -> float:
        return self.message.ts_s if self.received_s is None else self.received_s


class JournalLine(NamedTuple):
    line: int
    at_s: float
    item: Event | Output | Entry  # an entry is a checkpoint


@dataclass(frozen=True)
class JournalLog:
    """An agent's exported journal."""

    lines: Iterator[JournalLine]
    skips: Skips


class MessageLog:
    """Messages in their order of arrival, each with the time at which it arrives. It can be iterated once."""

    def __init__(self, messages: Iterator[Logged], skips: Skips) -> None:
        self._messages, self.skips = messages, skips
        self.ahead: deque[Logged] = deque(islice(messages, LOOK_AHEAD))

    def __iter__(self) -> Iterator[tuple[float, Logged]]:
        """The clock follows the times of arrival or, with none, the messages' own. It never runs back."""
        clock_s = min(logged.at_s for logged in self.ahead)
        while self.ahead:
            logged = self.ahead[0]
            if logged.received_s is None and self._is_from_the_future(logged.at_s, clock_s):
                self.skips.add(logged.line, "its time is more than a minute ahead of the messages after it")
            else:
                clock_s = max(clock_s, logged.at_s)
                yield clock_s, logged
            self.ahead.popleft()
            self.ahead.extend(islice(self._messages, 1))

    def _is_from_the_future(self, ts_s: float, clock_s: float) -> bool:
        """One device with a wrong clock must not carry the whole replay years ahead."""
        if ts_s <= clock_s + MAX_AHEAD_S:
            return False
        horizon_s = max(logged.at_s for logged in islice(reversed(self.ahead), LAST_WORDS))
        return clock_s <= horizon_s < ts_s - MAX_AHEAD_S


def open_log(
    path: Path, network: Network, spelling: Spelling, progress: Progress = lambda _: None
) -> JournalLog | MessageLog:
    """The format is told from the content, never from the file's name."""
    skips, gateway = Skips(), network.site.gateway
    points = LoggedPoints(network, gateway, skips) if gateway else None
    lines = (
        Line(*numbered)
        for numbered in enumerate(_workbook_lines(path, points) if is_workbook(path) else read_lines(path), 1)
    )
    table, titles = Table(path, network, points, spelling, skips), list[Line]()

    def is_gateways(topic: str) -> bool:
        return points is not None and points.is_gateways(topic)

    records: Iterator[Record | PointRow] | None = None
    for line in islice((line for line in lines if line.text.strip()), MAX_TITLE_LINES):
        text, from_here = line.text.strip().lstrip("\x1e"), chain([line], lines)
        if text.startswith("{"):
            if _JOURNAL_LINE.search(text) and '"topic"' not in text:
                return JournalLog(_journal_lines(path, from_here, skips), skips)
            records = json_records(path, json_objects(path, from_here, skips), spelling)
        elif header := header_in(text):
            records = table.records(line.number, header, lines, progress)
        elif (parts := verbose_parts(text, is_gateways)) and ("{" in text or is_gateways(parts[1])):
            records = verbose_records(path, from_here, spelling, skips, is_gateways)
        if records:
            break
        titles.append(line)
    for at, line in enumerate([] if records else titles):
        if header := assumed_header(line.text, points):
            records = table.records(line.number - 1, header, chain(_with_blanks(titles[at:]), lines), progress)
            break
    if records is None:
        raise InputError(
            f"{path}: this is not a log. It must be JSON Lines, the output of mosquitto_sub -v, an exported journal,"
            " or a table with the columns time, device and event."
        )
    native = points.translated(records) if points else (it for it in records if isinstance(it, Record))
    log = MessageLog(_messages(network, native, skips), skips)
    if not log.ahead:
        raise nothing_usable(path, network, skips)
    return log


def _with_blanks(lines: list[Line]) -> Iterator[Line]:
    """The blank lines between them are put back, as the table counts its lines."""
    given = {line.number: line for line in lines}
    return (given.get(number, Line(number, "\n")) for number in range(lines[0].number, lines[-1].number + 1))


def _workbook_lines(path: Path, points: LoggedPoints | None) -> Iterator[str]:
    """Of the one sheet that holds events. The others may be a cover or a legend."""

    def holds_events(lines: Iterator[str]) -> bool:
        return any(header_in(text) or assumed_header(text, points) for text in islice(lines, MAX_TITLE_LINES))

    found = [title for title, lines in sheets(path) if holds_events(lines)]
    if len(found) > 1:
        raise InputError(f"{path}: the sheets {found[0]!r} and {found[1]!r} both hold events. Put them on one.")
    for title, lines in sheets(path):
        yield from lines if title in found else ()


def nothing_usable(path: Path, network: Network, skips: Skips) -> InputError:
    cure = " If it names a gateway's points, give the site file that has their list." * (
        skips.count > 0 and not network.site.gateway
    )
    return InputError(
        f"{path}: it holds no message for the site {network.name!r} that can be used.{_first_cause(skips)}{cure}"
    )


def _first_cause(skips: Skips) -> str:
    return f" The first that was skipped is on {skips.first[0].rstrip('.')}." if skips.first else ""


def _journal_lines(path: Path, lines: Iterator[Line], skips: Skips) -> Iterator[JournalLine]:
    for number, text in lines:
        if not text.strip():
            continue
        try:
            entry = Entry.from_line(text)
            item = entry.event() if entry.kind == "input" else entry.output() if entry.kind == "output" else entry
        except (ValueError, RecursionError) as error:
            if text.endswith("\n"):
                raise unreadable(path, number, error) from None
            skips.add(number, "the last line is cut short")
        else:
            yield JournalLine(number, entry.at_s, item)


def _messages(network: Network, records: Iterator[Record], skips: Skips) -> Iterator[Logged]:
    names = _Names(network)
    for record in records:
        try:
            if message := _parse(network.name, record):
                year = (message.ts if record.received_s is None else timestamp(record.received_s)).year
                if year not in YEARS:
                    raise MessageError(f"its time is in the year {year}")
                yield Logged(record.line, names.resolved(message), record.retained, record.received_s)
        except MessageError as error:
            skips.add(record.line, str(error))


def _parse(site_name: str, record: Record) -> Inbound | Command | None:
    """None for what is rightly in a capture of the bus but is no input, such as the agent's state."""
    prefix, topic = root(site_name), record.topic.strip()
    if topic.lower().startswith(prefix.lower()):
        topic = topic[len(prefix) :]
    kind, slash, device = topic.partition("/")
    kind = kind.lower()
    if kind in NOT_INPUT or not record.payload:
        return None
    if kind == Command.topic:
        command = parse_outbound(site_name, prefix + kind + slash + device, record.payload)
        return command if isinstance(command, Command) else None
    if kind not in INBOUND:
        raise MessageError(f"{record.topic!r} is not one of the topics under {prefix}")
    return parse_inbound(site_name, prefix + kind + slash + device, record.payload)


class _Names:
    """Historians often leave out the OpenDSS class, or use the utility's own name."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._refusals: dict[str, str] = {}

    def resolved(self, message: Inbound | Command) -> Inbound | Command:
        if not isinstance(message, FieldMessage) or message.device in self._network.elements:
            return message
        name = message.device
        if len(found := self._network.elements_called(name)) == 1:
            return message.model_copy(update={"device": found[0]})
        if name not in self._refusals and len(self._refusals) < LISTED_SKIPS:  # the search for a hint is slow
            try:
                self._network.element_named(name)
            except InputError as error:
                self._refusals[name] = str(error)
        raise MessageError(self._refusals.get(name, f"the model has no element {name!r}."))
