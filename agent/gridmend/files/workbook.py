"""Reads the sheets of an Excel workbook as CSV, so that a table has one reader whichever way it was saved."""

import csv
import io
import warnings
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from datetime import date, datetime, time, timedelta
from pathlib import Path

from gridmend.files.errors import InputError

_ZIP, _OLD_OR_LOCKED = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def is_workbook(path: Path) -> bool:
    """By its content. A pipe is never one, as a workbook cannot be read from start to end."""
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            return file.read(len(_ZIP)) in (_ZIP, _OLD_OR_LOCKED)
    except OSError:
        return False  # the reader of text says why


def sheets(path: Path) -> Iterator[tuple[str, Iterator[str]]]:
    """Each sheet's title, and a line for each of its rows. Read a sheet before asking for the next."""
    from openpyxl import load_workbook  # slow to import, and seldom needed

    with path.open("rb") as file:
        with _refusing(path):
            workbook = load_workbook(file, read_only=True, data_only=True)
        with closing(workbook):
            for sheet in workbook.worksheets:
                sheet.reset_dimensions()  # some exporters state them wrongly
                yield sheet.title, _lines(path, sheet.iter_rows(values_only=True))


@contextmanager
def _refusing(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # they are about styles, which do not matter here
            yield
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        cure = "Save it as .xlsx with no password, or as CSV"
        raise InputError(f"{path}: this is not an .xlsx workbook that can be read ({error}). {cure}.") from error


def _lines(path: Path, rows: Iterator[Iterable[object]]) -> Iterator[str]:
    while True:
        with _refusing(path):
            row = next(rows, None)
        if row is None:
            return
        line = io.StringIO()
        csv.writer(line, lineterminator="\n").writerow(map(_as_text, row))
        yield line.getvalue()


def _as_text(cell: object) -> str:
    match cell:
        case None:
            return ""
        case datetime() if cell.time() != time():
            return cell.isoformat(" ")
        case date():  # a date alone is stored as its midnight
            return f"{cell:%Y-%m-%d}"
        case timedelta() if timedelta() <= cell < timedelta(days=1):
            return str(cell)
        case float() if cell.is_integer():
            return str(int(cell))
    return " ".join(str(cell).splitlines())
