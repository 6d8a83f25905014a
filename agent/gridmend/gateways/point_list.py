"""Reads a point list as a spreadsheet saves it."""

import re
from collections.abc import Iterator
from difflib import get_close_matches
from pathlib import Path
from typing import NamedTuple

from pydantic import ValidationError

from gridmend.files.errors import InputError, suggestion
from gridmend.files.table import FoundTable, read_tables
from gridmend.files.text import CODE_PAGE
from gridmend.gateways.signals import SIGNALS
from gridmend.grid.gateway import Point, keyword

REQUIRED_COLUMNS = ("point", "device", "signal")
_MANGLED_NUMBER = re.compile(r"\d[.,]\d+E\+\d\d")  # what a spreadsheet makes of a long address
_THOUSANDS_OR_DECIMALS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")


class Row(NamedTuple):
    place: str  # the file and line
    name: str  # of the point
    point: Point | None  # None if the row is a spare, with no device, or has a problem
    problem: str | None = None


def read_point_list(path: Path) -> list[Row]:
    """Titles, headings, blank rows and other columns are passed over. A bad row is returned with its problem."""
    return [row for table in read_tables(path, REQUIRED_COLUMNS) for row in _rows(table)]


def _rows(table: FoundTable) -> Iterator[Row]:
    _check_header(table.columns, f"{table.place}, line {table.header_line}")
    for line, cells in table.rows:
        fields = {column: cell for column, cell in zip(table.columns, cells, strict=False) if cell}
        fields = {column: cell for column, cell in fields.items() if column in Point.model_fields}
        if _is_heading(cells, fields):
            continue
        place, name = f"{table.place}, line {line}", fields.get("point", "")
        try:
            _check_intact(cells[len(table.columns) :], fields, table.is_guessed)
            yield Row(place, name, _point(fields, table.delimiter) if "device" in fields else None)
        except ValueError as error:
            yield Row(place, name, None, str(error))


def _check_header(header: list[str], place: str) -> None:
    """Other columns are the engineer's own, but one that was meant to be ours must not be ignored."""
    others = [column for column in header if column not in Point.model_fields]
    for column in Point.model_fields:
        if header.count(column) > 1:
            raise InputError(f"{place}: two columns are called {column!r}. Rename one.")
        alike = get_close_matches(column, others, cutoff=0.75) + [other for other in others if column in other]
        if alike and column not in header:
            raise InputError(f"{place}: if the column {alike[0]!r} is {column!r}, call it so; if not, rename it.")


def _is_heading(cells: list[str], fields: dict[str, str]) -> bool:
    """A blank row, a row of units, a comment, or a few words in one cell."""
    filled = [cell for cell in cells if cell]
    if fields.keys().isdisjoint(REQUIRED_COLUMNS) or filled[0].startswith("# "):
        return True
    return len(filled) == 1 and (" " in filled[0] or not fields.keys() & {"point", "device"})


def _check_intact(beyond_header: list[str], fields: dict[str, str], is_guessed: bool) -> None:
    if any(beyond_header):
        raise ValueError("the row has more cells than the header")
    for cell in fields.values():
        if is_guessed and not cell.isascii():
            raise ValueError(f"{cell!r} may be misread, as the file may not be in {CODE_PAGE}; save it as CSV UTF-8")
    if _MANGLED_NUMBER.fullmatch(fields.get("point", "")):
        raise ValueError(f"a spreadsheet has rounded the name to {fields['point']}; format the column as text")


def _point(fields: dict[str, str], delimiter: str) -> Point:
    if missing := [column for column in REQUIRED_COLUMNS if column not in fields]:
        raise ValueError(f"the {missing[0]} is empty")
    if (signal := str(keyword(fields["signal"]))) not in SIGNALS:
        raise ValueError(f"{fields['signal']!r} is not a signal.{suggestion(signal, SIGNALS)}")
    numbers = {column: _decimal(fields[column], delimiter) for column in ("scale", "offset") if column in fields}
    try:
        return Point.model_validate({**fields, **numbers})
    except ValidationError as error:
        column = str(error.errors()[0]["loc"][0])
        raise ValueError(f"the {column} {fields[column]!r} is not a finite number") from error


def _decimal(cell: str, delimiter: str) -> str:
    """Where cells are parted by semicolons the decimal mark is usually a comma, so even a point is in doubt."""
    doubtful = _THOUSANDS_OR_DECIMALS.fullmatch(cell)
    if doubtful and (doubtful[1] == "," or delimiter == ";"):
        raise ValueError(f"{cell} could be thousands or decimals; write it without the mark, or with a fourth decimal")
    return cell.replace(",", ".").replace("\u2212", "-")
