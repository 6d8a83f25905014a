"""Reads bus coordinates as tools and spreadsheets save them, for an engine that takes only `bus x y`."""

import csv
import math
import re
from collections.abc import Iterator
from pathlib import Path

from gridmend.dss.loading.sources import Place
from gridmend.dss.loading.syntax import LineError, bare, is_blank
from gridmend.files.problems import Problem, code_page_warning
from gridmend.files.spelling import DecimalMark, Spelling, decimal_mark_shown_by
from gridmend.files.text import decode, plain_punctuation, read_bytes

_PLAIN_NUMBER = r"-?\d+(?:\.\d*)?(?:[eE][-+]?\d\d?)?"
_PLAIN_ROW = re.compile(rf"\s*([\w-]+)\s*[,\s]\s*({_PLAIN_NUMBER})\s*[,\s]\s*({_PLAIN_NUMBER})\s*", re.ASCII)
_COMMENT = re.compile(r"(?:^|\s|(?<=\d))(?:!|//).*")
_VALUE = re.compile(r"[-+(]?[.,]?\d[^a-df-z]*|n/?a|nan|null|none|#.*|-+|\?", re.IGNORECASE)  # or what stands for one
_SPLIT_NUMBER = re.compile(r"(^|,)-?\d{1,3},\d{3}(\.\d*)?(,|$)")
_SEPARATOR_HINT = re.compile(r'"?sep=([,;|\t ])"?\s*', re.IGNORECASE)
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
        except (ValueError, LineError) as error:
            lost.append((number, error.args[0][:200].rstrip(".")))
    if lost:
        others = f", nor do {len(lost) - 1:,} more rows" * (len(lost) > 1)
        text, cure = f"this row gives no position{others}: {lost[0][1]}.", "Write the bus, then two numbers."
        problems.append(Place(file, lost[0][0]).problem("warning", "coordinates", text, cure))
    return "".join(kept).encode()


def _separator(lines: list[str]) -> str:
    if hint := _SEPARATOR_HINT.fullmatch(lines[0]):
        return hint[1]
    return next((mark for mark in ";|\t " if sum(_is_parted_by(line, mark) for line in lines) > len(lines) / 2), ",")


def _is_parted_by(line: str, mark: str) -> bool:
    cells = [cell.strip() for cell in _COMMENT.sub("", line).split(mark) if cell.strip()]
    return len(cells) > 2 and not any(cell.strip(",") != cell for cell in cells) and "," not in cells[0]


def _cells(line: str, separator: str) -> list[str]:
    line = _COMMENT.sub("", line[: csv.field_size_limit()])
    line = re.sub(f"{separator}+", separator, line.strip()) if separator.isspace() else line
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    if len(cells) < 3 and _PLAIN_ROW.fullmatch(line):  # OpenDSS takes commas and spaces alike
        cells = line.replace(",", " ").split()
    return [cell.strip().removeprefix("=").strip("\"'") for cell in cells]


def _in_order(rows: list[Row], *, is_lat_long: bool) -> Iterator[Row]:
    """Bus first, then the two numbers as the engine wants them. Titles, headings and what is empty are dropped."""
    table = [cells for _, cells in rows if len(cells) > 2]
    filled = sorted({at for cells in table for at, cell in enumerate(cells) if cell})
    columns = filled[:3] if len(filled) > 2 else [0, 1, 2]
    usual_size, has_begun = min(map(len, table), default=3), False
    for number, cells in rows:
        found = [next((at for at, cell in enumerate(cells) if name.fullmatch(cell.lower())), -1) for name in _HEADINGS]
        if min(found) >= 0:
            columns, has_begun = [found[0], *(found[:0:-1] if is_lat_long else found[1:])], True
            continue
        has_begun |= any(map(_VALUE.fullmatch, cells[1:]))
        if has_begun and any(cells):
            is_ambiguous = len(cells) > usual_size and _SPLIT_NUMBER.search(",".join(cells[1:]))
            yield number, [] if is_ambiguous else [cells[at] if at < len(cells) else "" for at in columns]


def _decimal_mark(rows: list[Row], separator: str) -> DecimalMark:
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
