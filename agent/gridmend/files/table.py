"""Finds a table by its column titles, in a CSV file or on the sheets of a workbook."""

import csv
import io
import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

from gridmend.files.errors import InputError
from gridmend.files.text import decode, read_bytes
from gridmend.files.workbook import is_workbook, sheets

_DELIMITERS = ",;\t|"
_FORCED_TEXT = re.compile(r"""="(.*)"|'(.*)""")  # how people stop a spreadsheet from reformatting a cell


class FoundTable(NamedTuple):
    place: str  # the file's name and, in a workbook, the sheet
    header_line: int
    columns: list[str]  # as `column_name` spells them
    rows: list[tuple[int, list[str]]]  # those below the header, each with its line
    delimiter: str
    is_guessed: bool  # whether its encoding is


def column_name(title: str) -> str:
    """People write `Fault seen` and `P_KW` for `fault-seen` and `p-kw`."""
    return re.sub(r"[\s_-]+", "-", title.strip().lower())


def read_tables(path: Path, required: Collection[str]) -> list[FoundTable]:
    """Those that have these columns. A workbook may have one on each sheet."""
    if is_workbook(path):
        texts = [(f"{path.name}, sheet {title}", "".join(lines), False) for title, lines in sheets(path)]
    else:
        texts = [(path.name, *decode(read_bytes(path), path))]
    tables = [table for place, text, is_guessed in texts if (table := _table_in(place, text, is_guessed, required))]
    if not tables:
        raise InputError(f"{path}: no row names the columns {', '.join(required)}. Add that row above the others.")
    return tables


def _table_in(place: str, text: str, is_guessed: bool, required: Collection[str]) -> FoundTable | None:
    for delimiter in _DELIMITERS:
        for header_line, titles in _records(text, delimiter, place, strict=False):
            if set(required) <= set(columns := list(map(column_name, titles))):
                rows = [
                    (line, cells)
                    for line, cells in _records(text, delimiter, place, strict=True)
                    if line > header_line and list(map(column_name, cells)) != columns
                ]
                return FoundTable(place, header_line, columns, rows, delimiter, is_guessed)
    return None


def _records(text: str, delimiter: str, place: str, *, strict: bool) -> Iterator[tuple[int, list[str]]]:
    # Spaces after a closing quote are harmless, but a quote that never closes would swallow the rows below it.
    text = re.sub(rf'" +(?={re.escape(delimiter)}|$)', '"', text, flags=re.MULTILINE)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict)
    line = 1
    try:
        for cells in reader:
            yield line, [_cleaned(cell) for cell in cells]
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{place}, line {line}: not valid CSV ({error}). Look for a stray quotation mark.") from error


def _cleaned(cell: str) -> str:
    cell = cell.replace("\u200b", "").strip()
    forced = _FORCED_TEXT.fullmatch(cell)
    return (forced[1] or forced[2] or "") if forced else cell
