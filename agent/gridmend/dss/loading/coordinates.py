"""Reads bus coordinates as tools and spreadsheets save them, for an engine that takes only `bus x y`."""

import csv
import math
import re
from collections.abc import Iterator
from pathlib import Path

from gridmend.dss.loading.sources import Place
from gridmend.dss.loading.syntax import bare, is_blank
from gridmend.files.problems import Problem, code_page_warning
from gridmend.files.spelling import DecimalMark, Spelling, decimal_mark_shown_by
from gridmend.files.text import decode, plain_punctuation, read_bytes

_PLAIN_NUMBER = r"-?\d+(?:\.\d*)?(?:[eE][-+]?\d\d?)?"
_PLAIN_ROW = re.compile(rf"\s*([\w-]+)\s*[,\s]\s*({_PLAIN_NUMBER})\s*[,\s]\s*({_PLAIN_NUMBER})\s*", re.ASCII)
_COMMENT = re.compile(r"(?:^|\s|(?<=\d))(?:!|//).*")
_LOOSE_CELL = re.compile(r'"([^"]*)"|\'([^\']*)\'|([^\s,]+)|(?<=,)\s*(?=,)')
_VALUE = re.compile(r"[-+(]?[.,]?\d[^a-df-z]*|n/?a|nan|null|none|#.*|-+|\?", re.IGNORECASE)  # or what stands for one
_SPLIT_NUMBER = re.compile(r"(^|,)-?\d{1,3},\d{3}(\.\d*)?(,|$)")
_SEPARATOR_HINT = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)
_HEADINGS = (
    re.compile(r"(bus|node)[ _]?(name|id)?|name|id"),
    re.compile(r"(x|lon|long|longitude|easting)([ _(].*)?"),
    re.compile(r"(y|lat|latitude|northing)([ _(].*)?"),
)

Row = tuple[int, list[str]]  # its line's number, and its cells


def read_coordinates(file: Path, problems: list[Problem], *, is_lat_long: bool) -> bytes:
    """The file in plain form. A row that cannot be read costs only its own bus, and is added to `problems`."""
    text, guessed = decode(read_bytes(file), file)
    lines = [(number, line) for number, line in enumerate(plain_punctuation(text).split("\n"), 1) if not is_blank(line)]
    plain = [_PLAIN_ROW.fullmatch(line) for _, line in lines]
    if all(plain):
        return "".join(" ".join(row.groups()) + "\n" for row in plain if row).encode()
    if guessed:
        problems.append(code_page_warning(str(file)))
    separator = _separator([line for _, line in lines])
    rows = list(_in_order([(number, _cells(line, separator)) for number, line in lines], is_lat_long=is_lat_long))
    spelling, kept, lost = Spelling(decimal_mark=_decimal_mark(rows, separator)), [], []
    for number, cells in rows:
        try:
            kept.append(_plain_row(cells, spelling))
        except ValueError as error:
            lost.append((number, str(error)))
    if lost:
        others = f", nor do {len(lost) - 1:,} more rows" * (len(lost) > 1)
        text, cure = f"this row gives no position{others}: {lost[0][1]}.", "Write the bus, then two numbers."
        problems.append(Place(file, lost[0][0]).problem("warning", "coordinates", text, cure))
    return "".join(kept).encode()


def _separator(lines: list[str]) -> str | None:
    """None for commas and spaces alike, as in OpenDSS."""
    if hint := _SEPARATOR_HINT.fullmatch(lines[0]):
        return None if hint[1] == "," else hint[1]
    return next((mark for mark in ";|\t " if sum(_is_parted_by(line, mark) for line in lines) > len(lines) / 2), None)


def _is_parted_by(line: str, mark: str) -> bool:
    cells = [cell.strip() for cell in _COMMENT.sub("", line).split(mark) if cell.strip()]
    return len(cells) > 2 and not any(cell.strip(",") != cell for cell in cells) and "," not in cells[0]


def _cells(line: str, separator: str | None) -> list[str]:
    line = _COMMENT.sub("", line)
    if separator:
        line = re.sub(f"{separator}+", separator, line.strip()) if separator.isspace() else line
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    else:
        cells = ["".join(groups) for groups in _LOOSE_CELL.findall(line)]
    return [cell.strip().removeprefix("=").strip("\"'") for cell in cells]


def _in_order(rows: list[Row], *, is_lat_long: bool) -> Iterator[Row]:
    """Bus first, then the two numbers as the engine wants them. Titles, headings and empty rows are dropped."""
    columns, has_begun = None, False
    usual_size = min((len(cells) for _, cells in rows if len(cells) > 2), default=3)
    for number, cells in rows:
        found = [next((at for at, cell in enumerate(cells) if name.fullmatch(cell.lower())), -1) for name in _HEADINGS]
        if min(found) >= 0:
            columns, has_begun = [found[0], *(found[:0:-1] if is_lat_long else found[1:])], True
            continue
        has_begun |= any(cells) and all(map(_VALUE.fullmatch, [cell for cell in cells if cell][1:3] or [""]))
        if has_begun and any(cells):
            while not columns and not cells[0]:
                cells.pop(0)
            is_ambiguous = len(cells) > usual_size and _SPLIT_NUMBER.search(",".join(cells[1:]))
            yield number, [] if is_ambiguous else [cells[at] if at < len(cells) else "" for at in columns or range(3)]


def _decimal_mark(rows: list[Row], separator: str | None) -> DecimalMark:
    """Where no number shows it, as with 1,320, it is the one that goes with the separator."""
    shown = [decimal_mark_shown_by(cell) for _, cells in rows for cell in cells[1:]]
    if shown.count("comma") == shown.count("point"):
        return "comma" if separator == ";" else "point"
    return "comma" if shown.count("comma") > shown.count("point") else "point"


def _plain_row(cells: list[str], spelling: Spelling) -> str:
    if not cells:
        raise ValueError("a comma may be inside a number, or between two")
    bus, *numbers = cells
    if not bus or not all(numbers):
        raise ValueError("a value is missing")
    first, second = map(spelling.number, numbers)
    if not math.isfinite(first + second):
        raise ValueError("a number is too large")
    return f"{bare(bus)} {first!r} {second!r}\n"
