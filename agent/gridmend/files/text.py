"""Decodes text files and file names as people and their tools save them."""

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

from gridmend.files.errors import InputError, suggestion

MAX_FILE_BYTES = 512 * 2**20
MAX_LINE_CHARACTERS = 4 * 2**20  # of a file that is streamed
CODE_PAGE = "Windows-1252"

_HEAD_BYTES = 512
_MOST_STRAY_NULS = 2  # inside one line
_CONTROL = re.compile("[\x01-\x08\x0e-\x19\x1b-\x1f]")
_NOT_UTF8 = re.compile("[\udc80-\udcff]")
# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "UTF-32"),
    (codecs.BOM_UTF32_BE, "UTF-32"),
    (codecs.BOM_UTF16_LE, "UTF-16"),
    (codecs.BOM_UTF16_BE, "UTF-16"),
)
# Windows reads the five bytes that its code page leaves undefined as Latin-1 does; Python's codec refuses them.
_CODE_PAGE_CHARACTERS = {byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 160)}
_TYPOGRAPHY = str.maketrans("\u201c\u201d\u2018\u2019\u2212\u00a0\u202f", "\"\"''-  ", "\u200b")


class Decoded(NamedTuple):
    text: str  # every line ends in "\n" alone
    guessed: bool  # not Unicode, so letters outside ASCII were read as CODE_PAGE and may be wrong


def read_text(path: Path) -> str:
    """A user's text file, in whatever encoding and line ends it was saved."""
    return decode(read_bytes(path), path).text


def read_lines(path: Path) -> Iterator[str]:
    """The same, line by line with each line's end, from a file of any size or a pipe."""
    with _opened(path) as file:
        for line in _decoded_lines(file, path, MAX_LINE_CHARACTERS):
            yield line.text


def read_bytes(path: Path) -> bytes:
    data = bytearray()
    with _opened(path) as file:
        while chunk := file.read(2**20):  # a pipe has no size to ask for
            data += chunk
            if len(data) > MAX_FILE_BYTES:
                raise InputError(f"{path}: larger than {MAX_FILE_BYTES // 2**20} MB, which is the most that is read.")
    return bytes(data)


@contextmanager
def _opened(path: Path) -> Iterator[io.BufferedReader]:
    try:
        with path.open("rb") as file:
            yield file
    except FileNotFoundError as error:
        raise InputError(f"{path}: no such file.{suggestion(path.name, _names_in(path.parent))}") from error
    except IsADirectoryError as error:
        raise InputError(f"{path}: this is a folder. Name a file in it.") from error
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from error


def decode(data: bytes, source: object) -> Decoded:
    """The text in `data`, without byte-order marks. `source` names it in errors."""
    lines = list(_decoded_lines(io.BufferedReader(io.BytesIO(data)), source, MAX_FILE_BYTES))
    return Decoded("".join(line.text for line in lines), any(line.guessed for line in lines))


def _decoded_lines(file: io.BufferedReader, source: object, longest: int) -> Iterator[Decoded]:
    """Each line falls back on the code page by itself: one pasted comment leaves the rest of a file UTF-8."""
    encoding = _wide_encoding(file.peek(_HEAD_BYTES)[:_HEAD_BYTES])
    number, after_bare_return = 0, False
    with io.TextIOWrapper(file, encoding or "UTF-8", "strict" if encoding else "surrogateescape", newline="") as text:
        while line := _next_line(text, source, longest):
            is_echo, after_bare_return = after_bare_return and line == "\r\n", line.endswith("\r")
            if is_echo:  # "\r\n" written through a Windows text stream becomes "\r\r\n"
                continue
            number += 1
            if len(line) > longest:
                raise InputError(f"{source}, line {number}: longer than {longest:,} characters, the most that is read.")
            if (decoded := _cleaned(line)).text:
                if "\x00" in decoded.text:
                    raise InputError(f"{source}, line {number}: this is not a text file. Save it as plain UTF-8.")
                yield decoded


def _next_line(text: io.TextIOWrapper, source: object, longest: int) -> str:
    try:
        return text.readline(longest + 1)
    except UnicodeError as error:
        raise InputError(f"{source}: not valid {text.encoding}. Save the file again as UTF-8.") from error


def _cleaned(line: str) -> Decoded:
    guessed = False
    if not line.isascii():
        line = line.replace("\ufeff", "")  # files joined with `copy` or `cat` have marks in the middle
        if guessed := bool(_NOT_UTF8.search(line)):
            line = line.encode(errors="surrogateescape").decode("latin-1").translate(_CODE_PAGE_CHARACTERS)
    body = line.rstrip("\r\n")
    end = "" if body == line else "\n"
    if "\x00" in body and not _CONTROL.search(body) and body.strip("\x00").count("\x00") <= _MOST_STRAY_NULS:
        body = body.replace("\x00", "")  # left by a tool that writes C strings
    return Decoded((body if end else body.rstrip("\x1a\x00")) + end, guessed)  # DOS tools end with Ctrl-Z


def _wide_encoding(head: bytes) -> str | None:
    """By its mark, or because mostly-ASCII UTF-16 has a zero in every second byte, which no other text has."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    for encoding, high, low in (("UTF-16-LE", head[1::2], head[::2]), ("UTF-16-BE", head[::2], head[1::2])):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return encoding
    return None


def find_file(folder: Path, written: str) -> Path:
    """The file that Windows would open: either kind of slash separates folders, and letter case does not count."""
    if _exists(exact := folder / written):
        return exact
    windows = PureWindowsPath(written)
    if windows.drive:
        raise InputError(f"{written} is a path on another machine. Write it relative to the file that names it.")
    found = Path("/") if windows.root else folder
    for part in windows.parts[1:] if windows.root else windows.parts:
        found = found / part if _exists(found / part) else _entry_in_any_case(found, part, written)
    return found


def _entry_in_any_case(folder: Path, part: str, written: str) -> Path:
    names = _names_in(folder)
    matches = [name for name in names if name.casefold() == part.casefold()]
    if len(matches) > 1:
        raise InputError(f"{written} could be {' or '.join(matches)} in {folder}. Spell it as the one that is meant.")
    if not matches:
        raise InputError(f"{written} was not found: {folder} has no {part!r}.{suggestion(part, names)}")
    return folder / matches[0]


def _exists(path: Path) -> bool:
    try:
        return path.exists()
    except (OSError, ValueError):  # a name that is too long, or a folder that may not be searched
        return False


def _names_in(folder: Path) -> list[str]:
    try:
        return sorted(entry.name for entry in folder.iterdir())
    except OSError:
        return []


def plain_punctuation(text: str) -> str:
    """Undoes what word processors and mail programs make of quotes, minus signs and spaces."""
    return text if text.isascii() else text.translate(_TYPOGRAPHY)


def printable(text: str) -> str:
    """Text from a user's file, with whatever would steer a terminal spelled out."""
    return "".join(char if char.isprintable() or char == "\n" else ascii(char)[1:-1] for char in text)
